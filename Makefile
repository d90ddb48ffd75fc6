PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= $(VENV)/lowest
# The newer Pythons, oldest first. Each gets an environment from conda-forge in $(CONDA_ENVS).
PYTHONS ?= 3.12 3.13 3.14
NEWEST = $(lastword $(PYTHONS))
CONDA ?= micromamba
CONDA_ENVS ?= $(VENV)/conda
DEVICE ?= cuda
# The release that the tests and the published figures use. The package itself takes any from 2.4.
TORCH = torch==2.13.0
PYTEST_OPTIONS ?= --numprocesses auto --maxprocesses 8 --dist worksteal
# pip compiles byte code on one core. This uses all of them, and leaves out the libraries' own tests.
# Some libraries ship files that are not valid Python, which pip ignores too.
COMPILE_LIBRARIES = $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/site-packages/.*/tests/' \
	$(VENV)/lib || true

CONDA_CREATE = $(if $(shell command -v $(CONDA)),$(CONDA),$(error There is no program `$(CONDA)`, \
	which makes the environments of other Pythons. Install it, or give CONDA=conda or CONDA=mamba)) \
	create --yes --override-channels --channel conda-forge
# Where the newest release of a library has no wheel, an older one that has is taken.
PIP_INSTALL = install --quiet --no-compile --prefer-binary

.PHONY: demo install dev dev-newest conda-envs reference-data test test-quick test-unforked \
	test-lowest test-pythons test-newest test-gpu lint docs

demo: install
	$(BIN)/optbench run --calc mmff --calc xtb

install: $(VENV)/.installed

dev: $(VENV)/.dev

dev-newest: $(CONDA_ENVS)/$(NEWEST)/.dev

# The newest Python, and two environments that calculators run in. With these, `make test` runs more.
conda-envs: $(CONDA_ENVS)/$(NEWEST)/.created $(CONDA_ENVS)/oldest/.created $(CONDA_ENVS)/sage/.created
ifneq ($(wildcard $(CONDA_ENVS)/oldest/.created),)
export OPTBENCH_TEST_PYTHON ?= $(abspath $(CONDA_ENVS)/oldest/bin/python)
endif
ifneq ($(wildcard $(CONDA_ENVS)/sage/.created),)
export OPTBENCH_TEST_SAGE ?= $(abspath $(CONDA_ENVS)/sage)
endif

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

# All tests on each of the newer Pythons, which may write byte code as they go.
test-pythons: $(PYTHONS:%=$(CONDA_ENVS)/%/.dev)
	failed=; for version in $(PYTHONS); do \
		PYTHONDONTWRITEBYTECODE= $(CONDA_ENVS)/$$version/bin/pytest $(PYTEST_OPTIONS) \
			|| failed="$$failed $$version"; \
	done; [ -z "$$failed" ] || { echo "Tests failed on Python$$failed."; exit 1; }

test-newest: dev-newest
	PYTHONDONTWRITEBYTECODE= $(CONDA_ENVS)/$(NEWEST)/bin/pytest $(PYTEST_OPTIONS) -m quick

# The tests that need a GPU, from the bare source tree. DEVICE=cpu rehearses them at a small size.
test-gpu:
	OPTBENCH_TEST_DEVICE=$(DEVICE) $(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m pytest \
		--confcutdir tests/gpu tests/gpu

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
	$(BIN)/pip $(PIP_INSTALL) $(TORCH)
	$(BIN)/pip $(PIP_INSTALL) --editable .
	@# The demo needs xTB, which has wheels for recent releases of macOS only.
	@[ "$$(uname)" != Darwin ] || $(BIN)/pip $(PIP_INSTALL) --only-binary tblite 'tblite>=0.5' || true
	$(COMPILE_LIBRARIES)
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip $(PIP_INSTALL) --editable '.[dev]'
	$(COMPILE_LIBRARIES)
	touch $@

$(LOWEST)/.installed: pyproject.toml setup.cfg .ci/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest_versions.py so3lr > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/pip install --quiet --requirement $(LOWEST)/requirements.txt --editable .
	touch $@

# PyTorch comes from conda-forge too, because pip would bring gigabytes of CUDA along with it.
CONDA_PACKAGES = python=$* pip pytorch-cpu
$(CONDA_ENVS)/oldest/.created: CONDA_PACKAGES = python=3.9 numpy ase
$(CONDA_ENVS)/sage/.created: CONDA_PACKAGES = 'openff-toolkit-base>=0.18' openmm ase pytorch-cpu \
	'openff-forcefields>=2026.01' openff-interchange-base openff-nagl-base openff-nagl-models
.PRECIOUS: $(CONDA_ENVS)/%/.created
$(CONDA_ENVS)/%/.created:
	$(CONDA_CREATE) --prefix $(abspath $(@D)) $(CONDA_PACKAGES) >/dev/null
	touch $@

$(CONDA_ENVS)/%/.dev: $(CONDA_ENVS)/%/.created pyproject.toml setup.cfg
	@# conda's NumPy has another BLAS than pip's SciPy, and L-BFGS is tested to the last bit.
	$(@D)/bin/pip $(PIP_INSTALL) --root-user-action ignore --force-reinstall --no-deps numpy
	$(@D)/bin/pip $(PIP_INSTALL) --root-user-action ignore --editable '.[dev]'
	touch $@
