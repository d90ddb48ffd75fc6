"""What one run has in the store.

A *job* is a calculator, a protocol and a set; it owns the relaxations, and each oracle's scores of
them. A *run* is a job, a selection of conformers and an oracle. Runs that differ only in `--limit`
or the oracle therefore share their work, and nothing else is ever shared.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from optbench.conformer import Conformer, SetInfo, Skipped
from optbench.descent.calls import Call
from optbench.records import CalculatorInfo, OracleInfo, Outcome, Relaxation, Run, Score, Strain
from optbench.store import codec, version_1
from optbench.store.codec import Body
from optbench.store.corrected_levels import dft_level, elements_of, level_doubts, revision_marks
from optbench.store.paths import Paths
from optbench.store.shards import Shard, work_order
from optbench.store.sqlite import Store

START = 0  # stands for s0 among steps
TERMINAL = -1  # and this for s_T


def scope_of(job: Body) -> str:
    """Return where a job's conformers are kept."""
    return str(job.get("conformers") or job["data"]["sha256"])


def conformers_of(store: Store, scope: str) -> dict[str, Conformer]:
    """Return the conformers that are kept in one place, by id."""
    return {id: codec.conformer_from(body) for id, body in store.read("conformer", scope).items()}


def merged_versions(*several: Mapping[str, str]) -> dict[str, str]:
    """Return library versions, with every one that took part where they differ."""
    merged: dict[str, list[str]] = {}
    for versions in several:
        for name, text in versions.items():
            merged.setdefault(name, []).extend(text.split(", "))
    return {name: ", ".join(dict.fromkeys(found)) for name, found in merged.items()}


