"""QM1B's Parquet files, streamed: conformers from ETKDG, with an energy each."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.datasets.file_record import FileRecord, Header, ReadingState
from optbench.datasets.formats.text import atomic_numbers
from optbench.errors import InputError, RecordError, shown, unreadable

MAGIC = b"PAR1"
HEADER = Header("b3lyp/sto-3g", energy_unit="ev", length_unit="bohr", formation=False, minima=False)
_COLUMNS = ("smile", "z", "pos", "energy")
_BATCH_ROWS, _BUFFER_BYTES = 256, 2**18


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the rows, having read no more of the file than the pages that they are in."""
    _footer(path)
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError as error:
        raise InputError(
            f"{path} is a Parquet file, which needs the extra `parquet`. Run `pip install pyarrow`."
        ) from error
    try:
        with parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
            names = file.schema_arrow.names
            if lacking := [f"`{name}`" for name in _COLUMNS if name not in names]:
                raise InputError(
                    f"{path} is not in QM1B's layout, the only one read from Parquet: it has no "
                    f"column {' or '.join(lacking)}, only {', '.join(map(shown, names[:12]))}. "
                    "Convert other data to CSV or extended XYZ."
                )
            reading.pass_over(path.name, *(name for name in names if name not in _COLUMNS))
            header, number = replace(HEADER, rows=file.metadata.num_rows), 0
            for batch in file.iter_batches(_BATCH_ROWS, columns=_COLUMNS, use_threads=False):
                for row in batch.to_pylist():
                    number += 1
                    record = FileRecord(
                        f"row {number}", header=header, own_id=f"{path.stem}_{number}"
                    )
                    yield _filled(record, row)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Copy it again.") from error


def fingerprint(path: Path) -> str:
    """Return a hash of the footer, which has the sizes and ranges of all the file's parts."""
    return hashlib.sha256(_footer(path)).hexdigest()


def _footer(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise InputError(f"{path} is not a Parquet file: it does not begin as they do.")
            file.seek(max(0, size - 8))
            length = int.from_bytes(file.read(4), "little")
            if file.read() != MAGIC or length > size - 12:
                raise InputError(
                    f"{path} is truncated: it ends after {size:,} bytes. Copy it again."
                )
            file.seek(size - 8 - length)
            return file.read()
    except OSError as error:
        raise unreadable(path, error) from error


def _filled(record: FileRecord, row: dict[str, Any]) -> FileRecord:
    with record.parsing():
        if empty := [name for name in _COLUMNS if row[name] is None]:
            raise RecordError(f"its `{empty[0]}` is empty")
        record.numbers, record.positions = atomic_numbers(row["z"], "z"), row["pos"]
        record.values = {"smiles": row["smile"], "energy": row["energy"]}
    return record
