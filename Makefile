PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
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

bitstream:
	$(MAKE) -C hw bitstream

debian-packages:
	@sh tools/install_debian_packages.sh tests/debian-packages.txt

$(BIN)/pip:
	@$(PYTHON) -m venv $(VENV) || { echo "Overfly needs Python 3.10 or later with venv: sudo apt-get install python3-venv"; exit 1; }

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable .
	@touch $@

$(VENV)/.testable: $(BUILD_INPUTS) tests/debian-packages.txt | debian-packages $(BIN)/pip
	$(PIP) --editable '.[test]'
	@touch $@ $(VENV)/.installed
