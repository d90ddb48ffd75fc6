"""The active-learning loop: relax with the network, select geometries, label them, and train."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from optbench.conformer import Conformer
from optbench.engines.base import EngineSpec, Failure
from optbench.errors import InputError
from optbench.export.isomers import as_found
from optbench.finetune.batch_sampler import BatchSampler
from optbench.finetune.data_split import DataSplit, outlier_reason
from optbench.finetune.examples import EnergyTargets, force_error
from optbench.finetune.labeller import Labeller
from optbench.finetune.model_runner import ModelRunner
from optbench.finetune.schedule import Example, Schedule
from optbench.finetune.selection import SelectedGeometry, choose, plan_explorations
from optbench.finetune.training_state import TrainingState
from optbench.notices import notice
from optbench.progress import say, tell
from optbench.units import HARTREE


@dataclass
class ActiveLearningLoop:
    """Runs the rounds. Each step is first looked up in the training state, so that it resumes."""

    tuning: str  # a hash of all that decides the result
    schedule: Schedule
    data_split: DataSplit
    runner: ModelRunner
    labeller: Labeller
    state: TrainingState
    targets: EnergyTargets
    labels: list[Conformer] = field(default_factory=list)
    failures: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on labels that were left out as absurd
    figures: list[dict[str, Any]] = field(default_factory=list)  # of each round
    spent: Counter[str] = field(default_factory=Counter)  # the labels requested, by molecule

    def run(self, original: EngineSpec, distillation: list[Example]) -> EngineSpec:
        """Return the tuned network, whose file is in the work folder."""
        self.figures, spec = self.state.rounds(self.tuning, original)
        if self.figures:
            say(f"Resuming after round {len(self.figures)} of {self.schedule.rounds}.")
        free = self.data_split.free.conformers
        for number in range(self.schedule.rounds):
            newest = self._label(number, self._select(number, spec))
            self.labels += newest
            self.targets.check(self.runner, original, newest or free)
            if number == len(self.figures):
                spec = self._train(number, spec, newest, distillation)
        if not (self.labels or free):
            raise InputError(
                f"{self.labeller.info.engine} failed on every geometry, so nothing was written: "
                f"{self.failures[0]['reason']}. See {self.state.log.path}."
            )
        if spec.file == original.file:
            raise InputError(
                "Training diverged in every round, so nothing was written. Give a lower "
                f"--learning-rate than {self.schedule.learning_rate:g}. The labels are kept in "
                f"{self.state.folder}."
            )
        return spec

    def _select(self, number: int, spec: EngineSpec) -> list[SelectedGeometry]:
        schedule = self.schedule
        count = schedule.labels_before(number + 1) - schedule.labels_before(number)
        selections = self.state.selections(self.tuning, number) if count else []
        if selections is None:
            most = schedule.labels_before(1)
            explorations = plan_explorations(self.data_split.molecules, most, schedule.seed, number)
            candidates = self.runner.explore(spec, explorations, schedule)
            selections = choose(list(zip(explorations, candidates, strict=True)), count, self.spent)
            self.state.put_selections(self.tuning, number, selections)
        return selections

    def _label(self, number: int, selections: list[SelectedGeometry]) -> list[Conformer]:
        molecules = self.data_split.molecules.items()
        starts = {each.id: (key, each) for key, conformers in molecules for each in conformers}
        self.spent.update(starts[selected.conformer][0] for selected in selections)
        chosen = [
            as_found(starts[selected.conformer][1], selected.positions) for selected in selections
        ]
        total, done = self.schedule.labels, self.schedule.labels_before(number)
        answers = self.labeller.label([each.start for each in chosen], "Labelling", total, done)
        labels = []
        for selected, conformer, answer in zip(selections, chosen, answers, strict=True):
            if isinstance(answer, Failure):
                self.failures.append({"id": selected.conformer, "reason": answer.reason})
                continue
            if reason := outlier_reason(answer.forces):
                self.failures.append({"id": selected.conformer, "reason": reason})
                note = notice("tuning-data-left-out", case="new", **self.failures[-1])
                self.notes.append(note)
                tell(note)
                continue
            keys = {key: value for key, value in conformer.keys.items() if key == "moses_id"}
            keys |= {"start": selected.conformer, "round": number + 1, "role": selected.role}
            labels.append(replace(conformer, energy=answer.energy, forces=answer.forces, keys=keys))
        return labels

    def _train(
        self, number: int, spec: EngineSpec, newest: list[Conformer], distillation: list[Example]
    ) -> EngineSpec:
        title = f"Round {number + 1} of {self.schedule.rounds}"
        error = force_error(self.runner, spec, self.targets.examples(newest))
        storages, skipped = None, 0
        if error is not None:
            say(f"{title}: the forces are {error:.3f} eV/Å from the {len(newest)} new labels.")
        if everything := [*self.labels, *self.data_split.free.conformers]:
            parts = newest, everything, self.data_split.replay.conformers
            new, labels, replay = map(self.targets.examples, parts)
            sampler = BatchSampler(new, labels, replay, distillation)
            trained, skipped = self.runner.train(spec, self.schedule, number, sampler)
            if (storages := trained.storages) is None:
                tell(notice("round-undone", case="now", round=title))
        self.figures.append(
            {
                "n_labels": len(newest),
                # tblite's last digits depend on its threads, and must not reach the checkpoint.
                "forces_mae": None if error is None else round(error / HARTREE, 10),
                "n_skipped_updates": skipped,
                "kept": storages is not None,
            }
        )
        return self.state.put_round(self.tuning, self.figures, spec, storages)
