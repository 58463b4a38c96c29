PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -c constraints.txt
# On all cores. Some packages ship templates that are not Python, whose errors do not matter.
COMPILE := $(BIN)/python -m compileall -qq -j 0 $(VENV)/lib || true
# A file's tests stay on one worker, so its fixtures are built once. Files keep their order, which ends with quick ones.
# Both cores are busy, so more threads for linear algebra would only spin.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
# The tests that call functions and run no site. A slow one among them has the marker `slow`.
QUICK_TESTS := tests/twin tests/pipeline/readers tests/pipeline/site tests/released tests/test_docs.py

.PHONY: demo test test-quick lint hooks docs docs-serve figures bench airflow

demo: $(VENV)/.base
	$(BIN)/dmatwin demo demo

# By default malloc hands memory back after each query or array, and the kernel then maps it again, page by page.
MALLOC := glibc.malloc.tcache_count=4000 glibc.malloc.trim_threshold=268435456 glibc.malloc.mmap_threshold=33554432 \
	glibc.malloc.top_pad=16777216 glibc.malloc.hugetlb=1
test test-quick lint: export GLIBC_TUNABLES := $(subst $() ,:,$(MALLOC))

test: $(VENV)/.dev
	PATH="$(BIN):$$PATH" $(PYTEST) --durations 20 -o tmp_path_retention_policy=failed

test-quick: $(VENV)/.dev
	$(PYTEST) -m "not slow" --durations 5 $(QUICK_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hooks: $(VENV)/.dev
	$(BIN)/pre-commit install

docs: $(VENV)/.docs
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build

docs-serve: docs
	$(BIN)/mkdocs serve

# -P keeps a script such as twin.py from hiding the package of that name.
figures: $(VENV)/.docs
	for script in $(wildcard docs/figures/*.py); do PYTHONPATH=. $(BIN)/python -P $$script || exit; done

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.scale $(BENCH)

airflow: $(VENV)/.airflow demo
	PATH="$(BIN):$$PATH" deploy/standalone.sh demo

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("dmatwin needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	$(COMPILE)
	touch $@

$(VENV)/.airflow $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	$(COMPILE)
	touch $@ $(VENV)/.base $(if $(filter dev,$*),$(VENV)/.airflow $(VENV)/.docs)
