PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
# Without their dependencies, which pin numpy 1.x and pull in Jupyter. The fpga-sim extra has what they really need.
PYNQ := pynq==3.0.1 pynqutils==0.1.3
BUILD_INPUTS := pyproject.toml setup.py $(wildcard onboard/kernels/c/*)

.PHONY: demo test lint bitstream debian-packages

demo: $(VENV)/.installed
	$(BIN)/overfly demo $(ARGS)

test: $(VENV)/.testable
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.testable
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bitstream: $(VENV)/.installed
	$(MAKE) -C hw bitstream PYTHON=$(abspath $(BIN)/python)

debian-packages:
	@sh tools/install_debian_packages.sh tests/debian-packages.txt

$(BIN)/pip:
	@$(PYTHON) -m venv $(VENV) || { echo "Overfly needs Python 3.10 or later with venv: sudo apt-get install python3-venv"; exit 1; }

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable .
	@touch $@

$(VENV)/.testable: $(BUILD_INPUTS) tests/debian-packages.txt | debian-packages $(BIN)/pip
	$(PIP) --editable '.[test]'
	$(PIP) --no-deps $(PYNQ)
	@if pkg-config --exists gobject-introspection-1.0 cairo 2>/dev/null; then $(PIP) --editable '.[board]'; fi
	@touch $@ $(VENV)/.installed
