# Each target sets up what it needs in $(VENV). For another Python: make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
NOTEBOOKS ?= notebooks/*.ipynb
SLOW ?= slow
BIN := $(VENV)/bin

.PHONY: demo test test-slow lowest lint notebooks docs bench validate study

# The demo is the first example in the README, and writes findings.html.
demo: $(VENV)/.with-all
	awk '/^```python/ { on = 1; next } on && /^```/ { exit } on' README.md | $(BIN)/python -

PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadgroup --durations 15

test: $(VENV)/.with-dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/.with-dev
	$(BIN)/python $(PYTEST) -m "$(SLOW)"

# All tests, with the lowest version of each dependency that pyproject.toml allows. Needs Python 3.11.
# Old Zarr and Matplotlib warn under newer numcodecs and pyparsing, and scikit-learn 1.6's checks import only
# with SCIPY_ARRAY_API.
lowest: $(VENV)/.with-dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python 3.11 .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --only-binary :all: \
		--requirements pyproject.toml --extra all --extra brain
	$(BIN)/uv pip install --quiet --python .venv-lowest --editable . hypothesis polars pyarrow 'numcodecs<0.16.4' 'pyparsing<3.3' pytest pytest-xdist
	SCIPY_ARRAY_API=1 .venv-lowest/bin/python $(PYTEST) -W ignore::DeprecationWarning -W ignore::FutureWarning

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
	for part in learning sharing corrections cohorts effects screening limits outcomes families replication ranks posterior gibbs; do \
		.venv-bench/bin/python -m tests.benchmarks.$$part || exit; \
	done

study: $(VENV)/.with-dev
	$(BIN)/python -m tests.benchmarks.study

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
