"""Open shells, core potentials and diffuse functions in the fast SCF."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from optbench.conformer import Geometry
from optbench.engines.base import BUDGET_CYCLES, GIB, Failure
from optbench.engines.dft import memory
from optbench.engines.dft.fast_scf import FastScf
from optbench.engines.dft.settings import OVER_BUDGET
from optbench.engines.dft.solution import NotConverged
from optbench.engines.registry import create, oracle_spec
from optbench.levels.methods import method_of
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.engines.dft.test_fast_scf import engine, shaken, solvers
from tests.support import embed

AMINO = replace(shaken(embed("[NH2]"), 0.05), multiplicity=2)
IODIDE = shaken(embed("I"), 0.05)
_ANGLES = np.arange(6) * np.pi / 3
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), np.zeros(6)])
BENZENE = Geometry(np.repeat([6, 1], 6), np.vstack([1.39 * _RING, 2.48 * _RING]))


def assert_forces_are_the_slope(oracle, geometry):
    step = shaken(geometry, 2e-3, seed=1).positions - geometry.positions
    found = oracle.compute_one(geometry, forces=True)
    assert solvers(oracle) == ["fast SCF:"]
    up, down = (
        oracle.compute_one(geometry.moved_to(geometry.positions + s), True) for s in (step, -step)
    )
    miss = (down.energy - up.energy) / 2 - np.vdot(found.forces, step)
    assert abs(miss) / np.linalg.norm(step) < 2e-4 * HARTREE
    return found


@pytest.mark.parametrize(
    ("geometry", "level"),
    [(AMINO, "wb97x-d/def2-svp"), (AMINO, "r2scan/def2-svp"), (IODIDE, "wb97x-d/def2-svp")],
    ids=["radical", "radical with a meta-GGA", "core potential"],
)
def test_the_energy_is_stock_pyscfs_and_the_forces_are_its_slope(geometry, level):
    found = assert_forces_are_the_slope(engine(level=level), geometry)
    stock = engine(level=level, tuned=False).compute_one(geometry, forces=False)
    assert found.energy == pytest.approx(stock.energy, abs=0.05 * KCAL_PER_MOL)
    alone = engine(level=level).compute_one(geometry, forces=False)
    assert alone.energy == pytest.approx(found.energy, abs=0.005 * KCAL_PER_MOL)
    assert found.notes == ()


@pytest.mark.parametrize("level", ["wb97x-d/def2-svp", "wb97m-v/def2-svp"])
def test_rough_forces_of_a_radical_are_the_slope_of_its_rough_energy(level):
    oracle, step = engine(level=level), shaken(AMINO, 3e-3, seed=1).positions - AMINO.positions
    forces = oracle.rough(AMINO).forces
    up, down = (oracle.rough(AMINO.moved_to(AMINO.positions + s)) for s in (step, -step))
    miss = (down.energy - up.energy) / 2 - np.vdot(forces, step)
    assert abs(miss) / np.linalg.norm(step) < 2e-4 * HARTREE


@pytest.mark.parametrize(
    ("level", "stock"), [("wb97x-d/6-311+g**", -232.220875), ("wb97x-d/aug-cc-pvdz", -232.188734)]
)
def test_diffuse_functions_on_an_aromatic_ring_stay_on_the_fast_path(level, stock):
    """The references are stock PySCF's energies in Hartree."""
    oracle = engine(level=level)
    found = assert_forces_are_the_slope(oracle, BENZENE)
    assert found.energy == pytest.approx(stock * HARTREE, abs=0.03 * KCAL_PER_MOL)
    oracle.compute_one(shaken(BENZENE, 0.12), forces=True)  # a long step makes no false orbitals
    assert "".join(oracle.log).count("exact energy") == 1 and "again" not in "".join(oracle.log)


def test_a_guess_that_leads_astray_is_dropped_before_stock_pyscf_is_tried(monkeypatch):
    oracle, moved = engine(), shaken(embed("O"), 0.05)
    oracle.compute_one(embed("O"), forces=True)
    monkeypatch.setattr(FastScf, "_moved", mock.Mock(side_effect=NotConverged("it went astray")))
    found = oracle.compute_one(moved, forces=True)
    assert "  starting again from separate atoms, because it went astray" in oracle.log
    assert found.notes == () and found.energy == engine().compute_one(moved, True).energy


def test_a_radical_with_near_levels_lands_in_the_lower_state():
    stretched = Geometry(np.array([6, 7]), np.array([[0, 0, 0], [0, 0, 1.4]]), multiplicity=2)
    fast, stock = (engine(tuned=t).compute_one(stretched, forces=False) for t in (True, False))
    assert fast.energy < stock.energy - 3 * KCAL_PER_MOL  # a hole in π, and not in σ


def test_a_large_spin_contamination_is_noted():
    line = np.outer([-3, -2.1, 0, 1.8, 3.6], [0, 0, 1])  # HF and a chain of three atoms
    chain = Geometry(np.array([9, 1, 1, 1, 1]), line, multiplicity=2)
    oracle = engine()
    (note,) = oracle.compute_one(chain, forces=False).notes
    assert "spin contamination" in note and solvers(oracle) == ["fast SCF:"]


def test_giving_up_is_noted_with_its_cause(monkeypatch):
    (note,) = engine(memory=GIB // 8).compute_one(embed("[H][H]"), forces=False).notes
    assert "gave up because a worker had too little memory" in note
    monkeypatch.setattr("optbench.engines.dft.fock_model._MAX_CYCLES", 1)
    (note,) = engine().compute_one(embed("F"), forces=False).notes
    assert "gave up because the model iterations did not converge" in note


def test_a_budget_changes_no_energy_and_allows_no_fallback(monkeypatch):
    oracle, water = engine(), embed("O")
    assert (
        oracle.compute_with_budget(water, False).energy == engine().compute_one(water, False).energy
    )
    monkeypatch.setattr("optbench.engines.dft.engine.BUDGET_CYCLES", 1)
    oracle.reset()
    failure = oracle.compute_with_budget(water, forces=True)
    assert isinstance(failure, Failure) and f"{BUDGET_CYCLES} iterations" in failure.reason
    assert solvers(oracle) == ["fast SCF:"]


def test_only_a_molecule_too_large_for_the_disk_must_fit_in_memory():
    level = "wb97m-d3bj/def2-tzvppd"
    oracle, small, large = engine(level=level), embed("CCO"), embed("C" * 20)
    assert oracle.least_memory_bytes(small) < oracle.memory_bytes(small)
    assert oracle.least_memory_bytes(large) == memory.fast_scf_bytes(large, method_of(level))


def test_psi4_keeps_to_the_budget_too(psi4, monkeypatch):
    monkeypatch.setattr("optbench.engines.psi4.engine.BUDGET_CYCLES", 1)
    failure = create(oracle_spec("psi4", "pbe/def2-svp")).compute_with_budget(embed("F"), False)
    assert failure.reason == OVER_BUDGET
