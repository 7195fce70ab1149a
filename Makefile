PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo live test interop bench

demo: .venv/has-package
	$(BIN)/dmpc-koopman demo

live: .venv/has-opcua
	$(BIN)/dmpc-koopman rehearse

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

# Against node-opcua and libmodbus. It needs npm and a C compiler.
interop: .venv/has-test
	sh tests/interop/install.sh .venv/interop
	INTEROP=$(CURDIR)/.venv/interop $(BIN)/pytest tests/interop/test_interop.py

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
