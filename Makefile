PYTHON ?= python3
FLOORS ?= .venv-floors
BIN := .venv/bin
# Many tests start a process, which should not have to compile the package again.
TESTING := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=
PARALLEL := --numprocesses 2 --dist loadfile --no-loadscope-reorder
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo live test quick lint pytest floors interop docs bench

demo: .venv/has-package
	$(BIN)/dmpc-koopman demo

live: .venv/has-opcua
	$(BIN)/dmpc-koopman rehearse

test: .venv/has-test
	$(MAKE) --jobs 2 --no-print-directory lint pytest

# For use while you work. It leaves out the tests that are marked slow.
quick: .venv/has-test
	$(BIN)/ruff check .
	$(TESTING) $(BIN)/pytest $(PARALLEL) -m "not slow"

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict

pytest: .venv/has-test
	$(TESTING) $(BIN)/pytest $(PARALLEL)

# The tests with each dependency at its floor in setup.cfg, in an environment of their own.
# On Linux that torch is a CUDA build of 5 GB, so `make floors FLOORS=folder` puts it elsewhere.
floors: $(FLOORS)/has-floors
	$(TESTING) $(FLOORS)/bin/pytest $(PARALLEL)

# Against node-opcua and libmodbus. It needs npm and a C compiler.
interop: .venv/has-test
	sh tests/interop/install.sh .venv/interop
	INTEROP=$(CURDIR)/.venv/interop $(BIN)/pytest tests/interop/test_interop.py

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

# `make bench ONLY=speed` runs one benchmark.
bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-package: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/has-%: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

$(FLOORS)/bin/python:
	$(PYTHON) -m venv $(FLOORS)

$(FLOORS)/has-floors: setup.cfg tests/floors.py | $(FLOORS)/bin/python
	$(FLOORS)/bin/python tests/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --constraint $(FLOORS)/floors.txt --editable ".[test]"
	touch $@
