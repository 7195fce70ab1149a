PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test bench

demo: .venv/has-package
	$(BIN)/dmpc-koopman demo

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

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
