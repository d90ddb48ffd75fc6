"""Each kind of functional and basis, against outside numbers and against its own energies."""

import json

import numpy as np
import pytest

from optbench.conformer import Geometry
from optbench.datasets.load import load_set
from optbench.engines.registry import create, oracle_spec
from optbench.errors import InputError
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.engines.dft.test_fast_scf import engine, shaken, solvers
from tests.support import embed

WATER = shaken(embed("O"), 0.05)
FLUORIDE = embed("F")


@pytest.mark.parametrize(
    "level",
    ["svwn5/def2-svp", "hse06-d4/6-31g*", "lc-wpbe/def2-svp", "r2scan/def2-svp", "b97m-v/def2-svp"],
)
def test_fast_scf_forces_are_the_slope_of_the_energy(level):
    oracle, step = engine(level=level), shaken(WATER, 2e-3, seed=1).positions - WATER.positions
    forces = oracle.compute_one(WATER, forces=True).forces
    assert solvers(oracle) == ["fast SCF:"]
    up, down = (
        oracle.compute_one(WATER.moved_to(WATER.positions + s), True) for s in (step, -step)
    )
    miss = (down.energy - up.energy) / 2 - np.vdot(forces, step)
    assert abs(miss) / np.linalg.norm(step) < 2e-4 * HARTREE


@pytest.mark.parametrize("level", ["pbe/def2-svp", "m06-2x/cc-pvdz", "b3lyp-vv10/def2-svp"])
def test_the_fast_scf_gives_stock_pyscfs_energy(level):
    ours, stock = (engine(level=level, tuned=t).compute_one(FLUORIDE, False) for t in (True, False))
    assert ours.energy == pytest.approx(stock.energy, abs=0.01 * KCAL_PER_MOL)


@pytest.mark.parametrize("level", ["wb97m-v/def2-svp", "wb97m-d3bj/def2-svp", "m06-2x/6-31g*"])
def test_psi4_agrees(psi4, level):
    ours, theirs = (
        create(oracle_spec(name, level)).compute([FLUORIDE], forces=False)[0].energy
        for name in ("pyscf", "psi4")
    )
    assert ours == pytest.approx(theirs, abs=0.04 * KCAL_PER_MOL)


def test_what_psi4_lacks_stops_the_run(psi4):
    with pytest.raises(InputError, match=r"no such basis set. Use pyscf"):
        create(oracle_spec("psi4", "pbe/ma-def2-svp")).compute([WATER], forces=False)


def test_an_openff_minimum_has_its_published_energy(shared):
    data = load_set(str(shared / "openff/tiny-opt-dataset.json"))
    smallest = min(data.conformers, key=lambda each: each.start.numbers.sum())
    found = engine(level=data.info.level).compute_one(smallest.start, forces=False)
    assert found.energy == pytest.approx(smallest.energy, abs=0.02 * KCAL_PER_MOL)


def test_a_closed_shell_atom_has_the_energy_of_spice(shared_file):
    (table,) = (
        t
        for k, t in json.loads(shared_file("atomic-energies.json").read_text()).items()
        if "spice" in k
    )
    ion = Geometry(np.array([9]), np.zeros((1, 3)), charge=-1)
    found = engine(level="wb97m-d3bj/def2-tzvppd").compute_one(ion, forces=False)
    assert found.energy == pytest.approx(table["F"]["-1"] * HARTREE, abs=0.1 * KCAL_PER_MOL)


def test_a_core_potential_leaves_only_the_valence_electrons():
    oracle = engine(level="pbe/lanl2dz")
    found = oracle.compute_one(embed("Cl"), forces=False)
    assert solvers(oracle) == ["fast SCF:"]
    assert found.energy / HARTREE == pytest.approx(-15.5, abs=0.1)
