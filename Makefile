PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= $(VENV)/lowest
# The release that the tests and the published figures use. The package itself takes any from 2.4.
TORCH = torch==2.13.0
PYTEST_OPTIONS ?= --numprocesses auto --maxprocesses 8 --dist worksteal
# pip compiles byte code on one core. This uses all of them, and leaves out the libraries' own tests.
# Some libraries ship files that are not valid Python, which pip ignores too.
COMPILE_LIBRARIES = $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/site-packages/.*/tests/' \
	$(VENV)/lib || true

.PHONY: demo install dev reference-data test test-quick test-unforked test-lowest lint docs

demo: install
	$(BIN)/optbench run --calc mmff --calc xtb

install: $(VENV)/.installed

dev: $(VENV)/.dev

# Other people's files that some tests and benchmarks read. They go to reference-data/.
reference-data: install
	$(BIN)/python -m tests.reference.download

# The tests start hundreds of processes. Where Python may not write byte code, each would compile anew.
test: dev
	$(BIN)/python -m compileall -q optbench
	$(BIN)/pytest $(PYTEST_OPTIONS)

# A few tests of every package, to run after each edit.
test-quick: dev
	$(BIN)/python -m compileall -q optbench
	$(BIN)/pytest $(PYTEST_OPTIONS) -m quick

# Most tests fork their commands and workers (tests/preloaded.py). These start them as a user does.
UNFORKED = \
	tests/runs/test_pipeline.py::test_worker_count_changes_nothing \
	tests/runs/test_pipeline.py::test_shards_join_into_the_whole_run \
	tests/cli/test_check.py::test_a_cut_step_limit_fails_in_every_output \
	tests/test_downloads.py::test_a_run_downloads_its_checkpoint_and_set_on_first_use
test-unforked: dev
	OPTBENCH_TEST_NO_FORKS=1 $(BIN)/pytest $(PYTEST_OPTIONS) $(UNFORKED)

# The tests with each direct dependency at its lower bound. This needs Python 3.11, and about 7 GB
# for that release of PyTorch. SO3LR needs a newer one, so it is left out and its test skips.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m compileall -q optbench
	$(LOWEST)/bin/pytest $(PYTEST_OPTIONS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site goes to build/site.
docs: dev
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build --strict

$(VENV)/.installed: pyproject.toml setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile $(TORCH)
	$(BIN)/pip install --quiet --no-compile --editable .
	$(COMPILE_LIBRARIES)
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	$(COMPILE_LIBRARIES)
	touch $@

$(LOWEST)/.installed: pyproject.toml setup.cfg .ci/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest_versions.py so3lr > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/pip install --quiet --requirement $(LOWEST)/requirements.txt --editable .
	touch $@
