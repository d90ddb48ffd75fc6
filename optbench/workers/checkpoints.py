"""A checkpoint travels to each Dask worker once, and is known there by its hash.

A pickled job names its checkpoints by hash. A worker that lacks one gives the job back with a
`Lacking`. The command then sends it the file, and submits the job again, so a worker that joins
late or replaces another is served like the first. A plug-in's file is code, and is never sent.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from optbench.engines.base import EngineSpec
from optbench.engines.registry import traits
from optbench.errors import unreadable
from optbench.files import sha256_of
from optbench.workers.sandbox import Job

_PART_BYTES = 32 * 2**20  # so that no large file is held in the scheduler's memory


class Lacking(NamedTuple):
    """A worker's answer to a job whose checkpoint it does not have."""

    worker: str  # its address
    sha256: str


class Part(NamedTuple):
    """A piece of a checkpoint on its way to a worker."""

    sha256: str
    draft: str  # a name for this transfer, as two commands may send the same file at once
    content: bytes  # empty at the end of the file


def is_checkpoint(spec: EngineSpec) -> bool:
    """Return whether a calculator's file holds weights, as opposed to code."""
    return spec.file is not None and not traits(spec.engine).outside_code


def dumps(job: Job) -> tuple[bytes, dict[str, Path]]:
    """Return a job pickled without the paths of its checkpoints, and those paths by hash."""
    paths, file = {}, io.BytesIO()

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> EngineSpec | None:
            if isinstance(value, EngineSpec) and value.file and is_checkpoint(value):
                paths[str(value.sha256)] = value.file
                return replace(value, file=None)
            return None

    Pickler(file).dump(job)
    return file.getvalue(), paths


def loads(pickled: bytes, folder: Path) -> tuple[Job, list[EngineSpec]]:
    """Unpickle a job with its checkpoints' paths in a worker's folder. Return their specs too."""
    specs = []

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, spec: Any) -> EngineSpec:
            specs.append(replace(spec, file=folder / spec.sha256))
            return specs[-1]

    return Unpickler(io.BytesIO(pickled)).load(), specs


def parts_of(path: Path, sha256: str, draft: str) -> Iterator[Part]:
    """Yield a checkpoint in parts, followed by an empty part that marks the end."""
    try:
        with path.open("rb") as file:
            while content := file.read(_PART_BYTES):
                yield Part(sha256, draft, content)
    except OSError as error:
        raise unreadable(path, error) from error
    yield Part(sha256, draft, b"")


def keep(part: Part, folder: Path) -> bool:
    """Add a part to a worker's folder. Return False if the finished file's hash is wrong."""
    folder.mkdir(exist_ok=True)
    draft = folder / f"{part.sha256}.{part.draft}"
    with draft.open("ab") as file:
        file.write(part.content)
    if part.content:
        return True
    if sha256_of(draft) != part.sha256:
        draft.unlink()
        return False
    draft.replace(folder / part.sha256)
    return True
