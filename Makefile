PYTHON ?= python3
BIN := .venv/bin
# Byte-compiling every module takes most of an install, so each is compiled and kept when first imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -e
unexport PYTHONDONTWRITEBYTECODE
# For test-versions and gpu-compile. uv finds or fetches each Python, given as a version or a path. Raise the first as JAX allows.
NEWEST_PYTHON ?= 3.13
LOWEST_PYTHON ?= 3.11
TESTS ?= -n 2 --dist loadfile
UV ?= $(BIN)/uv
ENVS ?= .venv

.PHONY: demo test test-full test-versions test-newest test-lowest fuzz lint figures gallery bench gpu-compile notebooks docs

demo: .venv/core
	$(BIN)/python -m sweeps.kc2008_fig6

test: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-full: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m ""

MINUTES ?= 20
fuzz: .venv/dev
	PYTHONPATH=tests $(BIN)/python -m fuzz --minutes $(MINUTES)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: .venv/core
	$(BIN)/python -m sweeps --all

# Redraws the manual's copies of the figures.
gallery: .venv/core
	$(BIN)/python -m sweeps --all --out build/gallery
	cp build/gallery/*.png docs/figures

bench: .venv/bench
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.flows
	$(BIN)/python -m benchmarks.never_repeating
	$(BIN)/python -m benchmarks.structure
	$(BIN)/python -m benchmarks.persistence
	$(BIN)/python -m benchmarks.in_jax

# It needs Linux, and no GPU.
gpu-compile: | $(UV)
	$(UV) venv --quiet --allow-existing --python "$(NEWEST_PYTHON)" $(ENVS)/gpu
	$(UV) pip install --quiet --python $(ENVS)/gpu --upgrade -e . nvidia-cuda-nvcc-cu12 jax-cuda12-plugin
	JAX_PLATFORMS=cpu $(ENVS)/gpu/bin/python -m benchmarks.gpu_compile $(GPU_FLAGS)

notebooks: .venv/notebooks
	$(BIN)/jupyter notebook notebooks

# The notebook extension leaves files beside its output, so the site is built elsewhere and moved.
docs: .venv/docs
	rm -rf site build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/docs/pages . build/docs/html
	mv build/docs/html site

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each of these empty files records that a set of packages is installed.
.venv/core: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/dev .venv/bench .venv/notebooks .venv/docs: .venv/%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

test-versions: test-newest test-lowest

# The newest packages that can be had, and the lowest that pyproject.toml allows, each in an environment of its own.
test-newest: WANTED = $(NEWEST_PYTHON)
test-newest: VERSIONS = --upgrade
test-lowest: WANTED = $(LOWEST_PYTHON)
test-lowest: VERSIONS = --resolution lowest-direct
test-newest test-lowest: test-%: | $(UV)
	$(UV) venv --quiet --allow-existing --python "$(WANTED)" $(ENVS)/$*
	$(UV) pip install --quiet --python $(ENVS)/$* $(VERSIONS) -e ".[dev]"
	$(ENVS)/$*/bin/python -c "import sys, jax; print('Python', sys.version.split()[0], 'and JAX', jax.__version__)"
	$(ENVS)/$*/bin/python -m pytest $(TESTS)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
