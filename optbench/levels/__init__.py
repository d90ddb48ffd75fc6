"""The levels of theory that a set can be built and scored at."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from optbench.errors import InputError, shown
from optbench.levels.coverage import KRYPTON as KRYPTON
from optbench.levels.spelling import WithdrawnLevel, key_of
from optbench.units import HARTREE


@dataclass(frozen=True)
class Level:
    """A level of theory, the engines that compute it, and its formation-energy references."""

    name: str
    engines: tuple[str, ...]  # the first needs nothing beyond pip
    atom_energies_hartree: Mapping[int, float] = field(default_factory=dict)  # by atomic number
    valence_only: bool = False  # its totals leave out core electrons of elements up to krypton

    def reference_energy(self, numbers: Iterable[int]) -> float | None:
        """Return the total minus the formation energy in eV, or None if an element lacks one."""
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
UNSTATED = "level not stated"  # of reference energies that no oracle has to match
_WAVE_FUNCTION_METHOD = re.compile(
    r"ccsd|qcisd|cisd|caspt|nevpt|mp[2-4]|qmc|dmc|\bfci\b|\bcbs\b|\b[wg][1-4]\b", re.I
)
DFT_ENGINES = ("pyscf", "psi4")
_USUAL = (
    "wb97x-d3/cc-pvdz", "b3lyp/sto-3g", "b3lyp-d3bj/dzvp", "wb97m-d3bj/def2-tzvpp",
    "wb97m-d3bj/def2-tzvppd", "wb97m-v/def2-tzvpd", "wb97x/6-31g*",
)  # fmt: skip
#: The levels of the field's sets and models. These are known without loading PySCF.
LEVELS = {
    level.name: level
    for level in (
        Level(DEFAULT_LEVEL, DFT_ENGINES, _NABLA2DFT_ATOMS),
        *(Level(name, DFT_ENGINES) for name in _USUAL),
        Level("gfn2-xtb", ("xtb",), valence_only=True),
    )
}
ORACLES = sorted({engine for level in LEVELS.values() for engine in level.engines})


def is_reference_only(name: str) -> bool:
    """Return whether no engine computes a set's level, as with coupled cluster."""
    return name == UNSTATED or bool(_WAVE_FUNCTION_METHOD.search(name))


def is_computable(name: str) -> bool:
    """Return whether an oracle can compute a card's level. A name without a basis gives False."""
    return name in LEVELS or ("/" in name and not is_reference_only(name))


def find_level(name: str) -> Level:
    """Return a level by any spelling of its name."""
    if level := LEVELS.get(name.strip().lower().replace("ω", "w")):
        return level
    if key_of(name) in ("gfn2xtb", "gfn2"):
        return LEVELS["gfn2-xtb"]
    try:
        from optbench.levels.basis_sets import core_potential
        from optbench.levels.methods import method_of
    except ImportError as error:
        raise InputError(
            f"The level {shown(name)} cannot be looked up: {error}. Reinstall optbench."
        ) from error
    method = method_of(name)
    light_cores = bool(core_potential(method.basis, "Br") or core_potential(method.basis, "Cl"))
    return LEVELS.get(method.level) or Level(method.level, DFT_ENGINES, valence_only=light_cores)


def stored_level(name: str) -> Level:
    """Return the level that a stored file names, even if the level has been withdrawn."""
    try:
        return find_level(name)
    except WithdrawnLevel:
        return Level(name, DFT_ENGINES)
