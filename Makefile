PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The files whose slow tests to run. The default is all.
SLOW ?=

.PHONY: demo test test-slow lint notebooks study benchmarks

demo: $(VENV)/.demo
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow $(SLOW)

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
