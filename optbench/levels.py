"""The levels of theory that a set can be built and scored at."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from optbench.errors import InputError
from optbench.units import HARTREE


@dataclass(frozen=True)
class Level:
    """A level of theory, the engines that compute it, and its formation-energy references."""

    name: str
    engines: tuple[str, ...]  # the first needs nothing beyond pip
    atom_energies_hartree: Mapping[int, float] = field(default_factory=dict)  # by atomic number
    valence_only: bool = False  # its totals leave out the core electrons

    def reference_energy(self, numbers: Iterable[int]) -> float | None:
        """Return total minus formation energy in eV, or None if an element has no reference."""
        try:
            return HARTREE * sum(self.atom_energies_hartree[int(z)] for z in numbers)
        except KeyError:
            return None


# The per-element references of the ∇²DFT data set (Khrabrov et al. 2024, MIT licence).
_NABLA2DFT_ATOMS = {
    1: -0.5024932583661139,
    6: -37.79809934247253,
    7: -54.522414832380626,
    8: -74.97667809850873,
    9: -99.61446950401614,
    16: -397.9719278356063,
    17: -459.98864965660516,
    35: -2573.8571719614743,
}

DEFAULT_LEVEL = "wb97x-d/def2-svp"
LEVELS = {
    level.name: level
    for level in (
        Level(DEFAULT_LEVEL, ("pyscf", "psi4"), _NABLA2DFT_ATOMS),
        Level("wb97x-d3/cc-pvdz", ("pyscf", "psi4")),
        Level("b3lyp/sto-3g", ("pyscf", "psi4")),
        Level("gfn2-xtb", ("xtb",), valence_only=True),
    )
}
ORACLES = sorted({engine for level in LEVELS.values() for engine in level.engines})


def find_level(name: str) -> Level:
    """Return a level by name, in any case and with ω or w."""
    level = LEVELS.get(name.strip().lower().replace("ω", "w"))
    if level is None:
        raise InputError(f"Unknown level of theory {name!r}. Choose from: {', '.join(LEVELS)}.")
    return level
