"""What both DFT engines promise."""

import ase.db
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from optbench.conformer import Geometry
from optbench.engines.base import GIB, EngineSpec, Failure
from optbench.engines.registry import create, resolve
from optbench.errors import InputError
from optbench.levels import DEFAULT_LEVEL, LEVELS
from optbench.levels.methods import method_of
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.reference import PSI4_SMALL
from tests.support import embed

WATER = embed("O")
MINIMAL = "b3lyp/sto-3g"
# Hartree/Å. Psi4's forces leave out the moving grid, so they miss its own energy's slope by this.
PSI4_FORCE_ERROR = 1.5e-3


@pytest.fixture(params=["pyscf", "psi4"])
def name(request):
    if request.param == "psi4":
        request.getfixturevalue("psi4")
    return request.param


def solve(name, geometry, forces=True, **settings):
    return create(EngineSpec(name, name, settings)).compute([geometry], forces=forces)[0]


def radii_of_psi4():
    is_old = create(resolve("psi4")).versions()["psi4"].startswith("1.3")
    return "psi4-1.3" if is_old else "psi4-1.4"


def shift_of_psi4s_grid(geometry):
    """Return in eV what this Psi4's grid adds to an energy of 1.3.2, which made the stored ones."""
    if (radii := radii_of_psi4()) == "psi4-1.3":
        return 0.0
    newer = solve("pyscf", geometry, forces=False, grid_radii=radii)
    return newer.energy - solve("pyscf", geometry, forces=False).energy


def forces_without_the_moving_grid(geometry, radii):
    """Return the forces as Psi4 defines them, by stock PySCF on Psi4's grid."""
    from pyscf import gto

    from optbench.engines.dft.dispersion import dispersion
    from optbench.engines.dft.grids import GridSettings, Psi4Grids

    functional = method_of(DEFAULT_LEVEL).functional
    atoms = list(zip(geometry.numbers.tolist(), geometry.positions, strict=True))
    mol = gto.M(atom=atoms, basis="def2-svp", verbose=0)
    solver = mol.RKS(xc=functional.libxc).density_fit("def2-universal-jkfit")
    solver.grids = Psi4Grids(mol, GridSettings(radii=radii))
    gradient = solver.run().Gradients().kernel() + dispersion(functional, geometry)[1]
    return -HARTREE / BOHR * gradient


def test_the_card_gives_stored_psi4_energies_and_forces(name):
    rows = ase.db.connect(PSI4_SMALL / "trajectories.db").select()
    row = min(rows, key=lambda row: (row.natoms, -np.abs(row.data["forces"]).max()))
    engine = create(resolve(name))
    geometry = Geometry(row.numbers.astype(np.int64), row.positions)
    (answer,) = engine.compute([geometry])
    formation = answer.energy - LEVELS[DEFAULT_LEVEL].reference_energy(row.numbers)
    stored = HARTREE * np.ravel(row.data["energy"])[0]
    forces = HARTREE * np.array(row.data["forces"])
    allowed = 1e-5 if name == "psi4" and engine.versions()[name] == "1.3.2" else PSI4_FORCE_ERROR
    if name == "psi4" and (radii := radii_of_psi4()) != "psi4-1.3":  # not the stored rows' grid
        stored += shift_of_psi4s_grid(geometry)
        forces, allowed = forces_without_the_moving_grid(geometry, radii), 3e-4
    assert formation == pytest.approx(stored, abs=0.05 * KCAL_PER_MOL)
    assert answer.forces / HARTREE == pytest.approx(forces / HARTREE, abs=allowed)
    assert engine.energy_zero == "total"
    assert engine.versions()[name][0].isdigit()


@pytest.mark.parametrize(
    ("smiles", "settings"),
    [
        ("CBr", {}),  # 0.11 kcal/mol apart on PySCF's own radial grid
        ("[OH-]", {}),
        ("[NH2]", {}),
        ("O", {"grid": [99, 590], "second_order": True}),
        ("C=O", {"level": "wb97x-d3/cc-pvdz"}),
        ("CO", {"level": MINIMAL}),
    ],
)
def test_the_engines_agree(psi4, smiles, settings):
    ours = solve("pyscf", embed(smiles), grid_radii=radii_of_psi4(), **settings)
    theirs = solve("psi4", embed(smiles), **settings)
    assert ours.energy == pytest.approx(theirs.energy, abs=0.04 * KCAL_PER_MOL)
    assert ours.forces == pytest.approx(theirs.forces, abs=PSI4_FORCE_ERROR * HARTREE)


