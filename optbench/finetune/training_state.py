"""The stored state of a fine-tuning, from which an interrupted command resumes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from optbench.conformer import Floats, Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.neural.lineage import write_checkpoint
from optbench.errors import InputError
from optbench.files import digest, sha256_of
from optbench.finetune.selection import SelectedGeometry
from optbench.levels.corrections import correction
from optbench.store.facts import Facts
from optbench.store.schema import pack
from optbench.store.work_folder import WorkFolder, open_work_folder

_HELD_OUT = "held-out"
#: Part of the key of whatever optbench 0.4 computed wrongly, so that its results are not found.
CORRECTED = "corrected level"


class _StoredLabel(msgspec.Struct, omit_defaults=True):
    """Either an energy in eV with forces (atoms, 3) in eV/Å, or why the oracle gave none."""

    energy: float | None = None
    forces: Floats | None = None
    failure: str | None = None


@dataclass(frozen=True)
class _FinishedRounds:
    """The figures of each finished round, and the weights after the last of them."""

    figures: list[dict[str, Any]]
    file: str | None  # in the work folder, or None while the weights are still the input's
    sha256: str | None


class TrainingState:
    """The progress of a fine-tuning. Each record is committed as soon as it is stored.

    Labels are keyed by their geometry and oracle, so they outlast a change of the flags. All else
    is keyed by `tuning`, a hash of everything that decides the result.
    """

    def __init__(self, folder: WorkFolder) -> None:
        self._store, self.folder, self.log = folder.store, folder.path, folder.log
        self.held_out = self.folder / _HELD_OUT  # the runs on the held-out molecules
        self._rounds = Facts(folder.store, "rounds", "", _FinishedRounds)

    def label(self, oracle: EngineSpec, geometry: Geometry) -> Result | Failure | None:
        """Return the oracle's answer, or None if it has not been computed."""
        scope, key = _scope_and_key(oracle, geometry)
        if (label := self._labels(scope).get(key)) is None:
            return None
        if label.failure is not None:
            return Failure(label.failure)
        assert label.energy is not None
        return Result(label.energy, label.forces)

    def put_label(self, oracle: EngineSpec, geometry: Geometry, answer: Result | Failure) -> None:
        """Store the oracle's answer."""
        scope, key = _scope_and_key(oracle, geometry)
        if isinstance(answer, Failure):
            self.log.write(f"No label: {answer.reason}", answer.log)
            self._labels(scope)[key] = _StoredLabel(failure=answer.reason)
        else:
            self._labels(scope)[key] = _StoredLabel(answer.energy, answer.forces)
        self._store.commit()

    def selections(self, tuning: str, number: int) -> list[SelectedGeometry] | None:
        """Return the geometries that a round selected, or None if it has yet to select them."""
        return self._selections(tuning).get(str(number))

    def put_selections(self, tuning: str, number: int, selections: list[SelectedGeometry]) -> None:
        """Store the geometries that a round selected."""
        self._selections(tuning)[str(number)] = selections
        self._store.commit()

    def rounds(self, tuning: str, spec: EngineSpec) -> tuple[list[dict[str, Any]], EngineSpec]:
        """Return the figures of the finished rounds, and the network that they left.

        If its file is lost, no round counts as finished. Their choices and labels still stand.
        """
        if (done := self._rounds.get(tuning)) is None:
            return [], spec
        if done.file is None:
            return done.figures, spec
        file = self.folder.resolve() / Path(done.file).name
        if not file.is_file() or sha256_of(file) != done.sha256:
            return [], spec
        return done.figures, replace(spec, file=file, sha256=done.sha256)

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
        self._rounds[tuning] = _FinishedRounds(figures, name, spec.sha256)
        self._store.commit()
        if spec.file != earlier and earlier.parent == folder:
            earlier.unlink()
        return spec

    def _labels(self, scope: str) -> Facts[_StoredLabel]:
        return Facts(self._store, "label", scope, _StoredLabel)

    def _selections(self, tuning: str) -> Facts[list[SelectedGeometry]]:
        return Facts(self._store, "picks", tuning, list[SelectedGeometry])


def _scope_and_key(oracle: EngineSpec, geometry: Geometry) -> tuple[str, str]:
    spin_state = int(geometry.charge), int(geometry.multiplicity)
    key = digest([geometry.numbers.tolist(), pack(geometry.positions), spin_state])
    scope = [oracle.engine, dict(oracle.settings), dict(oracle.parts)]
    if correction(oracle.settings.get("level", ""), geometry.numbers.tolist()):
        scope.append(CORRECTED)
    return digest(scope), key


@contextlib.contextmanager
def open_training_state(output: Path) -> Iterator[TrainingState]:
    """Lock the work folder and yield its state. A finished or unused folder is removed."""
    with open_work_folder(output, scratch=(_HELD_OUT, "*.weights")) as folder:
        try:
            yield TrainingState(folder)
        except InputError:
            folder.finished = not any(map(folder.store.scopes, ("label", "picks", "rounds")))
            raise
        folder.finished = True
