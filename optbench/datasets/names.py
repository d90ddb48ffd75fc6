"""The conformer id and molecule name of each record, and the numbering of duplicate ids."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from optbench.chem.bond_orders import canonical_graph, formula, graph_of
from optbench.chem.connectivity import connectivity
from optbench.conformer import Geometry
from optbench.datasets.file_record import FileRecord, ReadingState, whole
from optbench.errors import InputError, RecordError

_CONTROL = re.compile("\x1b\\[[0-9;]*m|[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Identity:
    """A record's conformer id and molecule name. A duplicate of a `fixed` id is an error."""

    id: str = ""
    molecule: str = ""
    fixed: bool = False


def identity_of(record: FileRecord) -> Identity:
    """Return "MOLECULE_CONFORMATIONID" in ∇²DFT's layout, or else the record's name."""
    if record.own_id:
        pass_over_title(record, record.title, record.own_id)
        return Identity(_cleaned(record.own_id), fixed=True)
    values = record.values
    for key in ("moses_id", "conformation_id"):
        if isinstance(values.get(key), float | list):
            values[key] = whole(values[key], key)
    stated = record.take("name")
    if stated is None and not record.title and "moses_id" not in values:
        stated = record.take("id", "title")
    name = _cleaned(record.title if stated is None else stated)
    pass_over_title(record, record.title, name)
    molecule = name or str(values.get("moses_id", ""))
    if molecule and "conformation_id" in values and "optbench_export" not in values:
        return Identity(f"{molecule}_{values['conformation_id']}", molecule, fixed=True)
    return Identity(molecule, molecule)


def pass_over_title(record: FileRecord, title: str, name: str) -> None:
    """Leave a title unread if the record goes by a name that does not contain it."""
    if title and (title := _cleaned(title)).lower().removesuffix(".xyz") not in name.lower():
        record.free_text = record.free_text or title


def _cleaned(name: object) -> str:
    """Return a name with single spaces, and without control characters."""
    return _CONTROL.sub("", " ".join(str(name).split()))


@dataclass(slots=True)
class _FirstUse:
    """The first record that used an id, and how many have used it since."""

    place: str
    start: Geometry | None
    kind: str  # its SMILES or formula
    count: int = 1
    protomers: dict[str, str] | None = None  # the name of each molecule, by its graph


@dataclass
class IdRegistry:
    """The ids that a pass over a set has met so far."""

    path: Path
    reading: ReadingState
    _seen: dict[str, _FirstUse] = field(default_factory=dict)

    def distinct(
        self,
        identity: Identity,
        record: FileRecord,
        start: Geometry | None = None,
        smiles: str | None = None,
    ) -> Identity:
        """Return the identity, numbered if an earlier conformer or protomer has its id."""
        start = None if identity.fixed else start
        kind = "" if start is None else smiles or formula(start.numbers)
        if (first := self._seen.get(identity.id)) is None:
            self._seen[identity.id] = _FirstUse(record.place, start, kind)
            return identity
        if "iteration" in record.values and identity.fixed:
            raise InputError(
                f"{self.path} has duplicate ids ({first.place} and {record.place}) and an "
                "`iteration` key: it holds trajectories. Give it as --trajectories, and the file "
                "of starts as --data."
            )
        if (
            start is None
            or first.start is None
            or (kind != first.kind and _protomer_key(start) != _protomer_key(first.start))
        ):
            raise RecordError(f"duplicate id, first used in {first.place}; rename or remove one")
        first.count += 1
        numbered, molecule = f"{identity.id}_{first.count}", identity.molecule
        if kind != first.kind:
            first.protomers = first.protomers or {graph_of(first.start): molecule}
            molecule = first.protomers.setdefault(graph_of(start), numbered)
        case = "conformers" if molecule == identity.molecule else "protomers"
        places = {"place": record.place, "first": first.place}
        self.reading.notice("ids-numbered", case=case, id=numbered, **places)
        return self.distinct(Identity(numbered, molecule, fixed=True), record)


def _protomer_key(start: Geometry) -> tuple[str, int]:
    """Return what protomers share: the heavy atoms' graph, and the hydrogens minus the charge."""
    heavy = start.numbers > 1
    bonded = connectivity(start)[np.ix_(heavy, heavy)]
    graph = canonical_graph(start.numbers[heavy], bonded)[0] if heavy.any() else ""
    return graph or formula(start.numbers[heavy]), int((~heavy).sum()) - start.charge
