PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test lint docs

install: $(VENV)/installed

# torch comes first and alone, so that no other package chooses its version.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/odrl fit --config configs/quickstart.yaml --overwrite
	$(BIN)/odrl predict runs/quickstart runs/quickstart/holdout.csv --out runs/quickstart/decisions.csv --overwrite
	$(BIN)/odrl evaluate runs/quickstart runs/quickstart/holdout.csv --overwrite

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

docs: install
	$(BIN)/mkdocs build --strict
