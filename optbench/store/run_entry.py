"""What the store says of one run, apart from its results.

A *job* is a calculator, a protocol and a set; it owns the calculator's results, and each oracle's
results on those. A *run* is a job, a selection of conformers and an oracle. Runs that differ only
in `--limit` or the oracle therefore share their work, and nothing else is ever shared.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from optbench.conformer import Conformer, SetInfo, Skipped, implied_task
from optbench.notices import restored
from optbench.records import CalculatorInfo, OracleInfo, Protocol
from optbench.store import migrations
from optbench.store.corrected_levels import dft_level, elements_of, level_doubts, revision_marks
from optbench.store.facts import Facts
from optbench.store.schema import Body, decode
from optbench.store.shards import Shard, work_order
from optbench.store.sqlite import Store


def scope_of(job: Body) -> str:
    """Return the scope under which a job's conformers are kept."""
    return str(job.get("conformers") or job["data"]["sha256"])


def conformers_of(store: Store, scope: str) -> Facts[Conformer]:
    """Return the conformers that are kept under one scope, by id."""
    return Facts(store, "conformer", scope, Conformer).load()


def merged_versions(*several: Mapping[str, str]) -> dict[str, str]:
    """Return library versions, with every one that took part where they differ."""
    merged: dict[str, list[str]] = {}
    for versions in several:
        for name, text in versions.items():
            merged.setdefault(name, []).extend(text.split(", "))
    return {name: ", ".join(dict.fromkeys(found)) for name, found in merged.items()}


class RunEntry:
    """One run's entry, job and conformers. It reads them once and writes them through."""

    def __init__(
        self,
        store: Store,
        run_id: str,
        conformers: Iterable[Conformer] | None = None,
    ) -> None:
        self.store = store
        self.run_id = run_id
        self.entry: Body = store.read("run", "", run_id)[run_id]
        self.job_id: str = self.entry["job"]
        self.job: Body = store.read("job", "", self.job_id).get(self.job_id, {})
        if not self.job:
            raise store.damaged("a run has lost its calculator and protocol")
        self.calculator = decode(CalculatorInfo, self.job["calculator"] | self.entry["label"])
        if level := dft_level(self.job):
            self.calculator = replace(self.calculator, level=level)
        self.data = decode(SetInfo, self.job["data"])
        self.protocol = decode(Protocol, self.job["protocol"])
        self.oracle: OracleInfo | None = self.entry["oracle"] and decode(
            OracleInfo, self.entry["oracle"]
        )
        self.shard: Shard | None = self.entry["shard"] and Shard(*self.entry["shard"])
        self.skipped = decode(tuple[Skipped, ...], self.entry.get("skipped", ()))
        self.set_warnings = restored(
            self.entry.get("set_warnings", ()), self.entry.get("set_warning_codes", ())
        )
        if conformers is None:
            conformers = self._stored_conformers()
        self.conformers = {conformer.id: conformer for conformer in conformers}
        #: The conformers that this store is to work on, in their random order.
        self.order = work_order(self.conformers, self.shard)
        elements = elements_of(self.conformers.values())
        self.doubts = level_doubts(self.job, self.entry, elements)
        corrected = "level_revision" in self.entry
        self._revision = revision_marks(self.data.level, elements) if corrected else []
        self.task: str = self.entry.get("task") or implied_task(self.conformers.values())
        #: Why the machine left a conformer unfinished, by the conformer's id.
        self.faults = Facts(store, "fault", run_id, str).load()
        #: What the calculator's engine, and the oracle's, noted of each conformer.
        self.calculator_notes = Facts(store, "note", self.job_id, list[str]).load()
        self.oracle_notes = Facts(store, "note", self.score_scope(), list[str]).load()

    def _stored_conformers(self) -> list[Conformer]:
        unexamined = []

        def note_if_unexamined(key: str, body: Body) -> Body:
            if "reference_changed" not in body and body.get("optimal_positions"):
                unexamined.append(key)
            return body

        wanted = set(self.entry["conformers"])
        facts = Facts(self.store, "conformer", scope_of(self.job), Conformer)
        stored = dict(facts.load(wanted, note_if_unexamined))
        if stored.keys() != wanted:
            raise self.store.damaged("a run has lost some of its conformers")
        if starts := [stored[key] for key in unexamined if not stored[key].is_minimum]:
            stored |= migrations.with_reference_changes(starts)
        return [stored[key] for key in self.entry["conformers"]]

    @property
    def tuned_on(self) -> tuple[str, ...]:
        """The conformers of molecules that the calculator was fine-tuned on."""
        return tuple(self.entry.get("tuned_on", ()))

    @property
    def sample(self) -> list[str]:
        """The start of the random order at which `--precision` stopped, or else all of it."""
        return self.order[: self.entry.get("sample")]

    @property
    def oracle_name(self) -> str:
        """The oracle's part of a scope: its engine and level, and whatever else moves energies."""
        if self.oracle is None:
            return "none"
        parts = self.oracle.engine, self.oracle.level, self.oracle.release, *self._revision
        return " ".join(filter(None, parts))

    def score_scope(self, step: int | None = None) -> str:
        """Return the scope of the oracle's results on the geometries of a step, or of the last."""
        return f"{self.job_id} {self.oracle_name} {'terminal' if step is None else step}"

    def update_entry(self, **values: object) -> None:
        """Change what is noted of the run as a whole."""
        self.entry |= values
        self.store.put("run", "", self.run_id, self.entry)
        self.store.commit()

    def add_versions(self, versions: dict[str, str]) -> None:
        """Note library versions. A run resumed after an upgrade lists both."""
        self.update_entry(versions=merged_versions(self.entry["versions"], versions))