class Ledger:
    """Reads a run's facts once, and writes each new one through to the store."""

    def __init__(
        self, store: Store, run_id: str, conformers: Iterable[Conformer] | None = None
    ) -> None:
        self.store = store
        self.run_id = run_id
        self.entry = store.read("run", "", run_id)[run_id]
        self.job_id: str = self.entry["job"]
        self.job: Body = store.read("job", "", self.job_id).get(self.job_id, {})
        if not self.job:
            raise store.damaged("a run has lost its calculator and protocol")
        self.calculator = CalculatorInfo(**self.job["calculator"] | self.entry["label"])
        if level := dft_level(self.job):
            self.calculator = replace(self.calculator, level=level)
        self.data = SetInfo(**self.job["data"])
        self.protocol = codec.protocol_from(self.job["protocol"])
        self.oracle = self.entry["oracle"] and OracleInfo(**self.entry["oracle"])
        self.shard: Shard | None = self.entry["shard"] and Shard(*self.entry["shard"])
        self.skipped = tuple(Skipped(**body) for body in self.entry.get("skipped", ()))
        self.set_warnings = tuple(self.entry.get("set_warnings", ()))
        if conformers is None:
            conformers = self._stored_conformers()
        self.conformers = {conformer.id: conformer for conformer in conformers}
        elements = elements_of(self.conformers.values())
        self.doubts = level_doubts(self.job, self.entry, elements)
        corrected = "level_revision" in self.entry
        self._revision = revision_marks(self.data.level, elements) if corrected else []
        #: The conformers that this store is to work on, in their random order.
        self.order = work_order(self.conformers, self.shard)
        self.relaxations = {
            key: self.decoded(key, body)
            for key, body in store.read("relaxation", self.job_id).items()
            if key in self.conformers
        }
        self.scores: dict[int, dict[str, Score]] = {
            step: {key: Score(**body) for key, body in store.read(*self.place(step)).items()}
            for step in (START, TERMINAL, *self.protocol.score_at)
        }
        self._strain_scope = self.place(TERMINAL)[1]
        self.strains = self._read_strains(self.entry.get("strain"), "strain_by_mode" in self.entry)
        self.faults: dict[str, str] = store.read("fault", run_id)

    @property
    def tuned_on(self) -> tuple[str, ...]:
        """The conformers of molecules that the calculator was fine-tuned on."""
        return tuple(self.entry.get("tuned_on", ()))

    def _read_strains(self, mode: str | None, by_mode: bool) -> dict[str, Strain]:
        """Return the strains of one mode. Before version 4, both modes shared one scope."""
        scope = f"{self._strain_scope} {mode}" if by_mode else self._strain_scope
        bodies = self.store.read("strain", scope) if mode else {}
        strains = {key: codec.strain_from(body) for key, body in bodies.items()}
        if by_mode:
            return strains
        return {
            key: replace(strain, saddle_checked=False)
            for key, strain in strains.items()
            if strain.converged or strain.failure is not None or mode == "estimate"
        }

    def _stored_conformers(self) -> list[Conformer]:
        stored = conformers_of(self.store, scope_of(self.job))
        if not stored.keys() >= set(self.entry["conformers"]):
            raise self.store.damaged("a run has lost some of its conformers")
        return [stored[key] for key in self.entry["conformers"]]

    def decoded(self, key: str, body: Body) -> Relaxation:
        """Return a stored relaxation of one of the run's conformers."""
        relaxation = codec.relaxation_from(body)
        if "stereo_changed" in body:
            return relaxation
        return version_1.completed(relaxation, self.conformers[key].start, self.protocol)

    def place(self, step: int, release: str | None = None) -> tuple[str, str]:
        """Return the kind and the scope of the scores of one step."""
        named = self.oracle and (
            self.oracle.engine,
            self.oracle.level,
            release or self.oracle.release,
            *self._revision,
        )
        oracle = " ".join(filter(None, named or ["none"]))
        if step == START:  # the same for every calculator
            return "start score", f"{scope_of(self.job)} {oracle}"
        return "score", f"{self.job_id} {oracle} {'terminal' if step == TERMINAL else step}"

    def update_entry(self, **values: object) -> None:
        """Change what is noted of the run as a whole."""
        self.entry |= values
        self.store.put("run", "", self.run_id, self.entry)
        self.store.commit()

    def add_versions(self, versions: dict[str, str]) -> None:
        """Note library versions. A run resumed after an upgrade lists both."""
        self.update_entry(versions=merged_versions(self.entry["versions"], versions))

    def add_relaxation(self, key: str, relaxation: Relaxation) -> None:
        """Store where a start ended."""
        self.relaxations[key] = relaxation
        self.store.put("relaxation", self.job_id, key, codec.relaxation_body(relaxation))

    def forget_if_raised(self, key: str) -> None:
        """Remove a relaxation in which outside code raised, with its path and all its scores."""
        if key not in self.relaxations or not self.relaxations[key].raised:
            return
        with Paths(self.store.path.parent) as paths:
            paths.discard(self.job_id, key)
        del self.relaxations[key]
        self.store.remove("relaxation", self.job_id, key)
        for kind in ("score", "strain", "descent"):
            for scope in self.store.scopes(kind):
                if scope.startswith(f"{self.job_id} "):
                    self.store.remove(kind, scope, key)
        self.strains.pop(key, None)
        for step in self.scores.keys() - {START}:
            self.scores[step].pop(key, None)

    def add_score(self, key: str, step: int, score: Score) -> None:
        """Store the oracle's verdict on one geometry."""
        self.scores[step][key] = score
        self.store.put(*self.place(step), key, vars(score))

    def add_strain(self, key: str, strain: Strain) -> None:
        """Store the strain of one terminal geometry."""
        self.strains[key] = strain
        scope = f"{self._strain_scope} {self.entry['strain']}"
        self.store.put("strain", scope, key, codec.strain_body(strain))

    def strain_of(self, key: str, mode: str | None) -> Strain | None:
        """Return a conformer's strain, if it was measured in this mode."""
        return self.strains.get(key) if mode == self.entry.get("strain") else None

    def ask_for_strain(self, mode: str | None) -> None:
        """Note how strain is measured. Without a mode, a finished strain stays in the run."""
        if mode is not None or not all(key in self.strains for key in self._taken()):
            self.update_entry(strain=mode, strain_by_mode=True)
            self.strains = self._read_strains(mode, by_mode=True)

    def descent(self, key: str) -> list[Call]:
        """Return the oracle's calls on the way down from a terminal geometry."""
        bodies = self.store.read("descent", self._strain_scope, key).get(key, [])
        return list(map(codec.call_from, bodies))

    def put_descent(self, key: str, calls: Sequence[Call]) -> None:
        """Store those calls."""
        self.store.put("descent", self._strain_scope, key, list(map(codec.call_body, calls)))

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
                optimum = start.energy if conformer.is_minimum else conformer.optimal_energy
                conformer = replace(conformer, energy=start.energy, optimal_energy=optimum)
        step_scores = {}
        if relaxation is not None and score is not None:
            for step in self.protocol.score_at:
                found = self.scores[step].get(key) if step in relaxation.snapshots else score
                if found is not None:
                    step_scores[step] = found
        scored = score is not None and len(step_scores) == len(self.protocol.score_at)
        mode = self.entry.get("strain")
        strain = self.strain_of(key, mode) if score else None
        finished = scored and (strain or not mode) if self.oracle else relaxation is not None
        fault = None if finished else self.faults.get(key)
        return Outcome(conformer, relaxation, score, step_scores, fault, strain)

    def _taken(self) -> list[str]:
        return self.order[: self.entry.get("sample")]

    def run(self, *, scored: bool = True) -> Run:
        """Return the run as it stands, or as if it had no oracle.

        It holds only the results of an unbroken start of the random order. The others that are in
        the store are no fair sample: they came cheaply, or from a run with another --limit.
        """
        scored = scored and self.oracle is not None
        taken = self._taken() if scored else self.order
        outcomes = {key: Outcome(conformer) for key, conformer in self.conformers.items()}
        relaxing, scoring, straining = True, scored, True
        for key in taken:
            outcome = self.outcome(key)
            lost = key in self.faults
            relaxing = relaxing and (lost or outcome.relaxation is not None)
            scoring = scoring and relaxing and (lost or outcome.score is not None)
            straining = straining and (lost or outcome.strain is not None)
            if outcome.strain and not straining:
                outcome = replace(outcome, strain=None)
            if not scoring:
                fault = outcome.fault if scored or outcome.relaxation is None else None
                relaxation = outcome.relaxation if relaxing else None
                outcome = Outcome(self.conformers[key], relaxation, fault=fault)
            outcomes[key] = outcome
        sampled = scored and all(outcomes[key].score is not None for key in taken)
        precision = self.entry["precision"] if sampled or "sample" not in self.entry else None
        return Run(
            id=self.run_id,
            calculator=self.calculator,
            data=self.data,
            protocol=self.protocol,
            oracle=self.oracle if scored else None,
            outcomes=tuple(outcomes.values()),
            versions=self.entry["versions"],
            created=self.entry["created"],
            precision=precision if scored else None,
            skipped=self.skipped,
            strain=self.entry.get("strain") if scored else None,
            tuned_on=self.tuned_on,
            doubts=self.doubts,
            set_warnings=self.set_warnings,
            force_problem=self.job.get("force_problem"),
        )
