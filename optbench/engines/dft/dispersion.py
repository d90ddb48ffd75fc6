"""Dispersion corrections that depend only on the geometry, in Hartree and Bohr."""

from __future__ import annotations

import importlib
from importlib.metadata import version

import numpy as np

from optbench.conformer import Floats, Geometry, Ints
from optbench.levels.functionals import Functional, damping_parameters
from optbench.levels.libraries import DISPERSION_LIBRARIES
from optbench.units import BOHR, HARTREE, KJ_PER_MOL

# Grimme, J. Comput. Chem. 27, 1787 (2006), by atomic number up to xenon: J nm⁶/mol, and Å.
C6 = np.array([
    np.nan, 0.14, 0.08,
    1.61, 1.61, 3.13, 1.75, 1.23, 0.70, 0.75, 0.63,
    5.71, 5.71, 10.79, 9.23, 7.84, 5.57, 5.07, 4.61,
    *[10.80] * 12, 16.99, 17.10, 16.37, 12.64, 12.47, 12.01,
    *[24.67] * 12, 37.32, 38.71, 38.44, 31.74, 31.50, 29.99,
])  # fmt: skip
RADII = np.array([
    1.0, 1.001, 1.012,
    0.825, 1.408, 1.485, 1.452, 1.397, 1.342, 1.287, 1.243,
    1.144, 1.364, 1.639, 1.716, 1.705, 1.683, 1.639, 1.595,
    1.485, 1.474, *[1.562] * 10, 1.650, 1.727, 1.760, 1.771, 1.749, 1.727,
    1.628, 1.606, *[1.639] * 10, 1.672, 1.804, 1.881, 1.892, 1.892, 1.881,
])  # fmt: skip
_C6_UNIT = KJ_PER_MOL / 1000 / HARTREE * (10 / BOHR) ** 6


def dispersion(functional: Functional, geometry: Geometry) -> tuple[float, Floats]:
    """Return a functional's dispersion energy and its gradient (n_atoms, 3), or zeros if none."""
    numbers, positions, kind = geometry.numbers, geometry.positions / BOHR, functional.dispersion
    if kind is None:
        return 0.0, np.zeros_like(positions)
    if kind == "chg":
        return _chai_head_gordon(numbers, positions)
    library = importlib.import_module(f"{DISPERSION_LIBRARIES[kind]}.interface")
    charge = {"charge": geometry.charge} if kind == "d4" else {}
    model = library.DispersionModel(numbers, positions, **charge)
    result = model.get_dispersion(damping_parameters(kind, functional.damping), grad=True)
    return float(result["energy"]), result["gradient"]


def library_version(functional: Functional) -> dict[str, str]:
    """Return the version of the library that gives a functional's correction, if one does."""
    library = DISPERSION_LIBRARIES.get(functional.dispersion or "")
    return {library: version(library)} if library else {}


def _chai_head_gordon(numbers: Ints, positions: Floats) -> tuple[float, Floats]:
    """Return the energy and gradient of Chai and Head-Gordon's correction for ωB97X-D.

    E = -Σ_{A<B} √(C6_A C6_B) / r⁶ / (1 + 6 ((R_A + R_B) / r)¹²)
    """
    offsets = positions[:, None] - positions
    r = np.linalg.norm(offsets, axis=2)
    np.fill_diagonal(r, np.inf)
    c6 = _C6_UNIT * np.sqrt(np.outer(C6[numbers], C6[numbers]))
    damping = 6 * (np.add.outer(RADII[numbers], RADII[numbers]) / BOHR / r) ** 12
    pair_energies = -c6 / r**6 / (1 + damping)
    de_dr_over_r = pair_energies * (12 * damping / (1 + damping) - 6) / r**2
    return float(pair_energies.sum() / 2), np.einsum("ab,abx->ax", de_dr_over_r, offsets)