def test_pyscf_forces_are_the_slope_of_psi4_energies(psi4):
    geometry, step = embed("NCl"), np.zeros((4, 3))
    step[1, 0] = 0.003
    up, down = (
        solve("psi4", geometry.moved_to(geometry.positions + s), forces=False).energy
        for s in (step, -step)
    )
    force = solve("pyscf", geometry).forces[1, 0]
    assert force == pytest.approx((down - up) / 0.006, abs=2e-4 * HARTREE)


def test_b3lyp_has_the_vwn5_correlation_of_qm1b(name):
    from pyscf import gto

    atoms = list(zip(WATER.numbers.tolist(), WATER.positions, strict=True))
    spelled_out = ".2*HF + .08*SLATER + .72*B88, .81*LYP + .19*VWN5"
    expected = gto.M(atom=atoms, basis="sto-3g", verbose=0).RKS(xc=spelled_out).kernel()
    answer = solve(name, WATER, forces=False, level=MINIMAL)
    assert answer.energy / HARTREE == pytest.approx(expected, abs=1e-5)
    assert answer.forces is None


def test_forces_turn_with_the_molecule(name):
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    moved = WATER.moved_to(WATER.positions @ turn + 5.0)
    here, there = (solve(name, geometry, level=MINIMAL) for geometry in (WATER, moved))
    assert there.energy == pytest.approx(here.energy, abs=1e-5)
    assert there.forces == pytest.approx(here.forces @ turn, abs=1e-3)


@pytest.mark.parametrize(
    ("geometry", "level", "reason"),
    [
        (Geometry(np.array([92, 8]), np.eye(2, 3) * 2), DEFAULT_LEVEL, "parameters for U"),
        (Geometry(np.array([19, 1]), np.eye(2, 3) * 2), "wb97x-d3/cc-pvdz", "no basis set"),
        (Geometry(WATER.numbers, WATER.positions, charge=1), DEFAULT_LEVEL, "9 electrons"),
        (Geometry(np.array([1]), np.zeros((1, 3)), charge=1), DEFAULT_LEVEL, "0 electrons"),
        (Geometry(np.array([2]), np.zeros((1, 3)), multiplicity=3), MINIMAL, "too few functions"),
        (WATER.moved_to(np.zeros((3, 3))), DEFAULT_LEVEL, "overlap"),
    ],
)
def test_impossible_molecules_fail_with_the_reason(name, geometry, level, reason):
    answer = solve(name, geometry, level=level)
    assert isinstance(answer, Failure)
    assert reason in answer.reason


def test_an_scf_that_never_converges_fails_after_a_second_order_try(name, monkeypatch):
    module = "dft.stock_scf" if name == "pyscf" else "psi4.engine"
    monkeypatch.setattr(f"optbench.engines.{module}.MAX_CYCLES", 1)
    answer = solve(name, WATER, level=MINIMAL)
    assert answer.reason == "the SCF did not converge"
    if name == "pyscf":
        assert answer.log.index("stock SCF") < answer.log.index("second-order SCF")
    else:
        assert answer.log.count("==> Iterations <==") == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gird": [99, 590]}, "unknown setting `gird`"),
        ({"grid": [99]}, "radial, angular"),
        ({"grid": [99, 591]}, "radial, angular"),
        ({"grid": ["99", [590]]}, "radial, angular"),
        ({"second_order": "yes"}, "second_order"),
        ({"level": "pbe/dzpv"}, "Unknown level"),
        ({"level": "gfn2-xtb"}, "cannot compute gfn2-xtb"),
    ],
)
def test_bad_settings_are_named(name, settings, message):
    with pytest.raises(InputError, match=message):
        create(EngineSpec(name, name, settings))


def test_wanted_memory_grows_with_the_molecule_and_fits_a_worker_at_62_atoms(name):
    engine = create(resolve(name))
    large = embed("CC(C)c1ccc(cc1)S(=O)(=O)N1CCC(CC1)C(=O)NCCN1CCOCC1")
    wanted = [engine.memory_bytes(geometry) for geometry in (WATER, embed("c1ccccc1O"), large)]
    assert wanted[0] < wanted[1] < wanted[2] <= 8 * GIB
    assert engine.memory_bytes(Geometry(np.array([92, 118]), np.eye(2, 3))) > 0
