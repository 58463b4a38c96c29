PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := $(BIN)/python -m pip install --quiet --compile -c constraints.txt

.PHONY: demo test lint docs bench airflow

demo: $(VENV)/.base
	$(BIN)/dmatwin demo demo

test: $(VENV)/.dev
	PATH="$(BIN):$$PATH" $(BIN)/python -m pytest -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.base
	$(BIN)/python docs/generate.py

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.scale $(BENCH)

airflow: $(VENV)/.airflow demo
	PATH="$(BIN):$$PATH" deploy/standalone.sh demo

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("dmatwin needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.airflow $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	touch $@ $(VENV)/.base
