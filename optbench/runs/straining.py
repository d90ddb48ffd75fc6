"""The third stage of a run, if it is asked for: the strain of each terminal geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from optbench.conformer import Geometry
from optbench.descent.calls import Call
from optbench.descent.stored import StoredDescents
from optbench.engines.registry import traits
from optbench.records import OracleInfo, Strain
from optbench.runs import tasks
from optbench.runs.cache import OracleCache
from optbench.runs.desk import Desk, RunStage
from optbench.runs.oracle import pinned_spec
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool, typical
from optbench.workers.sandbox import Job


class Straining(RunStage[str]):
    """Each gradient is stored and cached as it arrives, so that none is paid for twice."""

    def __init__(self, desk: Desk, pool: Pool, oracle: OracleInfo, mode: str) -> None:
        super().__init__(desk, pool, "Measuring the strain of")
        self._spec, self._mode = pinned_spec(oracle), mode
        self._cache = OracleCache(self._spec, enabled=pool.resources.use_cache)
        self._descents: dict[str, StoredDescents] = {}
        self.proven = any(strain.energy is not None for strain in self.ledger.strains.values())

    def run(self, keys: list[str], total: int) -> None:
        """Measure those of the conformers that are scored and lack their strain."""
        ledger, wanted = self.ledger, []
        for key in keys:
            score = ledger.outcome(key).score
            if score is None or ledger.strain_of(key, self._mode):
                continue
            if score.energy is None:
                ledger.add_strain(key, Strain(None, 0, failure=score.failure))
            else:
                wanted.append(key)
        ledger.store.commit()
        if wanted:
            probe = fit_pool(self.pool, self._spec, typical(list(map(self._geometry, wanted))))
            ledger.add_versions(probe.versions)
            self.desk.progress.start(self.title, total, total - len(wanted))
            self.source = ([key] for key in wanted)
            self.finish()

    def job(self, keys: Sequence[str]) -> Job:
        key, geometry = keys[0], self._geometry(keys[0])
        calls = max(self.ledger.descent(key), self._cache.get_descent(geometry), key=len)
        estimate = self._mode == "estimate"
        descents = self._descents[key] = StoredDescents(calls, estimate)
        arguments = self._spec, geometry, tuple(descents.own), estimate
        return Job(tasks.strain, arguments, traits(self._spec.engine).timeout)

    def take(self, keys: Sequence[str], item: Call | Strain) -> None:
        key, descents = keys[0], self._descents[keys[0]]
        if isinstance(item, Call):
            descents.add(item)
            self._cache.put_descent(self._geometry(key), descents.all())
        else:
            self.ledger.add_strain(key, item)
        self.ledger.put_descent(key, descents.all())
        if item.failure is not None:
            self.desk.log.write(f"{self.title}, {key}: {item.failure}", getattr(item, "log", ""))

    def settled(self, key: str) -> None:
        self._descents.pop(key, None)
        super().settled(key)

    def _geometry(self, key: str) -> Geometry:
        relaxation, start = self.ledger.relaxations[key], self.ledger.conformers[key].start
        assert relaxation.positions is not None
        if relaxation.bonds_changed:
            start = replace(start, mapped_smiles=None)
        return start.moved_to(relaxation.positions)
