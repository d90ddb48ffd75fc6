"""Which reader each kind of file has, by its first bytes or its name."""

from __future__ import annotations

import importlib
import re
from collections.abc import Iterator
from pathlib import Path

from optbench.datasets.file_record import FileRecord, ReadingState
from optbench.datasets.formats import behara, qm1b
from optbench.datasets.formats.ase_db import MAGIC
from optbench.datasets.formats.text import opened
from optbench.errors import InputError, unreadable

READERS = {
    ".db": "ase_db.read",
    **dict.fromkeys((".sdf", ".sd", ".mol", ".mdl"), "sdf.read"),
    **dict.fromkeys((".xyz", ".extxyz", ".exyz"), "xyz.read"),
    **dict.fromkeys((".coord", ".tmol"), "turbomole.read"),
    **dict.fromkeys((".smi", ".smiles", ".ism"), "tables.read_smi"),
    **dict.fromkeys((".csv", ".tsv", ".tab"), "tables.read_table"),
}
# A folder's files of these kinds are read only if it has none of the above: they are most often a
# receptor, or the same ligands again.
DOCKING_READERS = {
    **dict.fromkeys((".mol2", ".ml2"), "mol2.read"),
    **dict.fromkeys((".pdb", ".ent"), "pdb.read"),
}
# And these only if it has none of those: they are most often the steps to a structure.
PATH_READERS = dict.fromkeys((".allxyz", ".trj"), "xyz.read")
# And these only if it has none of those, as they are most often something else.
PUBLISHED_SET_READERS = {".json": "yammbs.read", ".npz": "vqm24.read", ".parquet": "qm1b.read"}
KINDS = (
    "an ASE database (.db), .sdf, .mol, .mol2, .pdb, .xyz, .extxyz, coord, .smi, .csv or .tsv, or "
    "yammbs's .json, VQM24's .npz or QM1B's .parquet"
)
_XYZ_START = re.compile(r"[\s\ufeff]*+[0-9]+ *\n.*\n *\w+([ \t]+[-+.0-9eE]+){3}")


def _without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def stem(path: Path) -> str:
    """Return a file's name without its extensions."""
    return _without_gz(path).stem.removesuffix(".tar").encode(errors="replace").decode()


def suffix_of(path: Path) -> str:
    path = _without_gz(path)
    if path.suffix.lower() == ".txt":  # Notepad adds it
        path = path.with_suffix("")
    return ".coord" if path.name == "coord" else path.suffix.lower()


def records_in(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the records of one file, which must have some."""
    module, function = reader_of(path).split(".")
    read = getattr(importlib.import_module(f"optbench.datasets.formats.{module}"), function)
    record = None
    for record in read(path, reading):
        reading.records += 1
        yield record
    if record is None:
        raise InputError(f"{path} is empty: it holds no molecules.")


def _is_parquet(head: bytes) -> bool:
    return head.startswith(qm1b.MAGIC + b"\x15")  # as a first page's header does


def _begins_as_xyz(path: Path) -> bool:
    with opened(path, ReadingState()) as file:
        return _XYZ_START.match(file.read(4096)) is not None


def reader_of(path: Path) -> str:
    """Return a file's reader as "module.function", by its first bytes or else its extension."""
    try:
        if path.is_dir():
            return "folders.read"
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file. Save the data to one.")
        with path.open("rb") as file:
            head = file.read(len(MAGIC))
    except OSError as error:
        raise unreadable(path, error) from error
    suffix = ".db" if head == MAGIC else ".parquet" if _is_parquet(head) else suffix_of(path)
    if not head:
        raise InputError(f"{path} is empty: it holds no molecules.")
    if suffix != ".npz" and head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path} is a zip archive, a workbook or a checkpoint. Unpack an archive, and save a "
            "workbook as CSV."
        )
    if suffix == ".db" and head.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is a gzipped database. Unpack it first.")
    if behara.is_layout(path):
        return "behara.read"
    if not suffix and _without_gz(path).suffix.lower() == ".txt":
        suffix = ".smi"
    if suffix == ".log" and _begins_as_xyz(path):  # xtb's xtbscan.log and xtbopt.log
        return "xyz.read"
    known = READERS | DOCKING_READERS | PATH_READERS | PUBLISHED_SET_READERS
    if (reader := known.get(suffix)) is None:
        raise InputError(f"Cannot tell what {path} is from its extension. A set is {KINDS}.")
    return reader
