"""The loop: relax with the network, choose, label, train, and again."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from optbench.conformer import Conformer
from optbench.engines.base import EngineSpec, Failure
from optbench.errors import InputError
from optbench.export.isomers import as_found
from optbench.finetune.bench import Bench
from optbench.finetune.choosing import Pick, choose, visits_of
from optbench.finetune.examples import Zero, force_error
from optbench.finetune.labeller import Labeller
from optbench.finetune.material import Material
from optbench.finetune.notebook import Notebook
from optbench.finetune.outliers import absurdity
from optbench.finetune.schedule import Diet, Example, Schedule
from optbench.progress import say
from optbench.units import HARTREE


@dataclass
class Rounds:
    """Each step is looked up in the notebook before it is taken, so a killed command resumes."""

    tuning: str  # a hash of all that decides the result
    schedule: Schedule
    material: Material
    bench: Bench
    labeller: Labeller
    notebook: Notebook
    zero: Zero
    labels: list[Conformer] = field(default_factory=list)
    failures: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on labels that were left out as absurd
    figures: list[dict[str, Any]] = field(default_factory=list)  # of each round
    spent: Counter[str] = field(default_factory=Counter)  # by molecule

    def run(self, original: EngineSpec, anchors: list[Example]) -> EngineSpec:
        """Return the tuned network, whose file is in the work folder."""
        self.figures, spec = self.notebook.rounds(self.tuning, original)
        if self.figures:
            say(f"Resuming after round {len(self.figures)} of {self.schedule.rounds}.")
        free = self.material.free.conformers
        for number in range(self.schedule.rounds):
            newest = self._label(number, self._picks(number, spec))
            self.labels += newest
            self.zero.check(self.bench, original, newest or free)
            if number == len(self.figures):
                spec = self._train(number, spec, newest, anchors)
        if not (self.labels or free):
            raise InputError(
                f"{self.labeller.info.engine} failed on every geometry, so nothing was written: "
                f"{self.failures[0]['reason']}. See {self.notebook.log.path}."
            )
        if spec.file == original.file:
            raise InputError(
                "Training went astray in every round, so nothing was written. Give a lower "
                f"--learning-rate than {self.schedule.learning_rate:g}. The labels are kept in "
                f"{self.notebook.folder}."
            )
        return spec

    def _picks(self, number: int, spec: EngineSpec) -> list[Pick]:
        schedule = self.schedule
        count = schedule.labels_before(number + 1) - schedule.labels_before(number)
        picks = self.notebook.picks(self.tuning, number) if count else []
        if picks is None:
            most = schedule.labels_before(1)
            visits = visits_of(self.material.molecules, most, schedule.seed, number)
            findings = self.bench.explore(spec, visits, schedule)
            picks = choose(list(zip(visits, findings, strict=True)), count, self.spent)
            self.notebook.put_picks(self.tuning, number, picks)
        return picks

    def _label(self, number: int, picks: list[Pick]) -> list[Conformer]:
        molecules = self.material.molecules.items()
        starts = {each.id: (key, each) for key, conformers in molecules for each in conformers}
        self.spent.update(starts[pick.conformer][0] for pick in picks)
        chosen = [as_found(starts[pick.conformer][1], pick.positions) for pick in picks]
        total, done = self.schedule.labels, self.schedule.labels_before(number)
        answers = self.labeller.label([each.start for each in chosen], "Labelling", total, done)
        labels = []
        for pick, conformer, answer in zip(picks, chosen, answers, strict=True):
            if isinstance(answer, Failure):
                self.failures.append({"id": pick.conformer, "reason": answer.reason})
                continue
            if reason := absurdity(answer.forces):
                self.failures.append({"id": pick.conformer, "reason": reason})
                self.notes.append(f"A new label of {pick.conformer} was left out: {reason}.")
                say(self.notes[-1])
                continue
            keys = {key: value for key, value in conformer.keys.items() if key == "moses_id"}
            keys |= {"start": pick.conformer, "round": number + 1, "role": pick.role}
            labels.append(replace(conformer, energy=answer.energy, forces=answer.forces, keys=keys))
        return labels

    def _train(
        self, number: int, spec: EngineSpec, newest: list[Conformer], anchors: list[Example]
    ) -> EngineSpec:
        title = f"Round {number + 1} of {self.schedule.rounds}"
        error = force_error(self.bench, spec, self.zero.examples(newest))
        storages, skipped = None, 0
        if error is not None:
            say(f"{title}: the forces are {error:.3f} eV/Å from the {len(newest)} new labels.")
        if everything := [*self.labels, *self.material.free.conformers]:
            parts = newest, everything, self.material.replay.conformers
            new, labels, replay = map(self.zero.examples, parts)
            diet = Diet(new, labels, replay, anchors)
            trained, skipped = self.bench.train(spec, self.schedule, number, diet)
            if (storages := trained.storages) is None:
                say(f"{title}: the loss grew or was not finite, so its training is undone.")
        self.figures.append(
            {
                "n_labels": len(newest),
                "forces_mae": None if error is None else error / HARTREE,
                "n_skipped_updates": skipped,
                "kept": storages is not None,
            }
        )
        return self.notebook.put_round(self.tuning, self.figures, spec, storages)
