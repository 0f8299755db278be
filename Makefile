PYTHON ?= python3
BIN := .venv/bin
# Byte-compiling every module takes most of an install, so each is compiled and kept when first imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -e
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-full lint figures bench notebooks

demo: .venv/core
	$(BIN)/python -m sweeps.kc2008_fig6

test: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-full: .venv/dev
	XLA_FLAGS= $(BIN)/python -m pytest -n 2 --dist loadfile -m ""

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: .venv/core
	$(BIN)/python -m sweeps --all

bench: .venv/bench
	$(BIN)/python -m benchmarks

notebooks: .venv/notebooks
	$(BIN)/jupyter notebook notebooks

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each of these empty files records that a set of packages is installed.
.venv/core: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/dev .venv/bench .venv/notebooks: .venv/%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@
