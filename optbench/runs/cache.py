"""Oracle results on disk, shared by all runs.

An entry is a small file that appears whole by a rename, so concurrent runs need no lock, on a
network file system either. An entry that fails its checksum is a miss, and is written anew.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import FORCE_REVISION, EngineSpec, Failure, Result
from optbench.engines.registry import traits
from optbench.errors import InputError
from optbench.files import cache_folder, digest, replacing
from optbench.geomopt.evaluations import Evaluation
from optbench.notices import notice
from optbench.progress import tell
from optbench.store.corrected_levels import revision_marks
from optbench.store.schema import decode, encode
from optbench.version import VERSION

CACHE_VERSION = 1


class OracleCache:
    """Answers by geometry, charge, spin, level and engine, and by its release if that matters."""

    def __init__(self, oracle: EngineSpec, *, enabled: bool = True) -> None:
        self._oracle = oracle
        self._folder = cache_folder() / "oracle" / f"v{CACHE_VERSION}"
        self._readable = self._writable = enabled and traits(oracle.engine).worth_caching
        self._unproven = bool(oracle.parts)  # whether to look out for entries that name no release

    def get(
        self, geometry: Geometry, *, forces: bool = False, changed_from: Geometry | None = None
    ) -> Result | Failure | None:
        """Return the stored answer, or None. `changed_from` is a start that has other bonds."""
        if not self._readable:
            return None
        key = self._answer_key(geometry, changed_from)
        if self._unproven and not self._path(key).exists():
            self._unproven = not self._path(self._key(geometry, by_release=False)).exists()
            if not self._unproven:
                tell(notice("cache-outdated", engine=self._oracle.engine))
        if (entry := self._read(key)) is None:
            return None
        if "failure" in entry:  # another release may converge where this one did not
            return Failure(entry["failure"]) if entry["optbench"] == VERSION else None
        notes = tuple(entry.get("notes", ()))
        if entry["forces"] is None or self._has_outdated_forces(entry, geometry):
            return None if forces else Result(entry["energy"], notes=notes)
        return Result(entry["energy"], np.array(entry["forces"]), notes)

    def put(
        self, geometry: Geometry, answer: Result | Failure, changed_from: Geometry | None = None
    ) -> None:
        """Store an answer. A cache that cannot be written costs a warning, never the run."""
        if isinstance(answer, Failure):
            entry: dict[str, Any] = {"failure": answer.reason}
        else:
            forces = None if answer.forces is None else answer.forces.tolist()
            entry = {"energy": float(answer.energy), "forces": forces, "notes": list(answer.notes)}
            entry["force_revision"] = FORCE_REVISION
        self._write(self._answer_key(geometry, changed_from), entry)

    def get_descent(self, geometry: Geometry) -> list[Evaluation]:
        """Return the evaluations on the way down from a geometry, as far as they are known."""
        entry = self._read(digest(["descent", self._key(geometry)])) if self._readable else None
        calls = decode(list[Evaluation], entry["calls"]) if entry else []
        if entry and entry["optbench"] != VERSION:
            return list(itertools.takewhile(lambda call: call.failure is None, calls))
        return calls

    def put_descent(self, geometry: Geometry, calls: Sequence[Evaluation]) -> None:
        """Store the evaluations on the way down from a geometry."""
        self._write(digest(["descent", self._key(geometry)]), {"calls": encode(list(calls))})

    def _has_outdated_forces(self, entry: dict[str, Any], geometry: Geometry) -> bool:
        """Return whether an entry's forces may have an error that has since been corrected."""
        suspect = entry.get("force_revision", 1) < FORCE_REVISION
        had_wrong_forces = traits(self._oracle.engine).had_wrong_forces
        return suspect and had_wrong_forces(geometry.numbers, geometry.positions)

    def _read(self, key: str) -> dict[str, Any] | None:
        try:
            entry = json.loads(self._path(key).read_bytes())
            return entry if entry.pop("checksum") == digest([key, entry]) else None
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            return None

    def _write(self, key: str, content: dict[str, Any]) -> None:
        if not self._writable:
            return
        entry = {"version": CACHE_VERSION, "optbench": VERSION} | content
        try:
            with replacing(self._path(key)) as draft:
                draft.write_text(json.dumps(entry | {"checksum": digest([key, entry])}))
        except InputError:
            self._writable = False
            tell(notice("cache-not-writable", folder=self._folder))

    def _answer_key(self, geometry: Geometry, changed_from: Geometry | None) -> str:
        """Keep the answers for changed bonds apart, as they depend on the start and on a budget."""
        key = self._key(geometry)
        return key if changed_from is None else digest([key, self._key(changed_from)])

    def _key(self, geometry: Geometry, *, by_release: bool = True) -> str:
        nanoangstroms = np.rint(geometry.positions * 1e9).astype(np.int64)
        return digest(
            [
                self._oracle.engine,
                dict(self._oracle.settings),
                geometry.numbers.tolist(),
                nanoangstroms.tolist(),
                int(geometry.charge),
                int(geometry.multiplicity),
                *(self._oracle.parts.values() if by_release else ()),
                *revision_marks(str(self._oracle.settings.get("level")), geometry.numbers.tolist()),
            ]
        )

    def _path(self, key: str) -> Path:
        return self._folder / key[:2] / f"{key}.json"
