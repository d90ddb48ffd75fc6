"""What stored results belong to, and how two jobs differ.

A job is a calculator, a protocol and a set. Hashes tell most jobs apart. They cannot see into
outside code, nor how a file was read, so a job also keeps *evidence* and its own conformers.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optbench.conformer import Conformer, Floats
from optbench.store.schema import Body, pack, unpack
from optbench.workers.parts import changed

_SAME = 1e-6  # Å or eV; embedding rounds differently on another processor
_FINGERPRINTS = "witnesses"  # their key in a stored job
_ENERGIES = "energy_fingerprints"  # the key of the energy fingerprints, in a job that has any
_SAME_ON_WATER = 1e-4  # eV/Å


@dataclass
class Evidence:
    """The files and packages that a calculator is made of, and its force fingerprints."""

    parts: dict[str, list[str]] = field(default_factory=dict)
    # By conformer, its packed forces (None: it failed) and their tolerance. "" is the optimizer's.
    fingerprints: dict[str, tuple[str | None, float]] = field(default_factory=dict)
    # The same for its energies, where its forces do not identify all that a task scores.
    energies: dict[str, tuple[str | None, float]] = field(default_factory=dict)

    def add_energies(self, id: str, values: Floats, tolerance: float) -> None:
        """Note the energies near one conformer, and how far they may differ in one calculator."""
        self.energies[id] = pack(values), tolerance

    def add_fingerprint(self, id: str, values: Floats | None, tolerance: float) -> None:
        """Note the forces on one conformer, and how far they may differ in the same calculator."""
        self.fingerprints[id] = pack(values), tolerance

    def as_stored(self) -> Body:
        """Return the evidence as a job stores it."""
        energies = {_ENERGIES: dict(self.energies)} if self.energies else {}
        return {"parts": dict(self.parts), _FINGERPRINTS: dict(self.fingerprints), **energies}


def job_difference(one: Body, other: Body) -> str | None:
    """Name something that keeps two jobs' results apart, other than their conformers."""
    if _hash(one) != _hash(other):
        return "the calculator's weights, file or settings"
    if one["setting"] != other["setting"] or one["data"]["engine"] != other["data"]["engine"]:
        return "the set or the protocol"
    first, second = one.get("evidence"), other.get("evidence")
    if first is None and second is None:  # both of store version 1
        same = None in (one["witness"], other["witness"]) or np.allclose(
            one["witness"], other["witness"], rtol=0, atol=_SAME_ON_WATER
        )
        return None if same else "the calculator's forces"
    if first is None or second is None:
        outside = one.get("outside_code") or other.get("outside_code")
        return "what is known of the code (optbench 0.1 stored too little)" if outside else None
    if part := changed(first["parts"], second["parts"]):
        return part
    if (id := _differing(first[_FINGERPRINTS], second[_FINGERPRINTS])) is not None:
        return f"the calculator's forces on {id}" if id else "the optimizer's steps"
    if (id := _differing(first.get(_ENERGIES, {}), second.get(_ENERGIES, {}))) is not None:
        return f"the calculator's energy of {id}"
    if (_ENERGIES in first or _ENERGIES in second) and not (_has_any(first) and _has_any(second)):
        return "what is known of its energies (optbench 0.5 and earlier compared only forces)"
    return None


def _has_any(evidence: Body) -> bool:
    """Return whether a job has energies, or forces other than zero, to identify its calculator."""
    forces = (text for id, (text, _) in evidence[_FINGERPRINTS].items() if id and text)
    return _ENERGIES in evidence or any(unpack(text, -1).any() for text in forces)


def _differing(ours: Body, theirs: Body) -> str | None:
    """Return the id of a fingerprint that two jobs both have, and that differs between them."""
    for id in sorted(ours.keys() & theirs.keys()):
        (old, tolerance), (new, other_tolerance) = ours[id], theirs[id]
        values = [None if text is None else unpack(text, -1) for text in (old, new)]
        if not _close(values[0], values[1], max(tolerance, other_tolerance)):
            return str(id)
    return None


def _hash(job: Body) -> str:
    return str(job.get("hash") or job["calculator"]["fingerprint"])


def set_difference(stored: Mapping[str, Conformer], given: Iterable[Conformer]) -> str | None:
    """Name a conformer that has a stored one's id, but another start or other references."""
    for new in given:
        old = stored.get(new.id)
        if old is not None and not _same_conformer(old, new):
            return f"the molecule, start, dihedral or references of {new.id}"
    return None


def _same_conformer(old: Conformer, new: Conformer) -> bool:
    first, second = old.start, new.start
    return (
        first.species[:3] == second.species[:3]
        and _close(first.positions, second.positions, _SAME)
        and _same_bonds(first.mapped_smiles, second.mapped_smiles)
        and _same_dihedrals(old, new)
        # Earlier releases read no forces from some formats, and their runs must resume.
        and (old.forces is None or _close(old.forces, new.forces, _SAME))
        and all(
            _close(getattr(old, name), getattr(new, name), _SAME)
            for name in ("energy", "optimal_energy", "optimal_positions")
        )
    )


def _same_dihedrals(old: Conformer, new: Conformer) -> bool:
    """Return false for frames of scans that would be held at different dihedrals."""
    if not all("scan" in each.keys and "bond" in each.keys for each in (old, new)):
        return True
    return old.keys.get("dihedral") == new.keys.get("dihedral")


def _close(first: Any, second: Any, tolerance: float) -> bool:
    if first is None or second is None:
        return first is second
    return np.shape(first) == np.shape(second) and bool(np.max(abs(first - second)) <= tolerance)


def _same_bonds(first: str | None, second: str | None) -> bool:
    if first == second or first is None or second is None:
        return first == second
    from rdkit import Chem

    return bool(Chem.CanonSmiles(first, useChiral=0) == Chem.CanonSmiles(second, useChiral=0))
