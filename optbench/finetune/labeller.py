"""Computing labels with the oracle, checking a set's own labels, and writing the new ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from optbench.build.layout import Energies, new_database
from optbench.build.sets import identify
from optbench.conformer import Conformer, Geometry, SetInfo
from optbench.engines.base import Failure, Result
from optbench.errors import InputError
from optbench.export.isomers import with_own_ids
from optbench.finetune.data_split import LabelledSet
from optbench.finetune.training_state import TrainingState
from optbench.notices import notice
from optbench.progress import Progress, tell
from optbench.runs.labelling import Labelling
from optbench.runs.oracle import oracle_info, pinned_spec
from optbench.runs.start_check import check_start, largest_grid_shift
from optbench.workers.pool import Pool

ONLY_GEOMETRIES = "With --energy-unit ignore, only its geometries are used."
_SAME_FORCES = 0.1  # eV/Å in any component; two programs at one level differ by 0.01


class Labeller:
    """Labels geometries. The oracle computes only what is neither stored nor cached."""

    def __init__(
        self, pool: Pool, engine: str, level: str, state: TrainingState, progress: Progress
    ) -> None:
        self._pool, self._state, self._progress = pool, state, progress
        self.info = oracle_info(engine, level, pool)
        self._spec = pinned_spec(self.info)

    def label(
        self, geometries: Sequence[Geometry], title: str, total: int | None = None, done: int = 0
    ) -> list[Result | Failure]:
        """Return the label of each geometry. The progress bar counts from `done` to `total`."""
        state, spec = self._state, self._spec
        known = {g: answer for g in geometries if (answer := state.label(spec, g))}
        stage = Labelling(self._pool, spec, title, self._progress, state.log)
        stage.on_answer = lambda geometry, answer: state.put_label(spec, geometry, answer)
        return stage.run(geometries, known, total, done)

    def confirm(self, rows: LabelledSet, advice: str) -> None:
        """Stop unless the oracle reproduces the cheapest row of a set that states no level."""
        if rows.level_stated or not rows.conformers:
            return
        row = min(rows.conformers, key=lambda each: int(each.start.numbers.sum()))
        (answer,) = self.label([row.start], f"Checking {rows.name}")
        if isinstance(answer, Failure):
            tell(notice("labels-unchecked", name=rows.name, id=row.id, reason=answer.reason))
            return
        self._check_energy(row, answer, SetInfo(rows.name, "", self.info.level), advice)
        assert row.forces is not None and answer.forces is not None
        if (apart := np.abs(row.forces - answer.forces).max()) > _SAME_FORCES:
            opposite = np.abs(row.forces + answer.forces).max() <= _SAME_FORCES
            cause = "are gradients" if opposite else "have another unit or level"
            raise InputError(
                f"The forces of {row.id} in {rows.name} are up to {apart:.2f} eV/Å from those of "
                f"{self.info.engine} at {self.info.level}. It seems that they {cause}. {advice}"
            )

    def with_forces(self, starts: Sequence[Conformer], data: SetInfo) -> tuple[Conformer, ...]:
        """Return held-out starts, with the oracle's labels where they have no forces."""
        lacking, found = [each for each in starts if each.forces is None], {}
        answers = self.label([each.start for each in lacking], "Labelling held-out starts")
        for each, answer in zip(lacking, answers, strict=True):
            if isinstance(answer, Result):
                self._check_energy(each, answer, data, ONLY_GEOMETRIES)
                found[each] = replace(
                    each, energy=each.energy or answer.energy, forces=answer.forces
                )
        return tuple(found.get(each, each) for each in starts)

    def _check_energy(self, row: Conformer, answer: Result, data: SetInfo, advice: str) -> None:
        try:
            if row.energy is not None:
                check_start(row, answer.energy, self.info, largest_grid_shift(row, data, self.info))
        except InputError as error:
            raise InputError(f"{data.name}: {error} {advice}") from None


def labels_file(output: Path) -> Path:
    """Return where the labels of a tuned checkpoint are kept."""
    return output.with_name(f"{output.stem}_labels.db")


def write_labels(
    path: Path, labels: Sequence[Conformer], energies: Energies, metadata: Mapping[str, object]
) -> None:
    """Write labelled geometries in the layout of ∇²DFT's training files."""
    with new_database(path, metadata) as rows:
        plain = [replace(label, id=label.molecule) for label in with_own_ids(list(labels))]
        for row, label in zip(identify(plain), labels, strict=True):
            assert label.energy is not None and label.forces is not None
            keys = {**row.keys, **row.identity}
            rows.add_labelled(row.geometry, keys, energies, label.energy, label.forces)
