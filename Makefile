# Each target sets up what it needs in $(VENV). For another Python: make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
NOTEBOOKS ?= notebooks/*.ipynb
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks docs bench validate study

# The demo is the first example in the README, and writes findings.html.
demo: $(VENV)/.with-all
	awk '/^```python/ { on = 1; next } on && /^```/ { exit } on' README.md | $(BIN)/python -

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup --durations 15

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Notebooks on real studies download them, unless the files lie beside this checkout.
ifneq ($(wildcard ../shared/data/downloads),)
notebooks: export PMJIVE_DATA ?= $(abspath ../shared/data/downloads)
endif
notebooks: $(VENV)/.with-dev
	ls $(NOTEBOOKS) | PATH="$(abspath $(BIN)):$$PATH" OMP_NUM_THREADS=1 xargs -n 1 -P 2 jupyter execute --inplace

docs: $(VENV)/.with-dev
	$(BIN)/sphinx-build --fail-on-warning --keep-going --fresh-env --quiet docs build/docs

# The rivals get an environment of their own.
bench:
	$(MAKE) VENV=.venv-bench .venv-bench/.with-bench
	.venv-bench/bin/python -m pip install --quiet --no-deps mvlearn
	.venv-bench/bin/python -m tests.benchmarks.speed
	.venv-bench/bin/python -m tests.benchmarks.scale
	.venv-bench/bin/python -m tests.benchmarks.pace
	.venv-bench/bin/python -m tests.benchmarks.counts
	.venv-bench/bin/python -m tests.benchmarks.citizen

validate:
	$(MAKE) VENV=.venv-bench .venv-bench/.with-bench
	for part in learning sharing cohorts outcomes families replication ranks posterior; do \
		.venv-bench/bin/python -m tests.benchmarks.$$part || exit; \
	done

study: $(VENV)/.with-dev
	$(BIN)/python -m tests.benchmarks.study

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
