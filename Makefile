PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
READY := .venv/.ready
TEST_TOOLS := hypothesis openpyxl polars pytest pytest-xdist

.PHONY: demo test lint test-oldest test-newest test-versions data docs site bench coverage lock

demo: $(READY)  ## the lung example, and its figure
	mkdir -p build
	$(BIN)/lexis reproduce-cox --plot build/lung.png

test: lint  ## lint, types, import layers and the tests
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-versions: test-oldest test-newest  ## the tests on the lowest declared versions, and the latest

# The oldest libraries use what their own, newer, dependencies have deprecated.
test-oldest:
	$(OLDEST_PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/pip install -q -e . $(TEST_TOOLS) $$($(OLDEST_PYTHON) tools/lower_bounds.py)
	.venv-oldest/bin/pytest -q -n auto --maxprocesses 4 -W ignore::DeprecationWarning

test-newest:
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install -q -e ".[files,dask]" $(TEST_TOOLS)
	.venv-newest/bin/pytest -q -n auto --maxprocesses 4

data:  ## the tests' data that may not be bundled, from R's packages and from GitHub
	$(PYTHON) -m tools.reference_data

docs: $(READY)  ## the vignettes' pages and figures, the API reference, and the README's figure
	$(BIN)/python -m tools.vignettes
	$(BIN)/python -m tools.reference
	$(BIN)/lexis reproduce-cox --plot docs/lung.png > /dev/null

site: $(READY)  ## the manual as a searchable site, in build/site
	$(BIN)/python -m tools.website
	$(BIN)/zensical build --clean --strict --config-file build/zensical.toml

bench: $(READY)  ## every speed target beside its peer; or some, as in NAMES="cox poisson"
	$(BIN)/python -m benchmarks $(NAMES)

coverage: $(READY)  ## simulations of how often confidence limits cover the truth
	$(BIN)/python -m benchmarks.coverage_defaults
	$(BIN)/python -m benchmarks.coverage_rates
	$(BIN)/python -m benchmarks.coverage_strata
	$(BIN)/python -m benchmarks.coverage_profile
	$(BIN)/python -m benchmarks.coverage_additive
	$(BIN)/python -m benchmarks.coverage_smooths
	$(BIN)/python -m benchmarks.coverage_multistate
	$(BIN)/python -m benchmarks.coverage_adjusted
	$(BIN)/python -m benchmarks.coverage_trials
	$(BIN)/python -m benchmarks.coverage_contrasts
	$(BIN)/python -m benchmarks.coverage_excess
	$(BIN)/python -m benchmarks.coverage_pooling
	$(BIN)/python -m benchmarks.coverage_crude
	$(BIN)/python -m benchmarks.coverage_visits
	$(BIN)/python -m benchmarks.coverage_designs

lock: $(READY)
	$(BIN)/pip install -q uv
	echo '# The exact versions for development and CI. Remake with `make lock`.' > requirements-dev.txt
	$(BIN)/uv pip compile pyproject.toml --all-extras --group dev --group site --universal \
		--python-version 3.11 --no-header --no-annotate >> requirements-dev.txt

$(READY): pyproject.toml requirements-dev.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("lexis needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements-dev.txt
	$(BIN)/pip install -q --no-deps -e .
	touch $@
