# make setup         put thevopt, MPI and PETSc in .venv
# make demo          solve a stochastic program and a power flow on 2 ranks
# make test          run the tests; THEVOPT_DATA names the folder of public problems
# make test-install  solve with a wheel, a git install and MPICH in a bare environment
# make test-mpich    run the tests under MPICH, without PETSc, in an environment of its own
# make test-cluster  run the job scripts under a private SLURM, and solve between its hosts
# make sanitize      run the kernel's tests under the address and undefined-behaviour sanitizers
# make lint          check style, types and imports

VENV ?= .venv
export VENV
BIN := $(VENV)/bin
CLUSTER ?= cluster
DEMO := build/demo
MPICH := build/mpich
INPUTS := pyproject.toml setup.py scripts/setup.sh $(wildcard src/thevopt/native/*.[ch])

.PHONY: setup demo test test-install test-mpich test-cluster sanitize lint clean

# An editable install has no bytecode, and ranks that may not write it would compile at each start.
setup: $(VENV)/.setup
	@$(BIN)/python -m compileall -q src

$(VENV)/.setup: $(INPUTS)
	scripts/setup.sh plot
	touch $@

$(VENV)/.setup-test: $(INPUTS)
	scripts/setup.sh test
	touch $(VENV)/.setup $@

demo: setup
	mkdir -p $(DEMO)
	$(BIN)/thevopt generate stochastic -o $(DEMO)/plant
	$(BIN)/thevopt solve $(DEMO)/plant -n 2 --report $(DEMO)/plant.html
	@if $(BIN)/thevopt doctor | grep -q '^ok *PETSc'; then \
	    set -x; $(BIN)/thevopt solve examples/three_areas.m --kkt gmres -n 2; \
	else echo "The power flow by GMRES needs PETSc; see '$(BIN)/thevopt doctor'."; fi

test: $(VENV)/.setup-test setup
	$(BIN)/python -m pytest $(TESTS)

test-install: $(VENV)/.setup-test setup
	$(BIN)/python -m pytest mpi_tests/install -m install $(TESTS)

$(MPICH)/.setup: $(INPUTS) | $(VENV)/.setup
	$(BIN)/python -m venv $(MPICH)
	$(MPICH)/bin/pip install -e '.[mpich,test]'
	touch $@

test-mpich: $(MPICH)/.setup
	$(MPICH)/bin/python -m pytest $(TESTS)

test-cluster: $(VENV)/.setup-test setup
	mpi_tests/cluster/cluster.sh $(BIN)/python -m pytest mpi_tests/cluster -m '$(CLUSTER)' $(TESTS)

sanitize: $(VENV)/.setup-test setup
	$(BIN)/python scripts/sanitize.py $(TESTS)

lint: $(VENV)/.setup-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf build dist src/*.egg-info src/thevopt/native/*.so $(VENV)/.setup $(VENV)/.setup-test
