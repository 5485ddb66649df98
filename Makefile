PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest

.PHONY: install demo demo-cluster kernels test test-long lint installs lowest bench torture fuzz screenshots accuracy experiments surprise explain

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[cluster,dashboard,postgres,dev]"
	touch $@

demo: install
	$(BIN)/sketchd demo

demo-cluster: install
	$(BIN)/sketchd demo --cluster

# Compiles them once, where each of the tests' workers would.
kernels: install
	$(BIN)/python -c "from tests.daemons import Daemon; Daemon().start().stop()"

# Three workers fill two cores, since many tests wait for a daemon.
test: kernels
	$(BIN)/pytest --numprocesses 3 --dist loadfile

test-long: kernels
	$(BIN)/pytest --numprocesses 2 -m long

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

installs: install
	$(BIN)/python -m tests.installs $(ONLY)

# The tests, or those in ONLY, on the oldest versions that pyproject.toml allows.
lowest: install
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct \
		--extra cluster --extra dashboard --extra postgres pyproject.toml > $(LOWEST)/versions.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --overrides $(LOWEST)/versions.txt \
		--editable ".[cluster,dashboard,postgres,dev]"
	$(LOWEST)/bin/pytest $(ONLY)

bench: install
	$(BIN)/python -m benchmarks $(ONLY)

torture: install
	$(BIN)/python -m tests.storage.torture

fuzz: install
	$(BIN)/pip install --quiet --editable ".[fuzz]"
	$(BIN)/python -m tests.fuzz $(ONLY)

screenshots: install
	$(BIN)/python -m tests.dashboard.screenshots

accuracy: install
	$(BIN)/python -m studies.accuracy

experiments: install
	$(BIN)/python -m studies.experiments

surprise: install
	$(BIN)/python -m studies.surprise

explain: install
	$(BIN)/python -m studies.explain
