"""An install without dftd3, dftd4 and tblite, as pip makes it on Arm and on macOS."""

import os
import platform
import shutil
import sys
from importlib import metadata

import ase.db
import pytest

from optbench.engines import registry
from optbench.errors import InputError
from optbench.levels import LEVELS, find_level, libraries
from optbench.levels.methods import method_of
from tests.support import optbench


@pytest.fixture
def hide(monkeypatch):
    """Return a function that makes modules of this process impossible to import."""

    def forget():
        libraries.problem_with.cache_clear()
        method_of.cache_clear()

    def hide(*names):
        for name in names:
            monkeypatch.setitem(sys.modules, name, None)
            monkeypatch.setitem(sys.modules, f"{name}.interface", None)
        forget()

    yield hide
    forget()


@pytest.mark.parametrize(
    "level",
    [
        *(name for name in LEVELS if "/" in name),
        "PBE0-D3(BJ)/def2-SVP", "b88,pbe/def2-svp", "b97-d3/def2-svp", "r2scan-d4/def2-svp",
        "wb97x-d4/def2-svp", "cf22d/def2-svp", "cf22d-d3/def2-svp", "pbe-vv10/def2-svp",
    ],
)  # fmt: skip
def test_a_level_keeps_its_name_and_is_refused_only_if_it_needs_a_library(level, hide):
    method = method_of(level)
    needed = libraries.DISPERSION_LIBRARIES.get(method.functional.dispersion)
    hide(*{"dftd3", "dftd4"} - {needed})
    spec = registry.oracle_spec("pyscf", level)
    assert "pyscf" in registry.create(spec).versions()
    hide("dftd3", "dftd4")
    assert method_of(level) == method
    if needed:
        with pytest.raises(InputError, match=rf"{method.level} needs {needed}.*install.*{needed}"):
            registry.create(spec)


def test_a_correction_that_cannot_be_looked_up_is_not_said_to_lack_parameters(hide):
    hide("dftd3", "dftd4")
    with pytest.raises(InputError, match=r"m06-2x has no parameters for vv10\.$"):
        find_level("m06-2x-vv10/def2-svp")


def test_a_release_with_wrong_parameters_is_refused(hide, monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: "3.7.0")
    hide()
    libraries.require_library("b3lyp-d3bj/dzvp")
    with pytest.raises(InputError, match=r"3\.7\.0, has wrong parameters.*>=4\.0"):
        libraries.require_library("wb97x-d4/def2-svp")


@pytest.mark.parametrize(
    ("system", "machine", "command"),
    [
        ("linux", "x86_64", "`pip install 'dftd4>=4.0'`"),
        ("linux", "aarch64", "`conda install -c conda-forge 'dftd4-python>=4.0'`"),
        ("darwin", "arm64", "`pip install --only-binary dftd4 'dftd4>=4.0'`"),
    ],
)
def test_the_advice_needs_no_compiler(system, machine, command, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        patch.setattr(platform, "machine", lambda: machine)
        advice = libraries.how_to_install("dftd4")
    assert command in advice
    assert ("`pip install 'dftd4" in advice) == (machine == "x86_64")


def test_commands_refuse_before_any_work_and_relax_without_the_libraries(small_set, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.modules.update(dict.fromkeys(['dftd3', 'dftd4', 'tblite', 'xtb']))\n"
    )
    without = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    with_d4 = shutil.copy(small_set, tmp_path / "d4.db")
    facts = {"version": 1, "level": "r2scan-d4/def2-svp", "engine": "pyscf", "energies": "total"}
    database = ase.db.connect(with_d4)
    database.count()  # ASE reads a file's metadata on first use
    database.metadata = {"optbench": facts}
    run = ("run", "--data", with_d4, "--limit", 1, "--workers", 1)

    refusal = optbench(*run, "--calc", "mmff", expect=2, **without).stderr
    assert "r2scan-d4/def2-svp" in refusal and libraries.how_to_install("dftd4") in refusal
    assert not (tmp_path / "runs").exists()
    refusal = optbench(*run, "--calc", "xtb", "--oracle", "none", expect=2, **without).stderr
    assert libraries.how_to_install("tblite") in refusal
    optbench(*run, "--calc", "mmff", "--oracle", "none", **without)
