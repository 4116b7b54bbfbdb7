# Each target sets up what it needs, in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: example test test-slow test-mpi lint benchmark atlas wheel

example: $(VENV)/base
	$(BIN)/python examples/injection.py

test: $(VENV)/test
	$(BIN)/python -m pytest -n auto --dist loadfile

test-slow: $(VENV)/test
	$(BIN)/python -m pytest -m slow -rP

# These need an MPI, with mpiexec on the PATH.
test-mpi: $(VENV)/test $(VENV)/mpi
	$(BIN)/python -c "import mpi4py.MPI" && command -v mpiexec
	$(BIN)/python -m pytest -m "slow or not slow" -k "test_mpi" -rs

lint: $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/benchmark
	$(BIN)/python -m benchmarks.likelihoods

atlas: $(VENV)/base
	$(BIN)/python -m bilby_roq_pv2.builder.atlas --force

wheel: $(BIN)/python
	$(BIN)/python -m pip wheel --no-deps --wheel-dir dist .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/test $(VENV)/mpi $(VENV)/lint $(VENV)/benchmark: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$(@F)]"
	touch $@
