"""Kohn-Sham DFT on PySCF, with a fast SCF of our own.

The modules, in the order of an SCF:

- Setup: `engine` builds the molecule from the `settings`, checks its `memory`, and picks `fast_scf`
  or else `stock_scf` (plain PySCF). Either returns a `solution`.
- Basis: `shells` holds it as arrays, `overlap` orthogonalizes it, and `core_potentials` adds those.
- Start: `guess` gives the atoms' or the last geometry's orbitals, and `first_state` occupies them.
- Integrals (μν|P): `ao_pairs` screens the pairs μν, `shell_pairs` expands them in Hermite
  Gaussians, `aux_shells` holds the P, and `coulomb_kernels` computes them.
- Coulomb and exchange: `density_fitting` gives J, `exchange_matrix` a cheap K, and `exchange` the
  exact exchange energy and its gradient. Both begin with a `half_transform`.
- The functional: `xc_quadrature` integrates it on an `xc_grid`, made of `grids` that are oriented
  by `frames` and weighted by `becke`. It uses `ao_values`, `xc_forms`, `xc_kernels` and `xc_table`.
  `vv10` adds nonlocal correlation.
- Iteration: `fock_model` converges a cheap Fock matrix, with the `model_operator`, by DIIS and an
  `orbital_hessian`. `fast_scf` corrects it with exact exchange and the `exact_functional`, and
  assembles the gradient.
- Last, `dispersion` adds D3, D4 or ωB97X-D's pair sum.

`simd`, `kernel_cache` and `workspace` support the compiled kernels and hold no chemistry.

Below `engine`, units are Hartree and Bohr. μ and ν index the n_ao atomic orbitals (AOs), P and Q
the n_aux auxiliary (fitting) functions, i and j the n_occ occupied orbitals, and a the n_virt
virtual ones. n_pairs counts the pairs μν that survive screening. C holds the occupied orbitals
(n_ao, n_occ) of one of the `spins`, D is the density matrix, S the overlap and F the Fock matrix.
"Exact" means with the full grid and all auxiliary functions, as opposed to the cheap model.

This file imports little, so that reading the engine's traits does not load PySCF.
"""

from __future__ import annotations

from optbench.chem.principal_axes import is_near_symmetric_top
from optbench.engines.base import Engine, EngineSpec, Hardware, Traits, from_pip
from optbench.levels import DEFAULT_LEVEL

TRAITS = Traits(
    from_pip("pyscf"),
    timeout=6 * 3600.0,
    expensive_forces=True,
    worth_caching=True,
    level=DEFAULT_LEVEL,
    error_kcal=0.1,
    had_wrong_forces=is_near_symmetric_top,  # see `frames.add_grid_rotation_term`
    hard_cases={
        "scf": {"second_order": True},
        "careful": {"second_order": True, "grid": [99, 590]},
    },
)


def create(spec: EngineSpec, hardware: Hardware) -> Engine:
    """Make the `pyscf` engine."""
    from optbench.engines.dft.engine import PyscfEngine

    return PyscfEngine(spec, hardware)
