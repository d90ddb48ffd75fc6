"""The compiled kernels against PySCF's own routines, with f functions and g fitting functions."""

import subprocess
import sys

import numpy as np
import pytest
from pyscf import df, dft, gto
from scipy.spatial.transform import Rotation

from optbench.engines.dft import guess
from optbench.engines.dft.ao_pairs import AoPairs
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.exchange import FittedExchange
from optbench.engines.dft.frames import BondFrames, principal_frame
from optbench.engines.dft.grids import Psi4Grids
from optbench.engines.dft.memory import _n_pairs
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.settings import GridSettings
from optbench.engines.dft.spins import density_matrices
from optbench.engines.dft.workspace import Workspace
from optbench.engines.dft.xc_grid import XcGrid
from optbench.engines.dft.xc_quadrature import XcQuadrature
from optbench.levels.basis_sets import FittingSet
from tests.support import embed

FITTING = "def2-universal-jkfit"
NUCLEI = np.array([[0.0, 0.1, 0.0], [1.7, 0.6, 0.3], [-1.3, 2.2, 0.5]])  # HOF, in Bohr
STEP = 1e-3 * np.random.default_rng(0).normal(size=NUCLEI.shape)


@pytest.fixture(params=["def2-tzvp", "cc-pvdz"])  # the second is generally contracted
def basis(request):
    return request.param


def molecule(basis, nuclei=NUCLEI):
    return gto.M(atom=list(zip("OHF", nuclei, strict=True)), unit="Bohr", basis=basis, verbose=0)


def pyscf_energies(mol, occupied):
    """Return PySCF's attraction and Coulomb energy, and the exchange energy of PBE0."""
    density = 2 * occupied @ occupied.T
    coulomb, exchange = df.DF(mol, FITTING).get_jk(density)
    electrostatic = np.vdot(density, mol.intor("int1e_nuc") + coulomb / 2)
    return np.array([electrostatic, -0.25 * np.vdot(density, exchange) / 4])


def test_fitted_energies_and_their_gradient_are_those_of_pyscf(basis):
    mol = molecule(basis)
    occupied = guess.atomic_density_guess(mol)
    density = 2 * occupied @ occupied.T
    fitting = DensityFitting(mol, FittingSet(FITTING), AoPairs(mol), Workspace())
    exchange = FittedExchange(fitting, "PBE0", len(fitting.aux))
    (coulomb, fit_coeffs), found = fitting.fit(density), exchange.evaluate([occupied])
    energies = [np.vdot(density, fitting.nuclear_attraction()) + coulomb, found.energy]
    assert energies == pytest.approx(pyscf_energies(mol, occupied), abs=2e-6)
    pairs = fitting.pairs.significant_in(density)
    gradient = exchange.gradient(found, fit_coeffs, pairs)
    gradient += fitting.gradient(pairs, density, fit_coeffs, exchange.n_aux)
    up, down = (pyscf_energies(molecule(basis, NUCLEI + s), occupied).sum() for s in (STEP, -STEP))
    assert 2 * np.vdot(gradient, STEP) == pytest.approx(up - down, abs=1e-7)


@pytest.mark.parametrize("functional", ["PBE", "TPSS"])  # by the density matrix, and by orbitals
@pytest.mark.parametrize("open_shell", [False, True])
def test_the_functional_and_its_gradient_are_those_of_pyscf(basis, functional, open_shell):
    mol, grid = molecule(basis), GridSettings(30, 110)
    occupied = guess.atomic_density_guess(mol)
    orbitals = [occupied, occupied[:, 1:]] if open_shell else [occupied]
    densities = density_matrices(orbitals)
    on_atoms = XcGrid(mol, grid, np.array([principal_frame(mol)[-1]] * 3), 1e-9)
    found = XcQuadrature(mol, functional, on_atoms).integrate(orbitals, True)

    def reference(nuclei):
        moved = molecule(basis, nuclei)
        grids = Psi4Grids(moved, grid)
        grids.gen_atomic_grids = lambda _, *a, **k: Psi4Grids(mol, grid).gen_atomic_grids(
            mol, *a, **k
        )
        integrate = dft.numint.NumInt().nr_uks if open_shell else dft.numint.NumInt().nr_rks
        return integrate(moved, grids.build(), functional, densities.squeeze())[1:]

    energy, potentials = reference(NUCLEI)
    assert found.energy == pytest.approx(energy, abs=5e-6)
    potentials = potentials.reshape(densities.shape)
    for applied, potential, part in zip(found.applied, potentials, orbitals, strict=True):
        assert applied == pytest.approx(potential @ part, abs=1e-5)
    if functional == "PBE":
        assert found.potentials == pytest.approx(potentials, abs=1e-5)
    change = reference(NUCLEI + STEP)[0] - reference(NUCLEI - STEP)[0]
    assert 2 * np.vdot(found.gradient, STEP) == pytest.approx(change, abs=2e-8)


@pytest.mark.parametrize("functional", ["PBE", "B3LYP", "HYB_GGA_XC_WB97X_D"])
def test_an_interpolated_potential_is_near_libxcs(functional):
    mol = molecule("def2-svp")
    grid = XcGrid(mol, GridSettings(30, 110), np.array([np.eye(3)] * 3), 1e-9)
    exact, interpolated = (
        XcQuadrature(mol, functional, grid, potential_only=only)
        .integrate([guess.atomic_density_guess(mol)])
        .potentials
        for only in (False, True)
    )
    assert 0 < abs(interpolated - exact).max() < 1e-4 * abs(exact).max()


def test_the_estimated_number_of_pairs_is_the_real_one(basis):
    chain = embed("CCCCCCO")
    mol = gto.M(atom=list(zip(chain.numbers, chain.positions, strict=True)), basis=basis)
    assert _n_pairs(chain, basis) == pytest.approx(AoPairs(mol).count, rel=0.03)


def test_aos_rotate_with_the_molecule(basis):
    before = molecule(basis)
    after = molecule(basis, Rotation.from_rotvec([0.4, -1.1, 0.7]).apply(NUCLEI))
    rotation = guess.ao_rotation(
        AoPairs(after).basis, BondFrames(after), NUCLEI, after.atom_coords()
    )
    rotated = rotation @ Overlap(before).matrix @ rotation.T
    assert rotated == pytest.approx(Overlap(after).matrix, abs=1e-10)


def test_kernels_run_where_no_folder_can_hold_their_code():
    script = (
        "import numba.core.caching as caching, numpy as np\n"
        "caching.CacheImpl._locator_classes = []\n"
        "from optbench.engines.dft.xc_kernels import take_submatrix\n"
        "out = np.zeros((1, 1))\n"
        "take_submatrix(np.diag([1.0, 2.0]), np.array([1]), out)\n"
        "print(out.item(), take_submatrix.stats.cache_path)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["2.0", "None"], done.stderr
