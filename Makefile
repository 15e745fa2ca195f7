# Each target sets up its own virtual environment. ARGS passes flags on, as in
#   make paper ARGS="--full --download"
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: paper test test-slow lint docs benchmark peers publish tables

paper: $(VENV)/.product
	$(BIN)/tsgs paper $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

# Run the manual's examples, and write their output and pictures into it.
.PHONY: examples
examples: $(VENV)/.product
	$(BIN)/python docs/run_examples.py

benchmark: $(VENV)/.product
	$(BIN)/pip install --quiet --disable-pip-version-check "robustcov; python_version >= '3.12'"
	$(BIN)/python benchmarks/speed.py $(ARGS)

peers: $(VENV)/.product
	$(BIN)/python benchmarks/peer_curves.py --regenerate

# Copy finished runs into the tree: what the manual links to, and what `tsgs report` needs to make
# the rest again. The paper keeps all its tables.
RUNS ?= runs
INPUTS := summary.csv provenance.json comparisons.json search.json failures.csv warnings.csv
STUDIES ?= paper modern cellwise arena wide adversary consistency planted downstream
publish:
	@if grep -l -e "Reduced study" -e "Unfinished run" $(STUDIES:%=$(RUNS)/%/*.md) | grep .; then \
		echo "These tables are not from a whole run."; exit 1; fi
	@for study in $(STUDIES); do test -f $(RUNS)/$$study/report.html || exit 1; done
	for study in $(STUDIES); do \
		from=$(RUNS)/$$study; to=$${study#paper}; \
		mkdir -p results/$$to; rm -f results/$$to/*.* figures/$$to/*.*; \
		for file in $(INPUTS); do test ! -f $$from/$$file || cp $$from/$$file results/$$to/; done; \
		test -n "$$to" || cp $$from/*.csv $$from/*.md $$from/*.tex results/ || exit 1; \
		for file in $$(grep -oh "results/$$study/[^/]*\.md" docs/*.md); do \
			cp $$from/$${file##*/} results/$$to/ || exit 1; \
		done; \
		for file in $$(grep -oh "\.\./figures/$${to:+$$to/}[^/]*\.png" docs/*.md); do \
			mkdir -p figures/$$to; cp $$from/figures/$${file##*/} figures/$$to/ || exit 1; \
		done; \
	done
	$(MAKE) tables

# In the manual, replace what follows each <!-- results/FILE --> by that file.
tables:
	for page in README.md docs/*.md; do \
		awk '/^<!-- end/ { old = 0 } !old { print } \
			/^<!-- results/ { old = 1; while ((getline line < $$2) > 0) print line }' \
			$$page > $$page.new && mv $$page.new $$page || exit 1; \
	done

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ $(VENV)/.product
