"""Density fitting in the Coulomb metric: the integrals (μν|P), J and the nuclear attraction.

The density is fitted by Σ c_P P, where

    c = V⁻¹ d,    d_P = Σ D_μν (μν|P),    V_PQ = (P|Q)
    J_μν = Σ (μν|P) c_P,    E_J = d · c / 2
"""

from __future__ import annotations

import functools

import numpy as np
from pyscf import gto
from scipy.linalg import cho_solve, cholesky

from optbench.conformer import Floats
from optbench.engines.dft import coulomb_kernels, shells, simd
from optbench.engines.dft.ao_pairs import AoPairs
from optbench.engines.dft.aux_shells import AuxShells, aux_shells_of, point_charges
from optbench.engines.dft.core_potentials import atomic_numbers
from optbench.engines.dft.memory import needs_double_precision
from optbench.engines.dft.shell_pairs import ShellPairs
from optbench.engines.dft.shells import Mask, Shells
from optbench.engines.dft.workspace import Workspace
from optbench.levels.basis_sets import FittingSet


class DensityFitting:
    """The integrals (μν|P) of one geometry, (n_pairs, n_aux), and the Cholesky factor of V.

    Those of the auxiliary s functions are large and cancel, and in a diffuse auxiliary basis so do
    all. `doubles` holds these `double_columns` in float64. `integrals` has zeros in their place,
    and the rest in float32. Zeros pad both arrays to whole SIMD vectors. The model's exchange uses
    only the first `n_model_aux` columns.
    """

    def __init__(
        self, mol: gto.Mole, basis: FittingSet, pairs: AoPairs, workspace: Workspace
    ) -> None:
        self.pairs, self.workspace = pairs, workspace
        aux, self.aux_as_pairs, self.n_model_aux = _fitting_functions(tuple(mol.elements), basis)
        self.aux = aux.at(mol.atom_coords())
        self.nuclei = point_charges(mol.atom_coords(), -mol.atom_charges())
        #: L, with V = L Lᵀ
        self.metric_cholesky = cholesky(
            self.aux.matrix(self.aux_as_pairs).T, True, True, check_finite=False
        )
        all_double = needs_double_precision(basis, atomic_numbers(mol))
        s = self.double_columns = slice(0, len(aux)) if all_double else aux.s_columns
        self._n_doubles = s.stop - s.start
        shape = (pairs.count, simd.padded(len(aux), simd.F32_WIDTH))
        self.integrals = workspace.array("integrals", shape, np.float32)
        shape = (pairs.count, simd.padded(self._n_doubles, simd.F64_WIDTH))
        self.doubles = workspace.array("doubles", shape, np.float64)
        for rows, block in self.aux.integrals(pairs.shell_pairs):
            coulomb_kernels.put_rows(block, s.start, s.stop, rows, self.doubles)
            block[:, s] = 0
            coulomb_kernels.put_rows(block, 0, len(aux), rows, self.integrals)

    def aux_as_pairs_up_to(self, n_aux: int) -> list[ShellPairs]:
        """Return the first `n_aux` auxiliary functions as rows, for two-centre integrals."""
        return [pair_class for pair_class in self.aux_as_pairs if pair_class.rows.max() < n_aux]

    def nuclear_attraction(self) -> Floats:
        """Return the nuclear attraction matrix, (n_ao, n_ao).

        It is screened like J, because a pair that feels no repulsion must feel no attraction.
        """
        return self.pairs.unpacked(self.nuclei.matrix(self.pairs.shell_pairs).sum(axis=1))

    def fit(self, density: Floats) -> tuple[float, Floats]:
        """Return E_J and the fitting coefficients c, (n_aux,), of a density matrix."""
        packed, projections = self.pairs.packed(density), np.zeros(len(self.aux))
        coulomb_kernels.vector_times_matrix(packed, self.integrals, projections)
        projections[self.double_columns] = packed @ self.doubles[:, : self._n_doubles]
        fit_coeffs = cho_solve((self.metric_cholesky, True), projections, check_finite=False)
        return float(projections @ fit_coeffs) / 2, fit_coeffs

    def coulomb_matrix(self, fit_coeffs: Floats) -> Floats:
        """Return J, (n_ao, n_ao), from the fitting coefficients."""
        by_row = np.empty(self.pairs.count)
        coulomb_kernels.matrix_times_vector(self.integrals, fit_coeffs, by_row)
        by_row += self.doubles[:, : self._n_doubles] @ fit_coeffs[self.double_columns]
        return self.pairs.unpacked(by_row)

    def gradient(
        self, shell_pairs: list[ShellPairs], density: Floats, fit_coeffs: Floats, n_done: int
    ) -> Floats:
        """Return the gradient (n_atoms, 3) of the nuclear attraction and E_J at a fixed density.

        It omits the three-centre terms of the first `n_done` auxiliary functions, which
        `FittedExchange.gradient` includes. Both must get the same `shell_pairs`, as the attraction
        and the repulsion nearly cancel.
        """
        packed = self.pairs.packed(density)
        gradient = self.nuclei.density_gradient(shell_pairs, packed, np.ones(len(self.nuclei)))
        gradient -= self.aux.density_gradient(self.aux_as_pairs, fit_coeffs, fit_coeffs) / 2
        if n_done < len(fit_coeffs):
            rest = self.aux.subset(n_done, len(fit_coeffs))
            gradient += rest.density_gradient(shell_pairs, packed, fit_coeffs[n_done:])
        return gradient


@functools.lru_cache(maxsize=4)
def _fitting_functions(
    elements: tuple[str, ...], fitting: FittingSet
) -> tuple[AuxShells, list[ShellPairs], int]:
    """Return the auxiliary functions as columns and as rows, and how many the model uses."""
    atoms = [(symbol, (number, 0, 0)) for number, symbol in enumerate(elements)]
    element_shells = {symbol: fitting.shells(symbol) for symbol in elements}
    mol = gto.M(
        atom=atoms, basis=element_shells, spin=None, verbose=0, parse_arg=False, dump_input=False
    )
    basis = shells.shells_of(mol)
    in_model = _model_shells(basis, mol)
    return *aux_shells_of(basis, np.where(in_model, 0, 1)), int(
        np.diff(basis.ao_offsets)[in_model].sum()
    )


def _model_shells(basis: Shells, mol: gto.Mole) -> Mask:
    """Select the model's shells: s and p on H and He, and every second s, p and d on the rest."""
    in_model = np.zeros(len(basis.atoms), bool)
    for atom, charge in enumerate(mol.atom_charges()):
        for momentum in range(2 if charge <= 2 else 3):
            indices = np.flatnonzero((basis.atoms == atom) & (basis.momenta == momentum))
            in_model[indices if charge <= 2 else indices[-2::-2]] = True
    return in_model
