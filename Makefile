# Each target sets up its own virtual environment. ARGS passes flags on, as in
#   make paper ARGS="--full --download"
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: paper test lint benchmark publish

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

# Copy finished runs into the tree, without their per-replicate files, and refresh the manual's tables.
PAPER ?= runs/paper
MODERN ?= runs/modern
publish:
	rm -rf results figures
	mkdir -p results/modern figures/modern
	cp $(PAPER)/*.csv $(PAPER)/*.md $(PAPER)/*.tex $(PAPER)/provenance.json results/
	cp $(MODERN)/*.csv $(MODERN)/*.md $(MODERN)/*.tex $(MODERN)/provenance.json results/modern/
	cp $(PAPER)/figures/* figures/
	cp $(MODERN)/figures/* figures/modern/
	awk '/^<!-- end/ {old = 0} !old; /^<!-- results/ {while ((getline line < $$2) > 0) print line; old = 1}' \
		docs/reproduction.md > docs/.reproduction.md
	mv docs/.reproduction.md docs/reproduction.md

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ $(VENV)/.product
