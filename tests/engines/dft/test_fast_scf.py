"""The fast SCF against published data, stock PySCF and its own energies."""

import errno

import ase.db
import numpy as np
import pytest

from optbench.chem.molecule import to_atoms
from optbench.conformer import Geometry
from optbench.engines import dft
from optbench.engines.base import GIB, EngineSpec, Failure, Hardware
from optbench.engines.dft.dispersion import dispersion
from optbench.engines.registry import create, oracle_spec
from optbench.errors import InputError, MachineError
from optbench.levels import DEFAULT_LEVEL, LEVELS
from optbench.levels.methods import method_of
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.support import embed

WATER = embed("O")


def engine(memory=8 * GIB, **settings):
    return dft.create(EngineSpec("pyscf", "pyscf", settings), Hardware(memory_bytes=memory))


def solvers(oracle):
    return [line for line in oracle.log if not line.startswith(" ")]


def shaken(geometry, size, seed=0):
    noise = np.random.default_rng(seed).normal(scale=size, size=geometry.positions.shape)
    return geometry.moved_to(geometry.positions + noise)


@pytest.fixture(scope="module")
def row4(shared):
    row = ase.db.connect(shared / "nabla2dft" / "conformers-50.db").get(4)
    return Geometry(row.numbers.astype(np.int64), row.positions)


@pytest.fixture(scope="module")
def water():
    return engine().compute_one(WATER, forces=False)


def test_row_4_has_its_published_energy(row4):
    oracle = engine()
    answer = oracle.compute_one(row4, forces=False)
    assert answer.energy == pytest.approx(-887.1465375 * HARTREE, abs=0.03 * KCAL_PER_MOL)
    assert solvers(oracle) == ["fast SCF:"]


def test_the_newer_grid_shifts_bromine_and_little_else():
    shifts = [
        engine(grid_radii="psi4-1.4").compute_one(embed(smiles), forces=False).energy
        - engine().compute_one(embed(smiles), forces=False).energy
        for smiles in ("Br", "O")
    ]
    # Psi4's own shift for the atom, with its radial grid scaled from 1.749 to 2.173 Bohr.
    assert shifts == pytest.approx([5.9e-4 * HARTREE, 0], abs=2e-5 * HARTREE)
    with pytest.raises(InputError, match="grid_radii"):
        engine(grid_radii="bragg")


def test_row_4_has_its_published_dispersion(row4):
    assert dispersion(method_of(DEFAULT_LEVEL).functional, row4)[0] == pytest.approx(
        -0.0168826, abs=1e-7
    )


def test_a_bromine_atom_has_the_published_quadrature_error():
    atom = Geometry(np.array([35]), np.zeros((1, 3)), multiplicity=2)
    published = LEVELS[DEFAULT_LEVEL].reference_energy([35])
    answer = engine().compute_one(atom, forces=False)
    assert answer.energy == pytest.approx(published, abs=0.05 * KCAL_PER_MOL)


@pytest.mark.parametrize("level", [DEFAULT_LEVEL, "wb97x-d3/cc-pvdz"])
@pytest.mark.quick
def test_dispersion_gradients_are_slopes(level):
    geometry = embed("ClCCS")
    step = shaken(geometry, 1e-5).positions - geometry.positions
    up, down = (
        dispersion(method_of(level).functional, geometry.moved_to(geometry.positions + s))
        for s in (step, -step)
    )
    assert up[0] < 0
    assert up[0] - down[0] == pytest.approx(np.vdot(up[1] + down[1], step) / BOHR, rel=1e-4)


def test_the_fast_scf_and_stock_pyscf_agree_on_a_strained_molecule():
    geometry = shaken(embed("FCS"), 0.08)
    stock = engine(tuned=False)
    fast, slow = (oracle.compute_one(geometry, forces=True) for oracle in (engine(), stock))
    assert solvers(stock) == ["stock SCF:"]
    assert fast.energy == pytest.approx(slow.energy, abs=0.05 * KCAL_PER_MOL)
    assert fast.forces == pytest.approx(slow.forces, abs=2e-4 * HARTREE)


def test_forces_are_the_slope_of_the_energy_even_on_a_poor_grid():
    """On this grid, leaving out the moving weights or the rotating axes would show."""
    oracle, geometry = engine(grid=[40, 110]), shaken(embed("SCCl"), 0.03)
    forces = oracle.compute_one(geometry, forces=True).forces
    assert forces.sum(axis=0) == pytest.approx(0, abs=1e-5)
    assert np.cross(geometry.positions, forces).sum(axis=0) == pytest.approx(0, abs=1e-5)
    for seed in (1, 2):
        # Simpson's rule allows a step so long that the SCF's noise of 1e-6 Hartree hardly counts.
        step = shaken(geometry, 1e-2, seed).positions - geometry.positions
        up, down = (
            oracle.compute_one(geometry.moved_to(geometry.positions + s), forces=True)
            for s in (step, -step)
        )
        length = 2 * np.linalg.norm(step)
        slope = -np.vdot(up.forces + 4 * forces + down.forces, step) / 3 / length
        assert (up.energy - down.energy) / length == pytest.approx(slope, abs=1e-4 * HARTREE)


def test_a_nearby_geometry_takes_less_work_for_the_same_answer():
    oracle, first = engine(), embed("CO")
    second = shaken(first, 0.003)
    oracle.compute_one(first, forces=True)
    warm, warm_log = oracle.compute_one(second, forces=True), "".join(oracle.log)
    oracle.reset()
    cold, cold_log = oracle.compute_one(second, forces=True), "".join(oracle.log)
    assert (warm_log.count("orbital gradient"), cold_log.count("orbital gradient")) == (1, 2)
    assert warm.energy == pytest.approx(cold.energy, abs=1e-6 * HARTREE)
    assert warm.forces == pytest.approx(cold.forces, abs=1e-4 * HARTREE)
    oracle.reset()
    alone = oracle.compute_one(second, forces=False)
    assert alone.energy == pytest.approx(cold.energy, abs=1e-5 * HARTREE)


