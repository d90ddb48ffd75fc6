"""The work folder of fine-tuning: each choice, label and round as it is made."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.build.journal import remove_work, work_folder
from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.neural.lineage import write_checkpoint
from optbench.errors import InputError
from optbench.files import digest, sha256_of
from optbench.finetune.choosing import Pick
from optbench.levels.corrections import correction
from optbench.log import Log
from optbench.store.schema import pack, unpack
from optbench.store.sqlite import Store, writing

_HELD_OUT = "held-out"
#: Part of the key of whatever optbench 0.4 computed wrongly, so that its results are not found.
CORRECTED = "corrected level"


class Notebook:
    """Labels are filed under their geometry and oracle, so they outlast a change of the flags."""

    def __init__(self, store: Store) -> None:
        self._store, self.folder = store, store.path.parent
        self.log = Log(self.folder)
        self.held_out = self.folder / _HELD_OUT  # the runs that judge the result

    def label(self, oracle: EngineSpec, geometry: Geometry) -> Result | Failure | None:
        """Return the oracle's answer, or None if it has not been paid for."""
        scope, key = _place(oracle, geometry)
        if (body := self._store.read("label", scope, key).get(key)) is None:
            return None
        if "failure" in body:
            return Failure(body["failure"])
        return Result(body["energy"], unpack(body["forces"], -1, 3))

    def put_label(self, oracle: EngineSpec, geometry: Geometry, answer: Result | Failure) -> None:
        """Store the oracle's answer."""
        if isinstance(answer, Failure):
            self.log.write(f"No label: {answer.reason}", answer.log)
            body: dict[str, Any] = {"failure": answer.reason}
        else:
            body = {"energy": answer.energy, "forces": pack(answer.forces)}
        self._put("label", *_place(oracle, geometry), body)

    def picks(self, tuning: str, number: int) -> list[Pick] | None:
        """Return what a round chose, or None if it has not."""
        rows = self._store.read("picks", tuning).get(str(number))
        return rows and [Pick(id, role, unpack(positions, -1, 3)) for id, role, positions in rows]

    def put_picks(self, tuning: str, number: int, picks: list[Pick]) -> None:
        """Store what a round chose."""
        rows = [[pick.conformer, pick.role, pack(pick.positions)] for pick in picks]
        self._put("picks", tuning, str(number), rows)

    def rounds(self, tuning: str, spec: EngineSpec) -> tuple[list[dict[str, Any]], EngineSpec]:
        """Return the figures of the finished rounds, and the network that they left.

        If its file is lost, no round counts as finished. Their choices and labels still stand.
        """
        body = self._store.read("rounds", "", tuning).get(tuning)
        if body is None or body["file"] is None:
            return body["figures"] if body else [], spec
        file = self.folder.resolve() / Path(body["file"]).name
        if not file.is_file() or sha256_of(file) != body["sha256"]:
            return [], spec
        return body["figures"], replace(spec, file=file, sha256=body["sha256"])

    def put_round(
        self,
        tuning: str,
        figures: list[dict[str, Any]],
        spec: EngineSpec,
        storages: Mapping[str, bytearray] | None,
    ) -> EngineSpec:
        """Store a round's figures and any new weights, and return the network as it now is."""
        assert spec.file is not None
        earlier, folder = spec.file, self.folder.resolve()
        if storages is not None:
            file = folder / f"{tuning[:12]}-{len(figures)}.weights"
            write_checkpoint(earlier, file, storages, None)
            spec = replace(spec, file=file, sha256=sha256_of(file))
        name = spec.file.name if spec.file and spec.file.parent == folder else None
        self._put("rounds", "", tuning, {"figures": figures, "file": name, "sha256": spec.sha256})
        if spec.file != earlier and earlier.parent == folder:
            earlier.unlink()
        return spec

    def _put(self, kind: str, scope: str, key: str, body: object) -> None:
        self._store.put(kind, scope, key, body)
        self._store.commit()


def _place(oracle: EngineSpec, geometry: Geometry) -> tuple[str, str]:
    state = int(geometry.charge), int(geometry.multiplicity)
    key = digest([geometry.numbers.tolist(), pack(geometry.positions), state])
    scope = [oracle.engine, dict(oracle.settings), dict(oracle.parts)]
    if correction(oracle.settings.get("level", ""), geometry.numbers.tolist()):
        scope.append(CORRECTED)
    return digest(scope), key


@contextlib.contextmanager
def open_notebook(output: Path) -> Iterator[Notebook]:
    """Lock the work folder. Of one that is finished, or was never used, only the log stays."""
    folder, spent = work_folder(output), False
    try:
        with writing(folder) as store:
            try:
                yield Notebook(store)
                spent = True
            except InputError:
                spent = not any(map(store.scopes, ("label", "picks", "rounds")))
                raise
    finally:
        if spent:
            shutil.rmtree(folder / _HELD_OUT, ignore_errors=True)
            remove_work(folder, *folder.glob("*.weights"))
