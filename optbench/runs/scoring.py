"""The second stage of a run: the oracle's energy of each terminal geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from optbench.conformer import Conformer, Geometry
from optbench.engines import registry
from optbench.engines.base import Failure, Result, wreckage
from optbench.errors import InputError, MachineError
from optbench.progress import say
from optbench.records import OracleInfo, Score
from optbench.runs import tasks
from optbench.runs.cache import OracleCache
from optbench.runs.desk import Desk, RunStage
from optbench.runs.oracle import START_TOLERANCE, check_start, grid_doubt, pinned_spec
from optbench.store.ledger import START, TERMINAL
from optbench.units import KCAL_PER_MOL
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool, typical
from optbench.workers.sandbox import Job
from optbench.workers.stage import call

Piece = tuple[str, int]  # a conformer, and a step of its relaxation
_OVERLAP = 0.4  # Å; about half the shortest bond there is


class Scoring(RunStage[Piece]):
    """Asks the oracle only for what neither the store nor the cache has."""

    def __init__(self, desk: Desk, pool: Pool, oracle: OracleInfo) -> None:
        super().__init__(desk, pool, "Scoring")
        self._oracle = oracle
        self._spec = pinned_spec(oracle)
        self._cache = OracleCache(self._spec, enabled=pool.resources.use_cache)
        self._unpaid: dict[str, set[int]] = {}
        self.proven = any(s.energy is not None for s in self.ledger.scores[TERMINAL].values())
        self._memory_bytes = 0  # that a worker wants; known once prepared

    def steps_wanted(self, key: str) -> list[int]:
        """Return the steps of a conformer that have no score yet."""
        relaxation = self.ledger.relaxations.get(key)
        steps = [START] if self.ledger.conformers[key].energy is None else []
        steps += [TERMINAL, *(relaxation.snapshots if relaxation else ())]
        return [step for step in steps if key not in self.ledger.scores[step]]

    def take_known(self, key: str, known: Score | None) -> None:
        """Store the score that the caller has for a terminal geometry, if it has one."""
        if failure := self.ledger.relaxations[key].failure:
            known = Score(None, failure)
        if known is not None and key not in self.ledger.scores[TERMINAL]:
            self.ledger.add_score(key, TERMINAL, known)

    def prepare(self) -> None:
        """Load the oracle, and have it reproduce the cheapest of the set's starting energies."""
        try:
            if not self._memory_bytes:
                self._try_out()
        except MachineError as error:
            self.desk.log.write(f"Trying out {self._oracle.engine}: {error}", error.log)
            raise MachineError(
                f"The oracle {self._oracle.engine} does not run: {error}. See "
                f"{self.desk.log.path}, mend the cause, and run the same command again."
            ) from error

    def _try_out(self) -> None:
        conformers = list(self.ledger.conformers.values())
        probe = fit_pool(self.pool, self._spec, typical([c.start for c in conformers]))
        self.ledger.add_versions(probe.versions)
        self._memory_bytes = probe.memory_bytes
        labelled = [conformer for conformer in conformers if conformer.energy is not None]
        failure = None
        labelled.sort(key=lambda c: (self._doubt(c.id), int(c.start.numbers.sum())))
        for conformer in labelled[:3]:
            score = self._start_score(conformer)
            if score.energy is not None:
                check_start(conformer, score.energy, self._oracle, self._doubt(conformer.id))
                off = (score.energy - (conformer.energy or 0)) / KCAL_PER_MOL
                self.desk.log.write(f"The start of {conformer.id} is {off:+.3f} kcal/mol off")
                return
            failure = score.failure
        if failure:
            raise InputError(
                f"{self._oracle.engine} cannot compute this set's own starts at "
                f"{self._oracle.level}: {failure}. Check their charge and spin, and --level."
            )

    def _start_score(self, conformer: Conformer) -> Score:
        key = conformer.id
        if key not in self.ledger.scores[START] and not self._settle_for_free(key, START):
            say(f"Checking {self._oracle.engine} against the stored energy of {key}")
            ((answer, seconds),) = call(self.pool, self.job([(key, START)]))
            self._store(key, START, answer, seconds)
        self.ledger.store.commit()
        return self.ledger.scores[START][key]

    def begin(self, keys: list[str], total: int) -> None:
        """Queue those of the conformers that are relaxed: what is left of `total`."""
        self.pool.resize(self._memory_bytes)
        self.desk.progress.start(self.title, total, total - len(keys))
        for key in keys:
            if key in self.ledger.relaxations:
                self.queue(key)
        self.ledger.store.commit()

    def queue(self, key: str) -> None:
        """Queue what a relaxed conformer lacks."""
        if self.steps_wanted(key) and not self._pay_for(key):
            self.desk.progress.advance(self.title, free=True)

    def _pay_for(self, key: str) -> bool:
        """Settle what costs nothing, queue the rest, and return whether there is any."""
        if self._awaits_start(key) and not self._settle_for_free(key, START):
            paid = {START}
        else:
            paid = {step for step in self.steps_wanted(key) if not self._settle_for_free(key, step)}
        self._unpaid.setdefault(key, set()).update(paid)
        for step in sorted(paid):
            self.submit((key, step))
        return bool(paid)

    def _doubt(self, key: str) -> float:
        return grid_doubt(self.ledger.conformers[key], self.ledger.data, self._oracle)

    def _awaits_start(self, key: str) -> bool:
        return bool(self._doubt(key)) and key not in self.ledger.scores[START]

    def _add(self, key: str, step: int, score: Score) -> None:
        """Store a score, less any shift of the grid that the conformer's start reveals."""
        stored, doubt = self.ledger.conformers[key].energy, self._doubt(key)
        if doubt and step != START and stored is not None and score.energy is not None:
            shift = (self.ledger.scores[START][key].energy or stored) - stored
            if abs(shift) <= START_TOLERANCE + doubt:
                score = replace(score, energy=score.energy - shift)
            else:
                say(f"The stored start of {key} is {shift / KCAL_PER_MOL:+.2f} kcal/mol off.")
        self.ledger.add_score(key, step, score)

    def _geometry(self, key: str, step: int) -> Geometry | None:
        start = self.ledger.conformers[key].start
        if step == START:
            return start
        relaxation = self.ledger.relaxations[key]
        positions = relaxation.positions if step == TERMINAL else relaxation.snapshots[step]
        return None if positions is None else start.moved_to(positions)

    def job(self, keys: Sequence[Piece]) -> Job:
        timeout = registry.traits(self._spec.engine).timeout
        return Job(tasks.label, (self._spec, self._geometry(*keys[0]), False), timeout)

    def name(self, key: Piece) -> str:
        return key[0]

    def _settle_for_free(self, key: str, step: int) -> bool:
        geometry = self._geometry(key, step)
        if geometry is None:
            score = Score(None, self.ledger.relaxations[key].failure)
        elif damage := wreckage(geometry, _OVERLAP):
            score = Score(None, damage)
        elif cached := self._cache.get(geometry):
            score = _as_score(cached, 0.0, reused=True)
        else:
            return False
        self._add(key, step, score)
        return True

    def _store(self, key: str, step: int, answer: Result | Failure, seconds: float) -> None:
        geometry = self._geometry(key, step)
        assert geometry is not None
        self._cache.put(geometry, answer)  # first: it may lie on a disk that is not full
        self._add(key, step, _as_score(answer, seconds, reused=False))
        if isinstance(answer, Failure):
            self.desk.log.write(f"{self.title}, {key}: {answer.reason}", answer.log)

    def take(self, keys: Sequence[Piece], item: tuple[Result | Failure, float]) -> None:
        key, step = keys[0]
        was_waiting = self._awaits_start(key)
        self._store(key, step, *item)
        if was_waiting:
            self._pay_for(key)

    def settled(self, key: Piece) -> None:
        self._unpaid[key[0]].discard(key[1])
        if not self._unpaid[key[0]]:
            super().settled(key)


def _as_score(answer: Result | Failure, seconds: float, *, reused: bool) -> Score:
    if isinstance(answer, Failure):
        return Score(None, answer.reason, seconds, reused)
    return Score(answer.energy, None, seconds, reused)
