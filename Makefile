# Each target sets up its own virtual environment. ARGS passes flags on, as in
#   make paper ARGS="--full --download"
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: paper test lint benchmark publish tables

paper: $(VENV)/.product
	$(BIN)/tsgs paper $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.product
	$(BIN)/python benchmarks/speed.py $(ARGS)

# Copy finished runs into the tree, without their per-replicate files.
PAPER ?= runs/paper
MODERN ?= runs/modern
publish: $(PAPER)/table3.md $(MODERN)/ranking.md
	@if grep -l -e "Reduced study" -e "Unfinished run" $(PAPER)/*.md $(MODERN)/*.md; then \
		echo "These tables are not from a whole run."; exit 1; fi
	rm -rf results figures
	mkdir -p results/modern figures/modern
	cp $(PAPER)/*.csv $(PAPER)/*.md $(PAPER)/*.tex $(PAPER)/provenance.json results/
	cp $(MODERN)/*.csv $(MODERN)/*.md $(MODERN)/*.tex $(MODERN)/provenance.json results/modern/
	cp $(PAPER)/figures/* figures/
	cp $(MODERN)/figures/* figures/modern/
	$(MAKE) tables

# In the manual, replace what follows each <!-- results/FILE --> by that file.
tables:
	for page in docs/*.md; do \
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
