PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEW_ENOUGH := 'import sys; sys.version_info >= (3, 11) or sys.exit( \
	"mhsolve needs Python 3.11 or later, and this is %d.%d. " % sys.version_info[:2] + sys.argv[1])'

.PHONY: run test lint bench stress

run: $(VENV)/with-core
	$(BIN)/mhsolve run problems/karaivanov.toml

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(ONLY)

stress: $(VENV)/with-core
	$(BIN)/python -m tests.stress $(COUNT)

# An environment that is too old, or half made, would spoil every later run.
$(BIN)/python:
	@$(PYTHON) -c $(NEW_ENOUGH) "Name one, as in: make run PYTHON=python3.12"
	$(PYTHON) -m venv $(VENV) || { rm -f $(BIN)/python; exit 1; }

$(VENV)/with-core: pyproject.toml | $(BIN)/python
	@$(BIN)/python -c $(NEW_ENOUGH) "Delete $(VENV), which it made."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	@$(BIN)/python -c $(NEW_ENOUGH) "Delete $(VENV), which it made."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
