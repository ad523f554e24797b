PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: install demo test test-slow lint up down coverage examples bench package

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "censussyn needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@touch $@

demo: install
	$(BIN)/censussyn demo demo --overwrite

test: install
	$(PYTEST) -m "not slow"

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

up: install
	$(BIN)/python deploy/stack.py up $(STACK)

down:
	@if [ -x $(BIN)/python ]; then $(BIN)/python deploy/stack.py down; fi

# `coverage` and `bench` stop within ten minutes, and carry on when they are run again. OPTIONS=--help lists their parts.
coverage: install
	$(BIN)/python benchmarks/studies.py $(PARTS) $(OPTIONS)

examples: install
	$(BIN)/python benchmarks/examples.py

bench: install
	$(BIN)/python benchmarks/bench.py $(PARTS) $(OPTIONS)

package: install
	bash .ci/package
