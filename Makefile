# make setup         put thevopt, MPI and PETSc in .venv
# make demo          solve generated examples on 2 ranks
# make test          run the tests; THEVOPT_DATA names the folder of public problems
# make lint          check style, types and imports
# make test-cluster  run the job scripts under a private SLURM, and solve across network namespaces

VENV ?= .venv
export VENV
BIN := $(VENV)/bin
DEMO := build/demo
INPUTS := pyproject.toml setup.py scripts/setup.sh $(wildcard src/thevopt/native/*.[ch])

.PHONY: setup demo test lint clean

setup: $(VENV)/.setup

$(VENV)/.setup: $(INPUTS)
	scripts/setup.sh plot,mesh
	touch $@

$(VENV)/.setup-test: $(INPUTS)
	scripts/setup.sh test
	touch $(VENV)/.setup $@

demo: setup
	mkdir -p $(DEMO)
	$(BIN)/thevopt generate stochastic -o $(DEMO)/plant
	$(BIN)/thevopt solve $(DEMO)/plant -n 2

test: $(VENV)/.setup-test
	$(BIN)/python -m pytest $(TESTS)

lint: $(VENV)/.setup-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf build dist src/*.egg-info src/thevopt/native/*.so $(VENV)/.setup $(VENV)/.setup-test
