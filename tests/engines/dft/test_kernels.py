"""The compiled kernels against PySCF's own routines, with f functions and g fitting functions."""

import subprocess
import sys

import numpy as np
import pytest
from pyscf import df, dft, gto
from scipy.spatial.transform import Rotation

from optbench.engines.dft import guess
from optbench.engines.dft.exchange import Exchange
from optbench.engines.dft.fitting import Fitting
from optbench.engines.dft.frames import BondFrames, principal_frame
from optbench.engines.dft.grids import Grids
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.pairs import Pairs
from optbench.engines.dft.quadrature import Quadrature
from optbench.engines.dft.settings import Grid
from optbench.engines.dft.workspace import Workspace
from optbench.levels.basis_sets import FittingSet

FITTING = "def2-universal-jkfit"
NUCLEI = np.array([[0.0, 0.1, 0.0], [1.7, 0.6, 0.3], [-1.3, 2.2, 0.5]])  # HOF, in Bohr
STEP = 1e-3 * np.random.default_rng(0).normal(size=NUCLEI.shape)


@pytest.fixture(params=["def2-tzvp", "cc-pvdz"])  # the second is generally contracted
def basis(request):
    return request.param


def molecule(basis, nuclei=NUCLEI):
    return gto.M(atom=list(zip("OHF", nuclei, strict=True)), unit="Bohr", basis=basis, verbose=0)


def repulsion(mol, filled):
    """Return PySCF's attraction and Coulomb energy, and the exchange energy of PBE0."""
    density = 2 * filled @ filled.T
    coulomb, exchange = df.DF(mol, FITTING).get_jk(density)
    electrostatic = np.vdot(density, mol.intor("int1e_nuc") + coulomb / 2)
    return np.array([electrostatic, -0.25 * np.vdot(density, exchange) / 4])


def test_fitted_energies_and_their_gradient_are_those_of_pyscf(basis):
    mol = molecule(basis)
    filled = guess.from_atoms(mol)
    density = 2 * filled @ filled.T
    fitting = Fitting(mol, FittingSet(FITTING), Pairs(mol), Workspace())
    exchange = Exchange(fitting, "PBE0", len(fitting.charges))
    (coulomb, amounts), found = fitting.fit(density), exchange.evaluate(filled)
    energies = [np.vdot(density, fitting.attraction()) + coulomb, found.energy]
    assert energies == pytest.approx(repulsion(mol, filled), abs=2e-6)
    gradient = exchange.gradient(found, amounts) + fitting.gradient(
        density, amounts, exchange.count
    )
    up, down = (repulsion(molecule(basis, NUCLEI + s), filled).sum() for s in (STEP, -STEP))
    assert 2 * np.vdot(gradient, STEP) == pytest.approx(up - down, abs=1e-7)


def test_the_functional_and_its_gradient_are_those_of_pyscf(basis):
    mol, grid = molecule(basis), Grid(30, 110)
    density = 2 * guess.from_atoms(mol) @ guess.from_atoms(mol).T
    axes = principal_frame(mol)[-1]
    found = Quadrature(mol, "PBE", grid, np.array([axes] * 3), 1e-9).integrate(density, True)

    def reference(nuclei):
        moved = molecule(basis, nuclei)
        grids = Grids(moved, grid)
        grids.gen_atomic_grids = lambda _, *a, **k: Grids(mol, grid).gen_atomic_grids(mol, *a, **k)
        return dft.numint.NumInt().nr_rks(moved, grids.build(), "PBE", density)[1:]

    energy, potential = reference(NUCLEI)
    assert found.energy == pytest.approx(energy, abs=5e-6)
    assert found.potential == pytest.approx(potential, abs=1e-5)
    change = reference(NUCLEI + STEP)[0] - reference(NUCLEI - STEP)[0]
    assert 2 * np.vdot(found.gradient, STEP) == pytest.approx(change, abs=2e-8)


def test_functions_turn_with_the_molecule(basis):
    before = molecule(basis)
    after = molecule(basis, Rotation.from_rotvec([0.4, -1.1, 0.7]).apply(NUCLEI))
    turning = guess.turning(Pairs(after).basis, BondFrames(after), NUCLEI, after.atom_coords())
    turned = turning @ Overlap(before).matrix @ turning.T
    assert turned == pytest.approx(Overlap(after).matrix, abs=1e-10)


def test_kernels_run_where_no_folder_can_hold_their_code():
    script = (
        "import numba.core.caching as caching, numpy as np\n"
        "caching.CacheImpl._locator_classes = []\n"
        "from optbench.engines.dft.contractions import take_square\n"
        "out = np.zeros((1, 1))\n"
        "take_square(np.diag([1.0, 2.0]), np.array([1]), out)\n"
        "print(out.item(), take_square.stats.cache_path)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["2.0", "None"], done.stderr
