"""pyproject.toml declares what the package imports, and the installed releases compute rightly."""

import ast
import runpy
import sys
import tomllib
from importlib.metadata import packages_distributions

import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from optbench.cards import bundled_cards
from optbench.conformer import Geometry
from optbench.engines.dft.dispersion import dispersion
from optbench.levels.functionals import find_functional
from optbench.levels.libraries import OLDEST
from optbench.units import BOHR
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
WATER_DIMER = Geometry(
    np.array([8, 1, 1, 8, 1, 1]),
    np.array([
        [-1.55, -0.11, 0.0], [-1.93, 0.76, 0.0], [-0.60, 0.04, 0.0],
        [1.35, 0.11, 0.0], [1.68, -0.37, -0.76], [1.68, -0.37, 0.76],
    ]),
)  # fmt: skip


def imported_modules():
    """Return the top-level name of every import statement in the package, lazy ones too."""
    names = set()
    for path in (ROOT / "optbench").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module)
    return {name.partition(".")[0] for name in names}


def name_of(requirement):
    return canonicalize_name(Requirement(requirement).name)


def test_every_third_party_import_is_declared():
    for_users = [text for extra, texts in EXTRAS.items() if extra != "dev" for text in texts]
    declared = set(map(name_of, PROJECT["dependencies"] + for_users))
    providers = dict(packages_distributions())
    for card in bundled_cards("calculators").values():  # their packages need not be installed
        for modules, text in card.get("requires", dict, {}).items():
            providers |= {module: [text] for module in modules.split("|")}
            if "conda" in card.table:  # pip cannot install it, so it has no extra
                declared.add(name_of(text))
    # Psi4 is a program, and only its own interpreter runs the file that imports it.
    third_party = imported_modules() - sys.stdlib_module_names - {"optbench", "psi4"}
    assert {"numpy", "llvmlite", "torchani"} <= third_party
    undeclared = [
        module
        for module in third_party
        if declared.isdisjoint(map(name_of, providers.get(module, [module])))
    ]
    assert not undeclared


def test_every_dependency_is_pinned_to_a_lower_bound_by_the_script():
    pinned = runpy.run_path(str(ROOT / ".ci/lowest_versions.py"))["pinned"]
    for text in PROJECT["dependencies"]:
        stated, pin = Requirement(text), Requirement(pinned(text))
        (lowest,) = (bound.version for bound in stated.specifier if bound.operator == ">=")
        assert f"=={lowest}" in map(str, pin.specifier)
        assert str(pin.marker) == str(stated.marker)


@pytest.mark.parametrize(
    ("system", "machine", "python", "expected"),
    [
        ("linux", "x86_64", "3.11", {"dftd3", "dftd4", "xtb"}),
        ("linux", "x86_64", "3.14", {"dftd3", "dftd4", "tblite"}),
        ("linux", "aarch64", "3.11", set()),
        ("darwin", "arm64", "3.14", set()),
    ],
)
def test_fortran_libraries_are_required_only_where_they_have_wheels(
    system, machine, python, expected
):
    where = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    fortran = [r for r in map(Requirement, PROJECT["dependencies"]) if r.name in (*OLDEST, "xtb")]
    assert {r.name for r in fortran if r.marker.evaluate(where)} == expected
    assert OLDEST.items() <= {(r.name, str(r.specifier).removeprefix(">=")) for r in fortran}


def test_wb97x_d4_has_its_published_parameters():
    """They are those of Najibi and Goerigk, J. Comput. Chem. 41, 2562 (2020). dftd4 3.7 differs."""
    from dftd4.interface import DampingParam, DispersionModel

    published = DampingParam(s6=1.0, s8=0.5093, s9=1.0, a1=0.0662, a2=5.4487)
    model = DispersionModel(WATER_DIMER.numbers, WATER_DIMER.positions / BOHR)
    energy, _ = dispersion(find_functional("wb97x-d4"), WATER_DIMER)
    assert energy == pytest.approx(model.get_dispersion(published, grad=False)["energy"], abs=1e-9)


@pytest.mark.parametrize(
    ("name", "s8", "a1", "a2"),
    [
        ("b97-2-d3bj", 0.9448, 0.0, 5.4603),
        ("b3p86-d3bj", 3.3211, 0.4601, 4.9294),
        ("revtpss-d3bj", 1.4023, 0.4426, 4.4723),
    ],
)
def test_d3bj_has_its_published_parameters(name, s8, a1, a2):
    """They are those of Goerigk et al., PCCP 19, 32184 (2017). dftd3 1.2 and earlier differ."""
    from dftd3.interface import DispersionModel, RationalDampingParam

    published = RationalDampingParam(s6=1.0, s8=s8, s9=0.0, a1=a1, a2=a2)
    model = DispersionModel(WATER_DIMER.numbers, WATER_DIMER.positions / BOHR)
    energy, _ = dispersion(find_functional(name), WATER_DIMER)
    assert energy == pytest.approx(model.get_dispersion(published, grad=False)["energy"], abs=1e-9)
