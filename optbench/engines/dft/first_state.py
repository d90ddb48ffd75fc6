"""Starting the SCF from separate atoms, and choosing the electronic state of an open shell.

An SCF stays in the state that its first orbitals occupy. In a radical, levels of the guess that
nearly coincide give different states, such as σ and π, and small errors decide between them. So
each such occupation is converged on the model, and the one with the lowest energy goes on.
"""

from __future__ import annotations

import itertools

import numpy as np

from optbench.conformer import Floats
from optbench.engines.dft.fock_model import FockModel
from optbench.engines.dft.solution import NotConverged

_NEAR_LEVELS = 0.04  # Hartree
_MAX_ALTERNATIVES = 3
_TOLERANCE = 1e-2  # of the orbital gradient, at which states are compared
_ALTERNATIVE_CYCLES = 15
_CLEARLY_LOWER = 3e-4  # Hartree: a smaller gain may be the model's error, or the same state again


def start_from_atoms(model: FockModel, atomic_orbitals: Floats, log: list[str]) -> None:
    """Start a model in the lowest state that it finds from the atoms' density 2 C Cᵀ."""
    levels, orbitals = model.eigenvectors(model.guess_fock(atomic_orbitals))
    model.start([orbitals[:, :n] for n in model.n_occ])
    # A geometry with broken bonds has no iterations to spare.
    if len(model.n_occ) == 1 or model.cycles_left is not None:
        return
    alternatives = _other_occupations(levels, model.n_occ)
    if not alternatives:
        return
    lowest, history = _converged_energy(model, None), model.history
    log.append(f"  model energy of the first state {lowest:.5f}")
    for occupied in alternatives:
        model.start([orbitals[:, columns] for columns in occupied])
        energy = _converged_energy(model, _ALTERNATIVE_CYCLES)
        log.append(f"  model energy of another state {energy:.5f}")
        if energy < lowest - _CLEARLY_LOWER:
            lowest, history = energy, model.history
    if model.history is not history:
        model.start(history[-1].orbitals)


def _converged_energy(model: FockModel, max_cycles: int | None) -> float:
    try:
        model.converge(_TOLERANCE, max_cycles)
    except NotConverged:
        return np.inf
    return model.latest.model_energy + model.residual_energy()


def _other_occupations(levels: Floats, n_occ: tuple[int, ...]) -> list[list[list[int]]]:
    """Return each spin's occupied orbitals after one electron moves to a level that is near."""
    moves = sorted(
        (levels[a] - levels[i], spin, i, a)
        for spin, n in enumerate(n_occ)
        for i, a in itertools.product(range(n), range(n, min(n + _MAX_ALTERNATIVES, len(levels))))
        if levels[a] - levels[i] < _NEAR_LEVELS
    )
    return [
        [[a if (own, k) == (spin, i) else k for k in range(n)] for own, n in enumerate(n_occ)]
        for _, spin, i, a in moves[:_MAX_ALTERNATIVES]
    ]
