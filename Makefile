# Every target does its own set-up, in .venv. Choose the interpreter with `make PYTHON=python3.13 ...`.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow test-floors lint docs bench validate papers

demo: .venv/installed
	$(BIN)/rarely demo drifted-walk

test: .venv/installed-dev
	$(PYTEST) -m "not slow and not validation" $(ARGS)

test-slow: .venv/installed-dev
	$(PYTEST) -m "slow and not validation" $(ARGS)

test-floors: .venv-floors/installed
	OPENBLAS_NUM_THREADS=1 .venv-floors/bin/pytest tests/test_floors.py $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy src
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

bench: .venv/installed
	$(BIN)/python -m benchmarks $(ARGS)

# ARGS go to the coverage study, and ask for it alone.
validate: .venv/installed-dev
	$(if $(ARGS),,$(PYTEST) -m validation)
	$(BIN)/python -m validation $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m validation.parameters)

papers: .venv/installed
	$(BIN)/python -m papers $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("rarely needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv .venv || { rm -f $@; exit 1; }

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed

# The floors have no wheels for Python 3.13.
.venv-floors/installed: pyproject.toml constraints-floors.txt
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/python -m pip install --quiet --disable-pip-version-check --only-binary :all: \
		--constraint constraints-floors.txt --editable . pytest
	@touch $@
