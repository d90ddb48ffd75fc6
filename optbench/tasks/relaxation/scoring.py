"""The stage that gets the oracle's energy for each terminal geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from optbench.conformer import Conformer, Geometry
from optbench.engines.base import Failure, geometry_problem
from optbench.errors import MachineError
from optbench.notices import notice
from optbench.progress import say, tell
from optbench.records import OracleInfo, Score
from optbench.runs.cached_oracle import CachedOracle, OracleAnswer
from optbench.runs.oracle import pinned_spec
from optbench.runs.plan import RunContext
from optbench.runs.stages import RunStage
from optbench.runs.start_check import START_TOLERANCE, check_cheapest_start, largest_grid_shift
from optbench.tasks.relaxation.results import START, TERMINAL, Relaxations, Scores
from optbench.units import KCAL_PER_MOL
from optbench.workers.probe import fit_pool, sizing_geometry
from optbench.workers.sandbox import Job
from optbench.workers.stage import call

Frame = tuple[str, int]  # a conformer's id, and a step of its relaxation
_OVERLAP = 0.4  # Å; about half the shortest bond there is


class Scoring(RunStage[Frame]):
    """Scores geometries. It asks the oracle only for what neither the store nor the cache has."""

    uses_oracle = True

    def __init__(self, context: RunContext, oracle: OracleInfo) -> None:
        super().__init__(context, context.pools.for_oracle(context.calculator), "Scoring")
        self._info = oracle
        self._oracle = CachedOracle(pinned_spec(oracle), self.pool, forces=False)
        self._relaxations = self.run.results(Relaxations).records
        self._scores = self.run.results(Scores).at
        self._queued: dict[str, set[int]] = {}  # the steps of each conformer that workers owe
        self._memory_bytes = 0  # that a worker wants; known once prepared
        self.has_succeeded = any(
            score.energy is not None for score in self._scores[TERMINAL].values()
        )
        context.forecast.expect("single point", self._energies_left)

    def _energies_left(self, job: str) -> dict[str, int]:
        """Return how many energies each conformer needs at most, in this run or a later one."""
        on_the_way = len(self.run.protocol.score_at)
        if job != self.run.job_id:
            lacking = self.context.forecast.lacking(self._scores[TERMINAL], job)
            return dict.fromkeys(lacking, 1 + on_the_way)
        return {
            key: len(self.steps_wanted(key)) + on_the_way * (key not in self._relaxations)
            for key in self.run.order
        }

    def steps_wanted(self, key: str) -> list[int]:
        """Return the steps of a conformer that have no score yet."""
        relaxation = self._relaxations.get(key)
        steps = [START] if self.run.conformers[key].energy is None else []
        steps += [TERMINAL, *(relaxation.snapshots if relaxation else ())]
        return [step for step in steps if key not in self._scores[step]]

    def take_known(self, key: str, known: Score | None) -> None:
        """Store the score that the caller has for a terminal geometry, if it has one."""
        if failure := self._relaxations[key].failure:
            known = Score(None, failure)
        if known is not None:
            self._scores[TERMINAL].setdefault(key, known)

    def prepare(self) -> None:
        """Load the oracle, and check that the set fits in memory and has the oracle's energies."""
        if self._memory_bytes:
            return
        conformers, log = self.run.conformers.values(), self.context.log
        try:
            probe = fit_pool(
                self.pool, self._oracle.spec, sizing_geometry([c.start for c in conformers])
            )
            self.run.add_versions(probe.versions)
            least = self.context.forecast.check_memory(self.pool, self._oracle.spec)
            self._memory_bytes = max(probe.memory_bytes, least)
            check_cheapest_start(conformers, self.run.data, self._info, self._score_start, log)
        except MachineError as error:
            log.write(f"Trying out {self._info.engine}: {error}", error.log)
            raise MachineError(
                f"The oracle {self._info.engine} does not run: {error}. See {log.path}, mend the "
                "cause, and run the same command again."
            ) from error

    def _score_start(self, conformer: Conformer) -> Score:
        key = conformer.id
        if key not in self._scores[START] and not self._score_without_oracle(key, START):
            say(f"Checking {self._info.engine} against the stored energy of {key}")
            (answer,) = call(self.pool, self._oracle.job(conformer.start))
            self._store(key, START, answer)
        self.commit()
        return self._scores[START][key]

    def begin(self, keys: list[str], total: int) -> None:
        """Queue those of the conformers that are relaxed. They are what is left of `total`."""
        self.pool.resize(self._memory_bytes)
        self.context.progress.start(self.title, total, total - len(keys))
        for key in filter(self._relaxations.__contains__, keys):
            self.queue(key)
        self.commit()

    def queue(self, key: str) -> None:
        """Queue what a relaxed conformer lacks."""
        if self.steps_wanted(key) and not self._submit_steps(key):
            self.context.progress.advance(self.title, free=True)

    def _submit_steps(self, key: str) -> bool:
        """Score the steps that need no oracle, submit the rest, and return whether any are left."""
        if self._awaits_start(key) and not self._score_without_oracle(key, START):
            left = {START}
        else:
            left = {s for s in self.steps_wanted(key) if not self._score_without_oracle(key, s)}
        self._queued.setdefault(key, set()).update(left)
        for step in sorted(left):
            self.submit((key, step))
        return bool(left)

    def _largest_shift(self, key: str) -> float:
        return largest_grid_shift(self.run.conformers[key], self.run.data, self._info)

    def _awaits_start(self, key: str) -> bool:
        """Return whether the start must be scored first, to reveal the shift of bromine's grid."""
        return bool(self._largest_shift(key)) and key not in self._scores[START]

    def _without_shift(self, key: str, score: Score) -> Score:
        """Return a score minus any shift of the grid that the conformer's start reveals."""
        stored, largest = self.run.conformers[key].energy, self._largest_shift(key)
        if not largest or stored is None or score.energy is None:
            return score
        shift = (self._scores[START][key].energy or stored) - stored
        if abs(shift) <= START_TOLERANCE + largest:
            return replace(score, energy=score.energy - shift)
        tell(notice("start-differs", id=key, kcal=shift / KCAL_PER_MOL))
        return score

    def _geometry(self, key: str, step: int) -> Geometry | None:
        start = self.run.conformers[key].start
        if step == START:
            return start
        relaxation = self._relaxations[key]
        positions = relaxation.positions if step == TERMINAL else relaxation.snapshots[step]
        return None if positions is None else start.moved_to(positions)

    def _score_without_oracle(self, key: str, step: int) -> bool:
        """Score a geometry that is missing, unusable or cached, or else return false."""
        geometry = self._geometry(key, step)
        if geometry is None:
            self._scores[step][key] = Score(None, self._relaxations[key].failure)
        elif problem := geometry_problem(geometry, _OVERLAP):
            self._scores[step][key] = Score(None, problem)
        elif answer := self._oracle.cached(geometry, self.run.conformers[key].start):
            self._store(key, step, answer)
        else:
            return False
        return True

    def _store(self, key: str, step: int, answer: OracleAnswer) -> None:
        result, geometry = answer.result, self._geometry(key, step)
        assert geometry is not None
        if not answer.cached:  # first: the cache's disk may not be full
            self._oracle.keep(geometry, answer, self.run.conformers[key].start)
        if isinstance(result, Failure):
            score = Score(None, result.reason, answer.seconds, answer.cached, answer.broken)
            if not answer.cached:
                self.context.log.write(f"{self.title}, {key}: {result.reason}", result.log)
        else:
            score = Score(result.energy, None, answer.seconds, answer.cached)
            self.add_notes((key, step), result.notes)
        self._scores[step][key] = score if step == START else self._without_shift(key, score)

    def job(self, keys: Sequence[Frame]) -> Job:
        geometry = self._geometry(*keys[0])
        assert geometry is not None
        return self._oracle.job(geometry, self.run.conformers[keys[0][0]].start)

    def name(self, key: Frame) -> str:
        return key[0]

    def take(self, keys: Sequence[Frame], item: OracleAnswer) -> None:
        key, step = keys[0]
        was_waiting = self._awaits_start(key)
        self._store(key, step, item)
        if was_waiting:
            self._submit_steps(key)
        if not isinstance(item.result, Failure):
            self.context.forecast.add_energy(key, item.seconds, self.pool)

    def on_finished(self, key: Frame) -> None:
        self._queued[key[0]].discard(key[1])
        if not self._queued[key[0]]:
            super().on_finished(key)
