"""Levels compute what their names mean, or refuse."""

import numpy as np
import pytest
from pyscf import gto

from optbench.conformer import Geometry
from optbench.engines.base import Failure
from optbench.engines.dft.grids import Psi4Grids
from optbench.engines.dft.settings import GridSettings
from optbench.engines.registry import create, oracle_spec
from optbench.errors import InputError
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.engines.dft.test_fast_scf import engine, solvers


def diatomic(first, second, distance):
    return Geometry(np.array([first, second]), np.array([[0, 0, 0], [0, 0, distance]]))


IODIDE, CHLORIDE = diatomic(53, 1, 1.63), diatomic(17, 1, 1.3)
# Two molecules of QM9 (CC0), with their U0 less the zero-point energy, in Hartree.
QM9 = [
    (
        [6, 7, 1],
        [
            [-0.000385, 0.02838, 0.000156],
            [0.015249, -1.123244, -0.006191],
            [-0.014864, 1.094864, 0.006034],
        ],
        -93.428489,
    ),
    (
        [8, 1, 1],
        [
            [-0.03436, 0.97754, 0.007602],
            [0.064766, 0.020572, 0.001535],
            [0.87179, 1.300792, 0.000693],
        ],
        -76.426077,
    ),
]


@pytest.fixture(scope="module")
def exact_iodide():
    """Return the energy and the force on hydrogen by PySCF, without density fitting."""
    mol = gto.M(atom="I 0 0 0; H 0 0 1.63", basis="dzvp", verbose=0)
    solver = mol.RKS(xc="HYB_GGA_XC_B3LYP")
    solver.grids = Psi4Grids(mol, GridSettings())
    energy = solver.kernel()
    return energy, -solver.Gradients().set(grid_response=True).kernel()[1, 2] / gto.param.BOHR


@pytest.mark.parametrize("solver", ["fast", "stock"])
def test_all_electron_iodine_has_the_energy_of_exact_integrals(exact_iodide, solver):
    oracle = engine(level="b3lyp/dzvp", tuned=solver == "fast")
    found = oracle.compute_one(IODIDE, forces=True)
    assert solvers(oracle) == [f"{solver} SCF:"]
    assert found.energy == pytest.approx(exact_iodide[0] * HARTREE, abs=0.2 * KCAL_PER_MOL)
    assert found.forces[1, 2] / HARTREE == pytest.approx(exact_iodide[1], abs=2e-4)


@pytest.mark.parametrize(("numbers", "positions", "energy"), QM9)
def test_qm9s_level_gives_qm9s_energies(numbers, positions, energy):
    oracle = engine(level="B3LYP/6-31G(2df,p)")
    found = oracle.compute_one(Geometry(np.array(numbers), np.array(positions)), forces=True)
    assert solvers(oracle) == ["fast SCF:"]
    assert found.energy == pytest.approx(energy * HARTREE, abs=0.05 * KCAL_PER_MOL)
    assert abs(found.forces).max() / HARTREE < 1e-3  # they are minima


@pytest.mark.parametrize(
    ("basis", "molecule", "reason"),
    [
        ("pob-tzvp-rev2", IODIDE, "no basis set for I"),
        ("6-31g*", diatomic(30, 8, 1.7), "Cartesian or spherical"),
        ("6-31g(2df,p)", CHLORIDE, "no basis set for Cl"),
    ],
)
def test_an_element_that_cannot_be_vouched_for_gives_no_number(basis, molecule, reason):
    found = engine(level=f"pbe/{basis}").compute_one(molecule, forces=False)
    assert isinstance(found, Failure) and reason in found.reason


def test_cf22d_has_its_dispersion():
    from dftd3.interface import DispersionModel, ZeroDampingParam

    from optbench.engines.dft.dispersion import dispersion
    from optbench.levels.methods import method_of

    pair = diatomic(18, 18, 4.5)
    model = DispersionModel(pair.numbers, pair.positions / gto.param.BOHR)
    published = ZeroDampingParam(s6=1.0, s8=0.0, rs6=1.53, s9=0.0)
    expected = model.get_dispersion(published, grad=False)["energy"]
    found = dispersion(method_of("CF22D/def2-svp").functional, pair)[0]
    assert expected < -1e-5 and found == pytest.approx(expected, rel=1e-5)


def test_psi4_refuses_where_its_library_does_not_serve(psi4):
    (found,) = create(oracle_spec("psi4", "b3lyp/cc-pvdz")).compute([diatomic(35, 1, 1.4)])
    assert isinstance(found, Failure) and "no basis set for" in found.reason
    for level in ("b3lyp/6-31g(2df,p)", "lda0/def2-svp", "x1b95/def2-svp"):
        with pytest.raises(InputError, match="Use pyscf"):
            create(oracle_spec("psi4", level)).compute([diatomic(1, 1, 0.74)])
