PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: install demo test quick lint kernels docs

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

kernels: install
	$(BIN)/python tests/compile_kernels.py

# numba compiles on the core that mypy leaves idle. The files keep their order, in which the last are short.
test: install
	$(MAKE) --jobs 2 lint kernels
	$(PYTEST)

quick: install kernels
	$(PYTEST) -m "not slow"

docs: install
	$(BIN)/mkdocs build --strict
