PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# mypy sees the mapped packages only in a strict editable install, which links the files one by one.
# So the install depends on the folders: adding or removing a file renews it.
FOLDERS := $(shell find engine kernels tsqr -type d -not -name __pycache__)
EDITABLE := --config-settings editable_mode=strict -e
# uv installs in seconds what takes pip minutes. It does not read pip's settings, so where it fails, pip takes over.
install = ( $(BIN)/python -m pip install --quiet uv && \
	$(BIN)/uv pip install --quiet --python $(BIN)/python --reinstall-package splitspcp $(EDITABLE) '$(1)' ) || \
	$(BIN)/python -m pip install --quiet --no-compile $(EDITABLE) '$(1)'

# Modules are compiled when first used, which is quicker than compiling all that is installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-gpu test-slurm test-hosts lint docs bench paper

demo: $(VENV)/.base
	$(BIN)/spcp demo -o demo --force

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

# It installs nothing: $(PYTHON) must have NumPy, SciPy, Numba, CuPy, threadpoolctl, psutil, mpi4py and pytest.
OUT ?= gpu-results
test-gpu:
	$(PYTHON) tests/gpu/run.py '$(OUT)' $(if $(STANDIN),--stand-in)

test-slurm: $(VENV)/.test
	PYTHON=$(BIN)/python bash tests/slurm/run.sh

test-hosts: $(VENV)/.test
	$(BIN)/python -m pytest -q -s tests/hosts/on_hosts.py

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every example of the manual and of the docstrings is run. The second build reuses the pages of the first.
docs: $(VENV)/.test
	rm -rf build/manual docs/reference/generated
	$(BIN)/python -m sphinx -M html docs build/manual -W -q -j 2
	$(BIN)/python -m sphinx -M doctest docs build/manual -W -q

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py

paper: $(VENV)/.bench
	$(BIN)/python benchmarks/paper.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(call install,.)
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(call install,.[$*])
	touch $@
