# Each target sets up what it needs in $(VENV). For another Python: make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

# The demo is the first example in the README.
demo: $(VENV)/.with-all
	awk '/^```python/ { on = 1; next } on && /^```/ { exit } on' README.md | $(BIN)/python -

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
