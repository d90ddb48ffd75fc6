"""A set of minima: each geometry is its own reference, and molecules go by their structure."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from optbench.chem.matching import molecule_numbers
from optbench.conformer import Conformer
from optbench.datasets.entry import Reading
from optbench.units import KCAL_PER_MOL

_SAME_ENERGY = 0.05 * KCAL_PER_MOL


def as_minima(conformers: Sequence[Conformer], reading: Reading) -> list[Conformer]:
    """Return the conformers as minima. A molecule is called what its first conformer calls it."""
    names: list[str] = []
    taken: Counter[str] = Counter()
    minima = []
    for conformer, number in zip(
        conformers, molecule_numbers(each.start for each in conformers), strict=True
    ):
        if number == len(names):
            name = conformer.molecule
            while taken[name]:
                taken[conformer.molecule] += 1
                name = f"{conformer.molecule} ({taken[conformer.molecule]})"
            taken[name] += 1
            names.append(name)
        _doubt(conformer, reading)
        minima.append(
            replace(
                conformer,
                molecule=names[number],
                optimal_energy=conformer.energy,
                optimal_positions=conformer.start.positions,
                is_minimum=True,
            )
        )
    return minima


def _doubt(conformer: Conformer, reading: Reading) -> None:
    energy, lowest = conformer.energy, conformer.optimal_energy
    if energy is not None and lowest is not None and energy - lowest > _SAME_ENERGY:
        reading.note(
            "not minima",
            f"--minima passes over the set's own references, by which {conformer.id} is "
            f"{(energy - lowest) / KCAL_PER_MOL:.1f} kcal/mol above its minimum. If the set holds "
            "starts, drop --minima.",
        )
