"""Which reader each kind of file has, by its first bytes or its name."""

from __future__ import annotations

import contextlib
import importlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from optbench.datasets.file_record import FileRecord, ReadingState
from optbench.datasets.formats import behara, programs, qm1b
from optbench.datasets.formats.ase_db import MAGIC
from optbench.datasets.formats.text import opened
from optbench.errors import InputError, unreadable

# Each reader is named as "module.function" in `formats/`, and is imported when it is needed.
XYZ, TURBOMOLE, QM1B = "xyz.read", "turbomole.read", "qm1b.read"
SMILES_READERS = {
    **dict.fromkeys((".smi", ".smiles", ".ism"), "tables.read_smi"),
    **dict.fromkeys((".csv", ".tsv", ".tab"), "tables.read_table"),
}
READERS = SMILES_READERS | {
    ".db": "ase_db.read",
    **dict.fromkeys((".sdf", ".sd", ".mol", ".mdl"), "sdf.read"),
    **dict.fromkeys((".xyz", ".extxyz", ".exyz"), XYZ),
    **dict.fromkeys((".coord", ".tmol"), TURBOMOLE),
}
# A folder's files of these kinds are read only if it has none of the above: they are most often a
# receptor, or the same ligands again.
DOCKING_READERS = {
    **dict.fromkeys((".mol2", ".ml2"), "mol2.read"),
    **dict.fromkeys((".pdb", ".ent"), "pdb.read"),
}
# A folder's files of these kinds are read only if it has no other molecules at all.
PUBLISHED_SET_READERS = {
    ".json": "yammbs.read",
    ".npz": "vqm24.read",
    ".parquet": QM1B,
    **dict.fromkeys((".h5", ".hdf5"), "hdf5.read"),
}
KINDS = (
    "an ASE database (.db), .sdf, .mol, .mol2, .pdb, .xyz, .extxyz, coord, .smi, .csv or .tsv, an "
    "output of ORCA, Gaussian or Psi4, or a published set's .json, .h5, .npz or .parquet"
)
_PATH_SUFFIXES = (".allxyz", ".trj")
_OUTPUT_SUFFIXES = (".out", ".log", ".output", ".dat", ".g09", ".g16", "")
_MLIPAUDIT_KEY = re.compile(r'"(dft_energy_profile|conformer_coordinates)"\s*:')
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


def _beginning(path: Path) -> str:
    """Return the beginning of a file's text, or nothing if it is no readable text."""
    with contextlib.suppress(InputError):
        if path.is_file():
            with opened(path, ReadingState()) as file:
                return file.read(2**15)
    return ""


def outputs_among(files: Iterable[Path]) -> list[Path]:
    """Return the files that are outputs of ORCA, Gaussian or Psi4."""
    named = (each for each in files if suffix_of(each) in _OUTPUT_SUFFIXES)
    return [each for each in named if programs.program_of(_beginning(each))]


def paths_among(files: Iterable[Path]) -> list[Path]:
    """Return the scans and trajectories that ORCA and xtb write as XYZ under other names."""
    return [
        each
        for each in files
        if suffix_of(each) in _PATH_SUFFIXES
        or (suffix_of(each) == ".log" and _XYZ_START.match(_beginning(each)))
    ]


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
            f"{path} is a zip archive, a workbook or a checkpoint. Name an archive *.zip, and save "
            "a workbook as CSV."
        )
    if suffix == ".db" and head.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is a gzipped database. Unpack it first.")
    if behara.is_layout(path):
        return "behara.read"
    if suffix == ".json" and _MLIPAUDIT_KEY.search(_beginning(path)):
        return "mlipaudit.read"
    if head.startswith(b"\x89HDF"):
        return "hdf5.read"
    if reader := (READERS | DOCKING_READERS | PUBLISHED_SET_READERS).get(suffix):
        return reader
    if paths_among([path]):
        return XYZ
    if programs.program_of(_beginning(path)):
        return "outputs.read"
    if not suffix and _without_gz(path).suffix.lower() == ".txt":
        return READERS[".smi"]
    if suffix in (".out", ".log"):
        raise InputError(f"{path} is no output of ORCA, Gaussian or Psi4. A set is {KINDS}.")
    raise InputError(f"Cannot tell what {path} is from its extension. A set is {KINDS}.")
