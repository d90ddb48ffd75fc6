"""Numbering the conformers of a built set, and writing its two databases."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from optbench.build.layout import Energies, new_database, own_keys
from optbench.conformer import Conformer, Geometry, KeyValue
from optbench.geomopt.evaluations import PASSES, Evaluation, Termination
from optbench.geomopt.vibrations import SADDLE_WAVENUMBER

# An input that is itself a set has these, and they would describe the old references.
OUR_KEYS = {
    "moses_id", "conformation_id", "name", "smiles", "iteration", "retry", "saddle_point",
    "bonds_changed", "optimal_energy", "initial_energy", "multiplicity", "mapped_smiles",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Start:
    """A starting geometry, with the ids and keys that it will have in the set."""

    id: str  # as `run` will call it
    geometry: Geometry
    identity: Mapping[str, KeyValue]  # the keys that its frames have too
    keys: Mapping[str, KeyValue]  # the input's own
    #: Where its relaxation begins: at the start, or at its reference at another level.
    origin: Geometry


@dataclass(frozen=True, eq=False)
class Reference:
    """A start and the path to its minimum."""

    start: Start
    frames: Sequence[Evaluation]
    termination: Termination
    bonds_changed: bool


def is_saddle_point(termination: Termination) -> bool | None:
    """Return whether a reference is a saddle point, or None if no frequencies rule that out."""
    if termination.still_saddle:
        return True
    if termination.wavenumbers is None:
        return None
    return any(wavenumber < SADDLE_WAVENUMBER for wavenumber in termination.wavenumbers)


def identify(conformers: Sequence[Conformer], from_references: bool = False) -> list[Start]:
    """Give each conformer a `moses_id` and a `conformation_id`: its own, if all have good ones."""
    names = [conformer.molecule for conformer in conformers]
    molecules: list[Any] = [conformer.keys.get("moses_id") for conformer in conformers]
    numbers: list[Any] = [conformer.keys.get("conformation_id") for conformer in conformers]
    one_to_one = (
        len(set(names)) == len(set(molecules)) == len(set(zip(names, molecules, strict=True)))
    )
    if not (_all_ints(molecules) and one_to_one):
        places = {name: place for place, name in enumerate(dict.fromkeys(names), 1)}
        molecules = [places[name] for name in names]
    if not (_all_ints(numbers) and len(set(zip(names, numbers, strict=True))) == len(names)):
        counters: dict[str, Iterator[int]] = defaultdict(itertools.count)
        numbers = [next(counters[name]) for name in names]

    starts = []
    for conformer, name, molecule, number in zip(
        conformers, names, molecules, numbers, strict=True
    ):
        identity = {"moses_id": molecule, "conformation_id": number}
        if name != str(molecule):
            identity["name"] = name
        if conformer.smiles:
            identity["smiles"] = conformer.smiles
        keys = {key: value for key, value in own_keys(conformer).items() if key not in OUR_KEYS}
        if conformer.id not in (name, f"{name}_{number}"):
            keys["input_id"] = conformer.id
        start, known = conformer.start, conformer.optimal_positions
        origin = start.moved_to(known) if from_references and known is not None else start
        starts.append(Start(f"{name}_{number}", start, identity, keys, origin))
    return starts


def _all_ints(values: Sequence[object]) -> bool:
    return all(type(value) is int for value in values)


def basis_size(geometry: Geometry) -> int:
    """Return roughly the number of basis functions."""
    return sum(5 if z < 3 else 14 if z < 11 else 18 if z < 19 else 32 for z in geometry.numbers)


def trajectories_of(output: Path) -> Path:
    """Return the file for all the frames of a set."""
    return output.with_name(f"{output.stem}_trajectories{output.suffix}")


def write_set(
    output: Path, references: Iterable[Reference], energies: Energies, metadata: Mapping[str, Any]
) -> None:
    """Write the frames' database, and then the set's."""
    with (
        new_database(output, metadata) as starts,
        new_database(trajectories_of(output), metadata) as paths,
    ):
        for reference in references:
            start, frames = reference.start, reference.frames
            geometry = start.geometry
            for iteration, frame in enumerate(frames):
                keys = {**start.identity, "iteration": iteration}
                if frame.purpose in PASSES[1:]:
                    keys["retry"] = PASSES.index(frame.purpose)
                moved = geometry.moved_to(frame.positions)
                paths.add_labelled(moved, keys, energies, frame.energy, frame.forces)

            data: dict[str, Any] = {}
            data["optimal_energy"] = energies.stored(geometry.numbers, frames[-1].energy)
            data["optimal_positions"] = frames[-1].positions
            keys = {**start.keys, **start.identity}
            if reference.termination.passes > 1:
                keys["retry"] = reference.termination.passes - 1
            if reference.bonds_changed:
                keys["bonds_changed"] = True
            if (saddle := is_saddle_point(reference.termination)) is not None:
                keys["saddle_point"] = saddle
            if reference.termination.wavenumbers is not None:
                data["frequencies"] = np.array(reference.termination.wavenumbers)
            starts.add_labelled(
                geometry, keys, energies, frames[0].energy, frames[0].forces, **data
            )
