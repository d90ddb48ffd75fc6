"""What one run has in the store.

A *job* is a calculator, a protocol and a set; it owns the relaxations, and each oracle's scores of
them. A *run* is a job, a selection of conformers and an oracle. Runs that differ only in `--limit`
or the oracle therefore share their work, and nothing else is ever shared.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from optbench.conformer import Conformer, SetInfo
from optbench.records import CalculatorInfo, OracleInfo, Outcome, Relaxation, Run, Score
from optbench.store import codec
from optbench.store.sqlite import Store

START = 0  # stands for s0 among steps
TERMINAL = -1  # and this for s_T


class Ledger:
    """Reads a run's facts once, and writes each new one through to the store."""

    def __init__(
        self, store: Store, run_id: str, conformers: Iterable[Conformer] | None = None
    ) -> None:
        self.store = store
        self.run_id = run_id
        self.entry = store.read("run", "", run_id)[run_id]
        self.job_id: str = self.entry["job"]
        job = store.read("job", "", self.job_id).get(self.job_id)
        if job is None:
            raise store.damaged("a run has lost its calculator and protocol")
        self.calculator = CalculatorInfo(**job["calculator"] | self.entry["label"])
        self.data = SetInfo(**job["data"])
        self.protocol = codec.protocol_from(job["protocol"])
        self.oracle = self.entry["oracle"] and OracleInfo(**self.entry["oracle"])
        if conformers is None:
            conformers = self._stored_conformers()
        self.conformers = {conformer.id: conformer for conformer in conformers}
        self.relaxations = {
            key: codec.relaxation_from(body)
            for key, body in store.read("relaxation", self.job_id).items()
        }
        self.scores: dict[int, dict[str, Score]] = {
            step: {key: Score(**body) for key, body in store.read(*self._place(step)).items()}
            for step in (START, TERMINAL, *self.protocol.score_at)
        }
        self.faults: dict[str, str] = store.read("fault", run_id)

    def _stored_conformers(self) -> list[Conformer]:
        bodies = self.store.read("conformer", self.data.sha256)
        if not bodies.keys() >= set(self.entry["conformers"]):
            raise self.store.damaged("a run has lost some of its conformers")
        return [codec.conformer_from(bodies[key]) for key in self.entry["conformers"]]

    def _place(self, step: int) -> tuple[str, str]:
        oracle = f"{self.oracle.engine} {self.oracle.level}" if self.oracle else "none"
        if step == START:  # the same for every calculator
            return "start score", f"{self.data.sha256} {oracle}"
        return "score", f"{self.job_id} {oracle} {'terminal' if step == TERMINAL else step}"

    def update_entry(self, **values: object) -> None:
        """Change what is noted of the run as a whole."""
        self.entry |= values
        self.store.put("run", "", self.run_id, self.entry)
        self.store.commit()

    def add_versions(self, versions: dict[str, str]) -> None:
        """Note library versions. A run resumed after an upgrade lists both."""
        merged = dict(self.entry["versions"])
        for name, version in versions.items():
            if version not in merged.setdefault(name, version):
                merged[name] += f", {version}"
        self.update_entry(versions=merged)

    def add_relaxation(self, key: str, relaxation: Relaxation) -> None:
        """Store where a start ended."""
        self.relaxations[key] = relaxation
        self.store.put("relaxation", self.job_id, key, codec.relaxation_body(relaxation))

    def add_score(self, key: str, step: int, score: Score) -> None:
        """Store the oracle's verdict on one geometry."""
        self.scores[step][key] = score
        self.store.put(*self._place(step), key, vars(score))

    def add_fault(self, key: str, reason: str) -> None:
        """Store why the machine left a conformer unfinished."""
        self.faults[key] = reason
        self.store.put("fault", self.run_id, key, reason)

    def outcome(self, key: str) -> Outcome:
        """Gather what is known of one conformer."""
        conformer, relaxation = self.conformers[key], self.relaxations.get(key)
        score = self.scores[TERMINAL].get(key)
        if conformer.energy is None:
            start = self.scores[START].get(key)
            if start is None:
                score = None
            elif start.energy is None:
                score = score and Score(None, f"at the start, {start.failure}")
            else:
                conformer = replace(conformer, energy=start.energy)
        step_scores = {}
        if relaxation is not None and score is not None:
            for step in self.protocol.score_at:
                found = self.scores[step].get(key) if step in relaxation.snapshots else score
                if found is not None:
                    step_scores[step] = found
        scored = score is not None and len(step_scores) == len(self.protocol.score_at)
        finished = scored if self.oracle else relaxation is not None
        fault = None if finished else self.faults.get(key)
        return Outcome(conformer, relaxation, score, step_scores, fault)

    def run(self) -> Run:
        """Return the run as it stands."""
        return Run(
            id=self.run_id,
            calculator=self.calculator,
            data=self.data,
            protocol=self.protocol,
            oracle=self.oracle,
            outcomes=tuple(map(self.outcome, self.conformers)),
            versions=self.entry["versions"],
            created=self.entry["created"],
            precision=self.entry["precision"],
        )