def test_the_guess_rotates_with_a_rotated_group():
    oracle, first = engine(), embed("CO")
    atoms = to_atoms(first)
    atoms.rotate_dihedral(2, 0, 1, 5, 30, indices=[5])
    atoms.rotate(90, "x")
    second = first.moved_to(atoms.positions)
    cold = oracle.compute_one(second, forces=True)
    oracle.reset()
    oracle.compute_one(first, forces=True)
    warm = oracle.compute_one(second, forces=True)
    assert float(oracle.log[1].split()[3]) < 0.15  # the first residual; about 1 from atoms
    assert warm.energy == pytest.approx(cold.energy, abs=1e-6 * HARTREE)
    assert warm.forces == pytest.approx(cold.forces, abs=1e-4 * HARTREE)


@pytest.mark.quick
def test_an_energy_from_nothing_is_always_the_same(water):
    oracle = engine()
    oracle.compute_one(shaken(WATER, 0.05), forces=True)
    oracle.reset()
    assert oracle.compute_one(WATER, forces=False).energy == water.energy


def test_rough_forces_are_the_slope_of_the_rough_energy_and_near_the_exact_ones():
    oracle, geometry = create(oracle_spec("pyscf", DEFAULT_LEVEL)), shaken(embed("CO"), 0.03)
    (exact,), rough = oracle.compute([geometry]), oracle.rough(geometry)
    assert 1e-4 < abs(rough.forces - exact.forces).max() * BOHR / HARTREE < 5e-3
    assert np.cross(geometry.positions, rough.forces).sum(axis=0) == pytest.approx(0, abs=1e-3)
    step = shaken(geometry, 3e-3, seed=1).positions - geometry.positions
    up, down = (oracle.rough(geometry.moved_to(geometry.positions + s)) for s in (step, -step))
    limit = 1e-4 * HARTREE * 2 * np.linalg.norm(step)
    assert up.energy - down.energy == pytest.approx(-2 * np.vdot(rough.forces, step), abs=limit)
    (again,) = oracle.compute([geometry])
    assert again.forces == pytest.approx(exact.forces, abs=1e-4 * HARTREE)
    assert isinstance(oracle.rough(geometry.moved_to(geometry.positions * np.nan)), Failure)


@pytest.mark.parametrize("numbers", [[2], [1, 9], [1, 6, 7]])
def test_atoms_and_linear_molecules_need_no_plane(numbers):
    line = Geometry(np.array(numbers), np.outer(np.arange(len(numbers)), [0, 0, 1.1]))
    oracle = engine()
    for answer in (oracle.rough(line), oracle.compute_one(line, forces=True)):
        assert answer.forces[:, :2] == pytest.approx(0, abs=1e-3)
    assert solvers(oracle) == ["fast SCF:"]


def test_broken_bonds_are_converged_as_tightly_as_with_forces():
    whole = embed("C=O")
    torn = whole.moved_to(2.2 * whole.positions)
    alone, with_forces = (engine().compute_one(torn, forces).energy for forces in (False, True))
    assert alone == pytest.approx(with_forces, abs=0.01 * KCAL_PER_MOL)


def test_another_molecule_does_not_inherit_the_density(water):
    dianion = Geometry(WATER.numbers, WATER.positions, charge=-2)
    answers = engine().compute([dianion, WATER], forces=False)
    assert answers[1].energy == pytest.approx(water.energy, abs=1e-6)


@pytest.mark.parametrize("stock_too", [False, True])
def test_a_struggling_scf_falls_back_to_the_next_solver(water, monkeypatch, stock_too):
    monkeypatch.setattr("optbench.engines.dft.fock_model._MAX_CYCLES", 1)
    if stock_too:
        monkeypatch.setattr("optbench.engines.dft.stock_scf.MAX_CYCLES", 5)
    oracle = engine()
    answer = oracle.compute_one(WATER, forces=False)
    assert solvers(oracle) == ["fast SCF:", "stock SCF:", "second-order SCF:"][: 2 + stock_too]
    assert answer.energy == pytest.approx(water.energy, abs=0.05 * KCAL_PER_MOL)


def test_too_little_memory_takes_the_slower_path(water):
    oracle = engine(memory=GIB // 8)
    answer = oracle.compute_one(WATER, forces=True)
    assert "skipped" in solvers(oracle)[0]
    assert answer.energy == pytest.approx(water.energy, abs=0.05 * KCAL_PER_MOL)


def test_iodine_gets_its_core_potential():
    answer = engine().compute_one(embed("I"), forces=False)
    assert answer.energy / HARTREE == pytest.approx(-298.4, abs=0.1)  # all-electron is near -6920


@pytest.mark.parametrize(
    "fault",
    [
        MemoryError(),
        OSError(errno.ENOSPC, "No space left on device"),
        RuntimeError("Can't decrement id ref count (file write failed: errno = 28)"),
    ],
)
def test_a_fault_of_the_machine_is_never_a_failure(monkeypatch, fault):
    def fail(*_):
        raise fault

    monkeypatch.setattr("optbench.engines.dft.exchange.FittedExchange.evaluate", fail)
    with pytest.raises(MachineError) as raised:
        engine().compute_one(WATER, forces=False)
    assert "model iterations" in raised.value.log
