"""The stage that measures the strain of each terminal geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from optbench.conformer import Geometry
from optbench.engines.registry import traits
from optbench.geomopt.evaluations import Evaluation
from optbench.records import OracleInfo, Strain
from optbench.runs.broken_geometry import BROKEN
from optbench.runs.cache import OracleCache
from optbench.runs.oracle import pinned_spec
from optbench.runs.plan import RunContext
from optbench.runs.stages import RunStage
from optbench.tasks.relaxation.metrics import judge
from optbench.tasks.relaxation.results import Relaxations
from optbench.tasks.strain import jobs
from optbench.tasks.strain.results import Strains
from optbench.tasks.strain.stored import StoredDescents
from optbench.workers.probe import fit_pool, sizing_geometry
from optbench.workers.sandbox import Job

# The time of a strain, in units of the time of one energy, for the forecast. An estimate
# of a small drug was measured at 7 to 8, and a relaxation has about 1.7 times as many gradients.
_ENERGIES_EACH = {"estimate": 7.5, "relax": 13.0}


class MeasuringStrain(RunStage[str]):
    """Measures strains. Each gradient is stored and cached as it arrives, so none is made twice."""

    uses_oracle = True

    def __init__(self, context: RunContext, oracle: OracleInfo) -> None:
        pool = context.pools.for_oracle(context.calculator)
        super().__init__(context, pool, "Measuring the strain of")
        self._spec = pinned_spec(oracle)
        self._cache = OracleCache(self._spec, enabled=pool.resources.use_cache)
        self._strains = self.run.results(Strains)
        self._relaxations = self.run.results(Relaxations).records
        self._descents: dict[str, StoredDescents] = {}
        context.forecast.expect("strain", self._strains_left, _ENERGIES_EACH[self._strains.option])

    def _strains_left(self, job: str) -> dict[str, int]:
        return dict.fromkeys(self.context.forecast.lacking(self._strains.records, job), 1)

    def __call__(self, keys: list[str], total: int) -> None:
        """Measure those of the conformers that are scored and lack their strain."""
        if self._strains.is_outdated and not all(key in self._strains.records for key in keys):
            self._strains.set_option(self._strains.option)  # old and new strains are never mixed
        self._reuse_baseline()
        strains, wanted = self._strains.records, []
        seconds: dict[str, float] = {}  # of their energies, for the forecast
        self.has_succeeded = any(strain.energy is not None for strain in strains.values())
        for key in keys:
            outcome = self.run.outcome(key)
            if (score := outcome.score) is None or key in strains:
                continue
            if score.energy is None:
                strains[key] = Strain(None, 0, failure=score.failure)
            elif self._is_limited(key) and judge(outcome, 0.0).diverged:
                strains[key] = Strain(None, 0, failure=f"{BROKEN}it has diverged")
            else:
                wanted.append(key)
                seconds |= {} if score.reused else {key: score.seconds}
        self.commit()
        if wanted:
            probe = fit_pool(
                self.pool, self._spec, sizing_geometry(list(map(self._geometry, wanted)))
            )
            self.run.add_versions(probe.versions)
            forecast = self.context.forecast
            self.pool.resize(max(probe.memory_bytes, forecast.check_memory(self.pool, self._spec)))
            forecast.announce(self.pool, seconds)
            self.context.progress.start(self.title, total, total - len(wanted))
            self.source = ([key] for key in wanted)
            self.finish()

    def _reuse_baseline(self) -> None:
        """Take a baseline's strain for each conformer that ends where it did."""
        if (baseline := self.context.plan.baseline) is None:
            return
        from optbench.tasks.relaxation.reuse import reusable_score

        for stored in baseline.outcomes:
            key = stored.conformer.id
            if stored.strain and reusable_score(stored, self._relaxations.get(key)):
                self._strains.records[key] = stored.strain

    def job(self, keys: Sequence[str]) -> Job:
        key, geometry = keys[0], self._geometry(keys[0])
        known = self._strains.descents.get(key, []), self._cache.get_descent(geometry)
        estimate = self._strains.option == "estimate"
        descents = self._descents[key] = StoredDescents(max(known, key=len), estimate)
        arguments = self._spec, geometry, tuple(descents.own), estimate, self._is_limited(key)
        return Job(jobs.measure_strain, arguments, traits(self._spec.engine).timeout)

    def take(self, keys: Sequence[str], item: Evaluation | Strain) -> None:
        key, descents = keys[0], self._descents[keys[0]]
        if isinstance(item, Evaluation):
            descents.add(replace(item, log=""))
            self._cache.put_descent(self._geometry(key), descents.all())
        else:
            self._strains.records[key] = item
        self._strains.descents[key] = descents.all()
        if item.failure is not None:
            self.context.log.write(f"{self.title}, {key}: {item.failure}", getattr(item, "log", ""))

    def on_finished(self, key: str) -> None:
        self._descents.pop(key, None)
        super().on_finished(key)

    def _is_limited(self, key: str) -> bool:
        """Return whether DFT is to descend from a geometry whose bonds are not the start's."""
        return self._relaxations[key].bonds_changed and traits(self._spec.engine).expensive_forces

    def _geometry(self, key: str) -> Geometry:
        relaxation, start = self._relaxations[key], self.run.conformers[key].start
        assert relaxation.positions is not None
        if relaxation.bonds_changed:
            start = replace(start, mapped_smiles=None)
        return start.moved_to(relaxation.positions)
