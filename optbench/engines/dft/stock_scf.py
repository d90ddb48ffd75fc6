"""Stock PySCF's SCF on our grid, for open shells, for checking the fast SCF, and as a fallback."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import dft, gto

from optbench.engines.dft.frames import add_grid_rotation_term
from optbench.engines.dft.grids import Psi4Grids
from optbench.engines.dft.settings import MAX_CYCLES, Settings
from optbench.engines.dft.solution import NotConverged, Solution

_ENERGY_TOLERANCE = 1e-8


class _Vv10NumInt(dft.numint.NumInt):
    """Gives PySCF the VV10 parameters (b, C), which libxc knows only for its own functionals."""

    def __init__(self, parameters: tuple[float, float]) -> None:
        super().__init__()
        self._parameters = parameters

    def nlc_coeff(self, xc_code: str) -> Any:
        return ((self._parameters, 1),)


def solve(
    mol: gto.Mole,
    settings: Settings,
    log: list[str],
    *,
    forces: bool,
    previous: Solution | None,
    second_order: bool,
) -> Solution:
    """Run a restricted SCF for a closed shell and an unrestricted one otherwise."""
    method = settings.method
    solver = (dft.uks.UKS if mol.spin else dft.rks.RKS)(mol, xc=method.functional.libxc)
    solver.grids = Psi4Grids(mol, settings.grid)
    solver.nlc = False
    if vv10 := method.functional.vv10:
        solver.nlc, solver.nlcgrids = "vv10", Psi4Grids(mol, settings.grid.nonlocal_grid)
        solver._numint = _Vv10NumInt(vv10)
    solver.chkfile = None
    solver.conv_tol = _ENERGY_TOLERANCE
    solver.conv_tol_grad = 1e-4 if forces else 1e-3
    solver.max_cycle = settings.budget or MAX_CYCLES
    if method.fitting_basis:
        solver = solver.density_fit({s: method.fitting.shells(s) for s in mol.elements})
    if second_order:
        solver = solver.newton()

    def log_cycle(state: dict[str, Any]) -> None:
        log.append(f"  energy {state['e_tot']:.8f}, orbital gradient {state['norm_gorb']:.1e}")

    solver.callback = log_cycle
    energy = solver.kernel(dm0=None if previous is None else previous.density)
    if not solver.converged or not np.isfinite(energy):
        raise NotConverged(f"no convergence in {solver.max_cycle} iterations")
    if second_order:
        solver = solver.undo_soscf()
    gradient = None
    if forces:
        gradient = add_grid_rotation_term(mol, solver.Gradients().set(grid_response=True).kernel())
    return Solution(float(energy), gradient, mol.atom_coords(), np.asarray(solver.make_rdm1()))
