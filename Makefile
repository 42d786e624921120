PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --no-compile --constraint constraints.txt
# pip would compile the bytecode on one core. Like pip, this passes over files that do not compile.
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 $(VENV)/lib torchdfe || true
PYTEST := $(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal

.PHONY: demo test test-slow test-all lint typecheck docs gpu

demo: $(VENV)/.installed
	$(BIN)/torchdfe eval --receiver iv-dfe-ep,iv-le --channel proakis-c --modulation 8psk \
	    --code 7,5 --rate 2/3 --esn0 16:22:1 --max-blocks 8192 --out runs/demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not thorough"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m thorough

test-all: $(VENV)/.installed-dev
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/python docs/api_reference.py --check

docs: $(VENV)/.installed
	$(BIN)/python docs/api_reference.py

typecheck: $(VENV)/.installed-dev
	$(BIN)/mypy --num-workers 2

gpu: $(VENV)/.installed-dev
	$(BIN)/torchdfe eval --device cuda --esn0 15 --out runs/gpu
	$(BIN)/python -m pytest -q -m cuda
	$(BIN)/torchdfe bench --device cuda

# Checked before anything is made. An environment that never got its packages is made again.
$(VENV)/.made:
	@$(PYTHON) .ci/check_python.py
	@if [ -e $(VENV)/.installed ]; then :; \
	elif [ -e $(VENV)/pyvenv.cfg ] && ! $(BIN)/python .ci/check_python.py 2>/dev/null; \
	then $(PYTHON) -m venv --clear $(VENV); else $(PYTHON) -m venv $(VENV); fi
	@$(BIN)/python -m pip --version >/dev/null
	@touch $@

$(VENV)/.torch: constraints.txt | $(VENV)/.made
	@echo "Installing PyTorch. On Linux its default build brings several GB of CUDA libraries."
	@echo "For the small CPU build, stop and add TORCH_INDEX=<the CPU index URL from pytorch.org>."
	$(PIP) $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) torch
	@touch $@

$(VENV)/.installed: pyproject.toml $(VENV)/.torch
	$(PIP) --editable .
	@$(COMPILE)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/.torch
	$(PIP) --editable '.[dev,bench]'
	@$(COMPILE)
	@touch $(VENV)/.installed $@
