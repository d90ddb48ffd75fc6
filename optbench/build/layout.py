"""Writing ASE databases in the layout of ∇²DFT: Hartree and Å, with formation energies."""

from __future__ import annotations

import contextlib
import re
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.db import connect
from ase.db.core import check, reserved_keys

from optbench.conformer import Conformer, Floats, Geometry, Ints, KeyValue
from optbench.datasets.formats.ase_db import LAYOUT_VERSION
from optbench.errors import MachineError
from optbench.files import replacing
from optbench.levels import Level
from optbench.store.corrected_levels import LEVEL_REVISION
from optbench.units import HARTREE

EXPORT_MARK = "optbench_export"  # a key of every exported record; its value is the version


@dataclass(frozen=True)
class Energies:
    """How a file states energies: as formation energies if every element has a reference."""

    level: Level
    formation: bool

    @classmethod
    def of(cls, level: Level, geometries: Iterable[Geometry]) -> Energies:
        """Choose for a file that holds these geometries."""
        known = all(level.reference_energy(each.numbers) is not None for each in geometries)
        return cls(level, known and bool(level.atom_energies_hartree))

    def stored(self, numbers: Ints, total: float) -> list[float]:
        """Convert a total energy in eV to the file's value, a list of one number in Hartree."""
        reference = self.level.reference_energy(numbers) if self.formation else None
        return [float(total - (reference or 0.0)) / HARTREE]

    def labels(self, geometry: Geometry, total: float, forces: Floats | None) -> dict[str, Any]:
        """Return the `data` that every row has."""
        data = {
            "energy": self.stored(geometry.numbers, total),
            **({} if forces is None else {"forces": forces / HARTREE}),
            "charge": int(geometry.charge),
            "multiplicity": int(geometry.multiplicity),
        }
        return data | ({"mapped_smiles": geometry.mapped_smiles} if geometry.mapped_smiles else {})

    def metadata(self, engine: str, **provenance: Any) -> dict[str, Any]:
        """Return the metadata that ∇²DFT's files have, with ours under `optbench`."""
        ours = {
            "version": LAYOUT_VERSION,
            "level": self.level.name,
            "level_revision": LEVEL_REVISION,
            "engine": engine,
            "energies": "formation" if self.formation else "total",
        }
        metadata = {
            "_distance_unit": "Ang",
            "_property_unit_dict": {"energy": "Hartree", "forces": "Hartree/Ang"},
            "optbench": ours | provenance,
        }
        if self.formation:
            atoms = self.level.atom_energies_hartree
            metadata["atomrefs"] = {"energy": [atoms.get(z, 0.0) for z in range(max(atoms) + 1)]}
        return metadata


class DatabaseWriter:
    """An ASE database that is being written."""

    def __init__(self, database: Any) -> None:
        self._database = database

    def add(self, atoms: Atoms, keys: Mapping[str, KeyValue], data: Mapping[str, Any]) -> None:
        """Add a row. Text that ASE would take for a number cannot be a key, and goes in `data`."""
        accepted, refused = {}, {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of keys that are also formulas, such as "IC50"
            for name, value in keys.items():
                name = key_name(name)
                try:
                    check({name: value})
                    accepted[name] = value
                except ValueError:
                    refused[name] = value
            self._database.write(atoms, accepted, data=refused | dict(data))

    def add_labelled(
        self,
        geometry: Geometry,
        keys: Mapping[str, KeyValue],
        energies: Energies,
        energy: float,
        forces: Floats,
        **more: Any,
    ) -> None:
        """Add a geometry with its total energy in eV, its forces in eV/Å and any `more` data."""
        data = energies.labels(geometry, energy, forces) | more
        self.add(Atoms(geometry.numbers, geometry.positions), keys, data)


def own_keys(conformer: Conformer) -> dict[str, KeyValue]:
    """Return the keys that a conformer came with. If it came from an export, they are stale."""
    return {} if EXPORT_MARK in conformer.keys else dict(conformer.keys)


def key_name(name: str) -> str:
    """Return a name that ASE allows as a key, and does not take for one of its own."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", name)
    if name in reserved_keys or name == "external_tables" or not name or name[0].isdigit():
        return f"input_{name}"
    return name


@contextlib.contextmanager
def new_database(path: Path, metadata: Mapping[str, Any]) -> Iterator[DatabaseWriter]:
    """Write a database that appears whole or not at all."""
    with replacing(path) as draft:
        draft.touch()  # names the cause if the folder is protected
        try:
            with connect(draft.absolute(), type="db", use_lock_file=False) as database:
                database.metadata = dict(metadata)
                yield DatabaseWriter(database)
        except sqlite3.Error as error:
            raise MachineError(
                f"Cannot write {path}: {error}. Free some space, then run the same command again."
            ) from error
