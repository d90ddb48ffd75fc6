"""The stored results of relaxing and of scoring."""

from __future__ import annotations

from dataclasses import replace

from optbench.records import Outcome, Relaxation, Score
from optbench.store.facts import Facts
from optbench.store.migrations import with_broken_flag
from optbench.store.results import StageResults
from optbench.store.run_entry import scope_of
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, unpack
from optbench.store.sqlite import Store

KIND = "relaxation"
START, TERMINAL = 0, -1  # these stand for s0 and s_T among the steps of a relaxation


class Relaxations(StageResults):
    """Where the calculator took each start. They belong to the job, so every oracle shares them."""

    def __init__(self, run: RunStore) -> None:
        super().__init__(run)
        self.records, self._forget_all = self._read(run.store, run.job_id), run.forget

    def _read(self, store: Store, job_id: str) -> Facts[Relaxation]:
        return Facts(store, KIND, job_id, Relaxation).load(self.run.conformers, self._migrated)

    def _migrated(self, key: str, body: Body) -> Body:
        """Add the two flags that version 1 of the store lacks."""
        if "stereo_changed" in body:
            return body
        if body["positions"] is None:
            reason, outside = body["failure"] or "", ":" in self.run.protocol.optimizer
            raised = outside and reason.startswith("the optimizer raised")
            return body | {"raised": raised or reason.startswith("the calculator raised")}
        from optbench.chem.stereo import stereo_changed

        start, end = self.run.conformers[key].start, unpack(body["positions"], -1, 3)
        fits = end.shape == start.positions.shape  # see `store.migrations.job_doubt`
        return body | {"stereo_changed": bool(fits and stereo_changed(start, end))}

    @property
    def is_begun(self) -> bool:
        return bool(self.records)

    def added_to(self, outcome: Outcome) -> Outcome | None:
        relaxation = self.records.get(outcome.conformer.id)
        return None if relaxation is None else Outcome(outcome.conformer, relaxation)

    def forget(self, key: str) -> None:
        self.records.pop(key, None)

    def forget_if_raised(self, key: str) -> None:
        """Remove a relaxation in which outside code raised an error, with all that follows it."""
        if key in self.records and self.records[key].raised:
            self._forget_all(key)

    def adopt(self, parent: Store, job_id: str) -> None:
        theirs = self._read(parent, job_id)
        for key in filter(theirs.__contains__, self.run.order):
            self.forget_if_raised(key)
            if key not in self.records:
                self.records[key] = theirs[key]


class Scores(StageResults):
    """The oracle's energies, by step and then by conformer. Calculators share those of starts."""

    needs_oracle = True

    def __init__(self, run: RunStore) -> None:
        super().__init__(run)
        places = {
            START: ("start score", f"{scope_of(run.job)} {run.oracle_name}"),
            TERMINAL: ("score", run.score_scope()),
            **{step: ("score", run.score_scope(step)) for step in run.protocol.score_at},
        }
        self.at = {
            step: Facts(run.store, *place, Score).load(None, lambda _, body: with_broken_flag(body))
            for step, place in places.items()
        }

    @property
    def is_begun(self) -> bool:
        return bool(self.at[TERMINAL])

    def added_to(self, outcome: Outcome) -> Outcome | None:
        conformer, relaxation = outcome.conformer, outcome.relaxation
        key, score = conformer.id, self.at[TERMINAL].get(conformer.id)
        if score is None or relaxation is None:
            return None
        if conformer.energy is None:  # the oracle supplies E0
            if (start := self.at[START].get(key)) is None:
                return None
            if start.energy is None:
                score = Score(None, f"at the start, {start.failure}")
            else:
                optimum = start.energy if conformer.is_minimum else conformer.optimal_energy
                conformer = replace(conformer, energy=start.energy, optimal_energy=optimum)
        step_scores = {
            step: found
            for step in self.run.protocol.score_at
            if (found := self.at[step].get(key) if step in relaxation.snapshots else score)
        }
        return Outcome(conformer, relaxation, score, step_scores)

    def is_whole(self, outcome: Outcome) -> bool:
        return len(outcome.step_scores) == len(self.run.protocol.score_at)

    def forget(self, key: str) -> None:
        for step in self.at.keys() - {START}:
            self.at[step].pop(key, None)
