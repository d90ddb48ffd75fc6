"""Geometries with their scores, written as SDF, extended XYZ, or ASE's database or trajectory."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import Trajectory, extxyz
from rdkit import Chem

from optbench.build.layout import EXPORT_MARK, Energies, key_name, new_database
from optbench.chem.molecule import placed, skeleton, to_atoms, to_mol
from optbench.conformer import Geometry, KeyValue, SetInfo
from optbench.datasets.formats.ase_db import our_metadata
from optbench.errors import InputError
from optbench.escaping import plain
from optbench.files import replacing
from optbench.levels import Level

EXPORT_VERSION = 1


@dataclass(frozen=True, eq=False)
class ExportRecord:
    """One geometry of an export."""

    title: str
    geometry: Geometry
    keys: Mapping[str, KeyValue]
    energy: float | None = None  # the calculator's own, in eV, along a path


def check_target(path: Path) -> None:
    """Refuse a kind of file that cannot be written, and a file that is not an earlier export."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot tell a format from {path}. End it in {', '.join(_WRITERS)}.")
    try:
        with path.open("rb") as file:
            head = file.read(2**20)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another.") from error
    ours = (
        "export" in our_metadata(path)
        if head.startswith(b"SQLite")
        else EXPORT_MARK.encode() in head
    )
    if head and not ours:
        raise InputError(
            f"{path} exists and is not an earlier export. It was not changed. Choose another "
            "--output, or remove the file."
        )


def write_records(path: Path, records: Iterable[ExportRecord]) -> None:
    """Write a file, whole or not at all, in the format that its suffix names."""
    _WRITERS[path.suffix.lower()](path, records)


def write_minima(path: Path, records: Iterable[ExportRecord], data: SetInfo) -> None:
    """Write references as an ASE database that is itself a set, with their energies and level."""
    metadata = Energies(Level(data.level, ()), formation=False).metadata(
        str(data.engine), export=EXPORT_VERSION
    )
    for key, is_known in (("level", not data.level_assumed), ("engine", data.engine)):
        if not is_known:
            del metadata["optbench"][key]
    with new_database(path, metadata) as rows:
        for record in records:
            energy = record.keys.get("oracle_energy_hartree")
            labels = {} if energy is None else {"energy": [energy]}
            rows.add(_atoms(record), _keys(record), _state(record.geometry) | labels)


def _keys(record: ExportRecord) -> dict[str, KeyValue]:
    keys = {key_name(name): value for name, value in record.keys.items()}
    return keys | {"name": record.title, EXPORT_MARK: EXPORT_VERSION}


def _state(geometry: Geometry) -> dict[str, KeyValue]:
    state: dict[str, KeyValue] = {
        "charge": int(geometry.charge),
        "multiplicity": int(geometry.multiplicity),
    }
    return state | ({"mapped_smiles": geometry.mapped_smiles} if geometry.mapped_smiles else {})


def _atoms(record: ExportRecord) -> Atoms:
    atoms = to_atoms(record.geometry)
    atoms.info = _keys(record) | _state(record.geometry) | atoms.info
    if record.energy is not None:
        atoms.calc = SinglePointCalculator(atoms, energy=record.energy)
    return atoms


def _write_sdf(path: Path, records: Iterable[ExportRecord]) -> None:
    def line(value: KeyValue) -> str:
        return re.sub(r"^(?=\$\$\$\$|>|M  END)", " ", plain(str(value)))

    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        for record in records:
            geometry = record.geometry
            mol = to_mol(geometry) or placed(
                skeleton(geometry.numbers.tolist(), ()), geometry.positions
            )
            mol.SetProp("_Name", line(record.title))
            file.write(Chem.MolToMolBlock(mol))
            keys = _keys(record) | _state(record.geometry)
            keys.pop("mapped_smiles", None)  # the bond block says the same
            if record.energy is not None:
                keys["calc_energy_ev"] = record.energy
            file.writelines(f">  <{name}>\n{line(value)}\n\n" for name, value in keys.items())
            file.write("$$$$\n")


def _xyz_text(text: str) -> str:
    """Return what ASE reads back as this text. It takes 12_0 for a number, and drops a \\."""
    if text.isascii() and text.isprintable() and not text.startswith("_JSON"):
        with contextlib.suppress(ValueError, OverflowError):
            read = extxyz.key_val_str_to_dict(extxyz.key_val_dict_to_str({"text": text, "end": 1}))
            if isinstance(read.get("text"), str) and read == {"text": text, "end": 1}:
                return text
    quoted = json.dumps(text)[1:-1].replace("\\\\", r"\u005c").replace('\\"', r"\u0022")
    return '_JSON "{}"'.format(quoted.replace("\\", "\\\\"))


def _write_xyz(path: Path, records: Iterable[ExportRecord]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        for atoms in map(_atoms, records):
            atoms.info = {
                k: _xyz_text(v) if isinstance(v, str) else v for k, v in atoms.info.items()
            }
            extxyz.write_extxyz(file, [atoms])


def _write_trajectory(path: Path, records: Iterable[ExportRecord]) -> None:
    with replacing(path) as draft, Trajectory(draft, "w") as file:
        for record in records:
            file.write(_atoms(record))


def _write_database(path: Path, records: Iterable[ExportRecord]) -> None:
    with new_database(path, {"optbench": {"version": 1, "export": EXPORT_VERSION}}) as rows:
        for record in records:
            rows.add(_atoms(record), _keys(record), _state(record.geometry))


_WRITERS: dict[str, Callable[[Path, Iterable[ExportRecord]], None]] = {
    ".sdf": _write_sdf,
    ".xyz": _write_xyz,
    ".extxyz": _write_xyz,
    ".db": _write_database,
    ".traj": _write_trajectory,
}
