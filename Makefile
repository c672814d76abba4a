PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Further arguments of pytest, for the slow tests.
SLOW ?=
# The workers fill the cores already, and threads of NumPy's would only spin beside them.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint notebooks study benchmarks

demo: $(VENV)/.demo
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(SLOW)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter-execute

study: $(VENV)/.dev
	$(BIN)/python -m qnjax.study

benchmarks: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

# Installs the extra that the stamp file is named after.
$(VENV)/.demo $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
