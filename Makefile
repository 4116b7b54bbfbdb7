# Each target sets up what it needs, in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: example test test-slow test-mpi test-nessai test-skymap lint docs benchmark atlas wheel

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

test-nessai: $(VENV)/test $(VENV)/nessai
	$(BIN)/python -c "import nessai_bilby"
	$(BIN)/python -m pytest -m slow tests/sampler/test_other_samplers.py

test-skymap: $(VENV)/test $(VENV)/skymap
	test -x $(BIN)/ligo-skymap-stats
	PATH="$(BIN):$$PATH" $(BIN)/python -m pytest -m slow tests/study/test_sky_map.py

docs: $(VENV)/docs
	PATH="$(BIN):$$PATH" $(BIN)/mkdocs build  # it lays out signatures with ruff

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
	@echo "Installing into $(VENV), which takes a few minutes the first time."
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(addprefix $(VENV)/,test mpi nessai skymap lint docs benchmark): setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$(@F)]"
	touch $@
