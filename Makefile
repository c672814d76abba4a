PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint notebooks study benchmarks

demo: $(VENV)/.dev
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.dev
	$(BIN)/jupyter-execute --timeout 120 notebooks/*.ipynb

study: $(VENV)/.dev
	$(BIN)/python -m qnjax.study

benchmarks: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

# Installs the extra that the stamp file is named after.
$(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
