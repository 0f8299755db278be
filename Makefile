PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint figures bench notebooks

demo: .venv/core
	$(BIN)/python -m sweeps.kc2008_fig6

test: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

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
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/dev .venv/bench .venv/notebooks: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
