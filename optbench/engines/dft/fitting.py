"""The integrals (μν|P) of one geometry, and the electrostatics that they give."""

from __future__ import annotations

import functools

import numpy as np
from pyscf import gto
from scipy.linalg import cho_solve, cholesky

from optbench.conformer import Floats
from optbench.engines.dft import repulsion, shells
from optbench.engines.dft.charges import Charges, point_charges, shell_charges
from optbench.engines.dft.pairs import Pairs
from optbench.engines.dft.products import Products
from optbench.engines.dft.shells import Mask, Shells
from optbench.engines.dft.workspace import Workspace
from optbench.levels.basis_sets import FittingSet


class Fitting:
    """The integrals, (pairs, P), and their metric V = (P|Q).

    Those of the s functions are large and cancel, so `spherical` holds them in float64. `values`
    has zeros in their place, and the rest in float32. The first `few` serve the model's exchange.
    """

    def __init__(
        self, mol: gto.Mole, basis: FittingSet, pairs: Pairs, workspace: Workspace
    ) -> None:
        self.pairs, self.workspace = pairs, workspace
        charges, self.alone, self.few = _fitting_functions(tuple(mol.elements), basis)
        self.charges = charges.at(mol.atom_coords())
        self.nuclei = point_charges(mol.atom_coords(), -mol.atom_charges())
        #: L, with V = L Lᵀ
        self.root = cholesky(self.charges.matrix(self.alone).T, True, True, check_finite=False)
        self.values = workspace.array("values", (pairs.count, len(charges)), np.float32)
        s = charges.spherical
        self.spherical = workspace.array("spherical", (pairs.count, s.stop - s.start), np.float64)
        for rows, block in self.charges.integrals(pairs.products):
            self.spherical[rows], block[:, s] = block[:, s], 0
            self.values[rows] = block

    def alone_up_to(self, count: int) -> list[Products]:
        """Return the first fitting functions as rows."""
        return [kind for kind in self.alone if kind.rows.max() < count]

    def attraction(self) -> Floats:
        """Return the nuclei's potential. A pair that feels no repulsion must not feel it either."""
        return self.pairs.unpacked(self.nuclei.matrix(self.pairs.products).sum(axis=1))

    def fit(self, density: Floats) -> tuple[float, Floats]:
        """Return the Coulomb energy, and the amounts of the fitting functions in a density."""
        packed, projected = self.pairs.packed(density), np.zeros(len(self.charges))
        repulsion.vector_times(packed, self.values, projected)
        projected[self.charges.spherical] = packed @ self.spherical
        amounts = cho_solve((self.root, True), projected, check_finite=False)
        return float(projected @ amounts) / 2, amounts

    def potential(self, amounts: Floats) -> Floats:
        """Return the Coulomb matrix of a fitted density."""
        by_row = np.empty(self.pairs.count)
        repulsion.times_vector(self.values, amounts, by_row)
        return self.pairs.unpacked(by_row + self.spherical @ amounts[self.charges.spherical])

    def gradient(self, density: Floats, amounts: Floats, done: int) -> Floats:
        """Return the gradient of the attraction and the Coulomb energy.

        The part of the first `done` columns of `values` is left to the exchange.
        """
        products, packed = self.pairs.products, self.pairs.packed(density)
        gradient = self.nuclei.cloud_gradient(products, packed, np.ones(len(self.nuclei)))
        gradient -= self.charges.cloud_gradient(self.alone, amounts, amounts) / 2
        if done < len(amounts):
            rest = self.charges.part(done, len(amounts))
            gradient += rest.cloud_gradient(products, packed, amounts[done:])
        return gradient


@functools.lru_cache(maxsize=4)
def _fitting_functions(
    elements: tuple[str, ...], fitting: FittingSet
) -> tuple[Charges, list[Products], int]:
    """Return the fitting functions as columns and as rows, and how many the model takes."""
    atoms = [(symbol, (number, 0, 0)) for number, symbol in enumerate(elements)]
    own = {symbol: fitting.shells(symbol) for symbol in elements}
    mol = gto.M(atom=atoms, basis=own, spin=None, verbose=0, parse_arg=False, dump_input=False)
    basis = shells.shells_of(mol)
    few = _few(basis, mol)
    return *shell_charges(basis, np.where(few, 0, 1)), int(np.diff(basis.functions)[few].sum())


def _few(basis: Shells, mol: gto.Mole) -> Mask:
    """Choose the s and p shells of H and He, and every other s, p and d one of the rest."""
    few = np.zeros(len(basis.atoms), bool)
    for atom, charge in enumerate(mol.atom_charges()):
        for momentum in range(2 if charge <= 2 else 3):
            own = np.flatnonzero((basis.atoms == atom) & (basis.momenta == momentum))
            few[own if charge <= 2 else own[-2::-2]] = True
    return few
