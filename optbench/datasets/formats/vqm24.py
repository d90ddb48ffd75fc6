"""VQM24's .npz archives of DFT minima: a column for each property, and a row for each conformer."""

from __future__ import annotations

import contextlib
import io
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optbench.chem import bond_orders
from optbench.chem.shape import Shape
from optbench.datasets.file_record import FileRecord, Header, ReadingState, vectors
from optbench.datasets.formats import npy
from optbench.datasets.formats.text import atomic_numbers, cell_text
from optbench.errors import InputError, RecordError, shown, unreadable

HEADER = Header(
    "wb97x-d3/cc-pvdz", energy_unit="hartree", length_unit="angstrom", formation=False, minima=True
)
_NEEDED, _OPTIONAL = ("atoms", "coordinates", "Etot"), ("compounds", "graphs")
_DAMAGE = (
    ValueError, TypeError, EOFError, OverflowError, RecursionError, RuntimeError, SyntaxError,
    MemoryError, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the rows. Only the columns that a conformer needs are unpacked."""
    with contextlib.ExitStack() as stack:
        with _errors(path, "its list of contents, which is at its end, is missing or wrong"):
            archive = stack.enter_context(zipfile.ZipFile(path))
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        _check_layout(path, names)
        reading.pass_over(path.name, *(n for n in names if n not in (*_NEEDED, *_OPTIONAL)))
        lengths, columns = {}, {}
        for name in (*_NEEDED, *(name for name in _OPTIONAL if name in names)):
            with _errors(path, f"`{name}`"):
                member: Any = stack.enter_context(archive.open(f"{name}.npy"))
                lengths[name], columns[name] = npy.column(io.BufferedReader(member))
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"`{name}` has {rows:,}" for name, rows in lengths.items())
            raise InputError(f"The columns of {path} differ in their rows: {sizes}. Copy it again.")
        seen: set[str] = set()
        for number in range(1, lengths["atoms"] + 1):
            row = {}
            for name, values in columns.items():
                with _errors(path, f"`{name}`, row {number}"):
                    row[name] = next(values)
            yield _record(row, number, seen, reading)


def _check_layout(path: Path, names: list[str]) -> None:
    if lacking := [f"`{name}`" for name in _NEEDED if name not in names]:
        raise InputError(
            f"{path} is not in VQM24's layout, the only one read from .npz: it has no "
            f"{' or '.join(lacking)}, only {', '.join(map(shown, names[:12])) or 'a name'}. "
            "Convert other data to extended XYZ."
        )
    if "std" in names and "Edisp" not in names:
        raise InputError(
            f"{path} has VQM24's diffusion Monte Carlo energies. Take a DFT_*.npz file."
        )


@contextlib.contextmanager
def _errors(path: Path, where: str) -> Iterator[None]:
    try:
        yield
    except npy.ForeignObject as error:
        raise InputError(
            f"{path}, {where}, holds a pickled {shown(error)}, which was not run. Only arrays, "
            "numbers and text are read: check where the file came from."
        ) from None
    except (*_DAMAGE, KeyError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({where}: {str(error)[:200]}). Copy it again."
        ) from error
    except OSError as error:
        raise unreadable(path, error) from error


def _record(row: dict[str, Any], number: int, seen: set[str], reading: ReadingState) -> FileRecord:
    record = FileRecord(f"row {number}", header=HEADER, values={"energy": row["Etot"]})
    name = cell_text(row.get("compounds"))
    record.own_id = name if name and name not in seen else f"{name or 'row'}_{number}"
    seen.add(record.own_id)
    try:
        record.numbers = atomic_numbers(row["atoms"], "atoms")
        record.positions = vectors(row["coordinates"], len(record.numbers), "coordinates")
    except RecordError as error:
        record.problem = str(error)
        return record
    if smiles := cell_text(row.get("graphs")):
        try:  # the graph is where the relaxation began
            bond_orders.match(smiles, Shape(record.numbers, record.positions))
            record.values["smiles"] = smiles
        except (RecordError, bond_orders.NoBondOrders) as error:
            reading.count("bonds-replaced", record, case="graphs", fault=str(error))
    return record
