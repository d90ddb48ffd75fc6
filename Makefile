PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The release that the tests and the published figures use. The package itself takes any from 2.4.
TORCH = torch==2.13.0

.PHONY: demo install dev test lint

demo: install
	$(BIN)/optbench run --calc mmff --calc xtb

install: $(VENV)/.installed

dev: $(VENV)/.dev

# The tests start hundreds of processes. Where Python may not write byte code, each would compile anew.
test: dev
	$(BIN)/python -m compileall -q optbench
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.installed: pyproject.toml setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
