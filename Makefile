PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint typecheck gpu

demo: $(VENV)/.installed
	$(BIN)/torchdfe eval --receiver iv-dfe-ep,iv-le --channel proakis-c --modulation 8psk \
	    --code 7,5 --rate 2/3 --esn0 16:22:1 --max-blocks 8192 --out runs/demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo

typecheck: $(VENV)/.installed-dev
	$(BIN)/mypy

gpu: $(VENV)/.installed-dev
	$(BIN)/torchdfe eval --device cuda --esn0 15 --out runs/gpu
	$(BIN)/python -m pytest -q -m cuda
	$(BIN)/torchdfe bench --device cuda

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev,bench]'
	touch $(VENV)/.installed $@
