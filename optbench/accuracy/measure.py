"""`optbench accuracy`: a calculator's errors against the energies and forces that a set stores."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from optbench.accuracy.tally import Tally
from optbench.conformer import Conformer, Geometry
from optbench.datasets.entry import Reading
from optbench.datasets.options import ReadOptions
from optbench.datasets.sources import find_source
from optbench.datasets.stream import Stream, provenance
from optbench.engines.base import EnergyZero, EngineSpec, Failure, Result, first_batch
from optbench.engines.registry import traits
from optbench.engines.specs import resolve
from optbench.errors import InputError, MachineError
from optbench.levels import Level, find_level
from optbench.progress import Progress, say
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.stage import Stage
from optbench.workers.worker import engine_for

FORMAT_VERSION = 1
_CHUNK = 128  # conformers in a job
_HOPELESS = 20  # failures of a plug-in before its first answer


def accuracy(
    calc: str,
    data: str,
    *,
    limit: int | None = None,
    resources: Resources | None = None,
    reading: ReadOptions | None = None,
) -> dict[str, Any]:
    """Return what `optbench accuracy --format json` prints."""
    spec, resources = resolve(calc), resources or Resources()
    this_pass = Reading(reading or ReadOptions(), say)
    source = find_source(data, this_pass)
    level, _ = provenance(source, this_pass)
    with_bonds = traits(spec.engine).needs_bonds or traits(spec.engine).outside_code
    stream = Stream(source, this_pass, level, with_bonds, embed=False, distinct=False)
    census = _Census.of(stream.read(limit), source.name)
    with Pool(resources) as pool, Progress() as progress:
        zero = fit_pool(pool, spec, census.largest, resources.device).energy_zero
        why_not = _why_no_energies(spec, zero, level)
        if why_not and not census.forces:
            raise InputError(f"{source.name} has no forces to compare. {why_not}")
        tally = Tally(level, None if why_not else zero)
        progress.start(spec.name, census.labelled)
        _Measuring(pool, progress, spec, tally, census).run(
            filter(_is_labelled, stream.read(limit))
        )
    notes = [why_not] if why_not else []
    if unlabelled := census.n - census.labelled:
        notes.append(f"{unlabelled} of {census.n} conformers have neither an energy nor forces.")
    return {
        "version": FORMAT_VERSION,
        "calculator": spec.name,
        "data": source.name,
        "level": level.name,
        "n": census.n,
        "energy_mae": tally.energy.in_hartree(),
        "forces_mae": tally.forces.in_hartree(),
        "n_energy": tally.energy.conformers,
        "n_forces": tally.forces.conformers,
        "n_failed": tally.failures.count,
        "n_unscored": tally.faults.count,
        "failures": tally.failures.listed(),
        "faults": tally.faults.listed(),
        "notes": notes + tally.notes(),
    }


def _is_labelled(item: object) -> bool:
    return isinstance(item, Conformer) and (item.energy is not None or item.forces is not None)


@dataclass(frozen=True)
class _Census:
    """What a first pass finds. It also meets any wrong record before the long work."""

    n: int
    labelled: int
    forces: int
    largest: Geometry

    @classmethod
    def of(cls, items: Iterator[Any], name: str) -> _Census:
        n = labelled = forces = 0
        largest = None
        for n, item in enumerate(items, 1):
            if _is_labelled(item):
                labelled += 1
                forces += item.forces is not None
                largest = max(largest or item.start, item.start, key=len)
            if n % 100_000 == 0:
                say(f"Checked {n:,} records of {name}.")
        if largest is None:
            raise InputError(
                f"{name} has no energies or forces to compare with. If it has some without a unit, "
                "give --energy-unit; `optbench dataset build` computes them."
            )
        return cls(n, labelled, forces, largest)


def _why_no_energies(spec: EngineSpec, zero: EnergyZero, level: Level) -> str | None:
    if (usual := traits(spec.engine).level) and spec.energy_zero is None:
        own = find_level(spec.settings.get("level", usual)).name
        if own == level.name:
            return None
        why = f"{spec.name} computes {own}, whose energies have another zero than {level.name}'s."
    elif zero == "own":
        why = f"{spec.name} has its own zero of energy, which differs from molecule to molecule."
        if traits(spec.engine).outside_code:
            why += " If it gives totals or formation energies, set `energy_zero` in a card."
    elif zero == "formation" and not level.atom_energies_hartree:
        why = f"{spec.name} gives formation energies, and {level.name} has no references for them."
    else:
        return None
    return f"Energies are left out: {why}"


class _Measuring(Stage[Conformer]):
    """Only a few jobs' conformers are in memory at a time."""

    def __init__(
        self, pool: Pool, progress: Progress, spec: EngineSpec, tally: Tally, census: _Census
    ) -> None:
        super().__init__(pool, spec.name, progress)
        self._spec, self._tally, self._census = spec, tally, census
        self._traits = traits(spec.engine)

    def run(self, conformers: Iterator[Any]) -> None:
        """Tally them all, or stop with the calculator's error if it never answers."""
        share = self._census.labelled // (2 * self.pool.backend.capacity())
        size = 1 if self._traits.dear_forces else max(1, min(_CHUNK, share))
        self.source = iter(lambda: [*itertools.islice(conformers, size)], [])
        self.finish()
        for conformer, fault in self.lost.items():
            self._tally.faults.add(conformer.id, str(fault))
        if self.lost and not self._tally.answered:
            raise MachineError(f"{self.title} gave no answer: {self._tally.faults.commonest()}")
        self._stop_if_unanswered()

    def job(self, keys: Sequence[Conformer]) -> Job:
        starts, forces = [conformer.start for conformer in keys], bool(self._census.forces)
        arguments = self._spec, starts, self.pool.resources.batch_atoms, forces
        return Job(_compute, arguments, self._traits.timeout)

    def take(self, keys: Sequence[Conformer], item: list[tuple[int, Result | Failure]]) -> None:
        for index, answer in item:
            if self.settle(keys[index]):
                self._tally.add(keys[index], answer)
        if self._traits.outside_code and self._tally.failures.count >= _HOPELESS:
            self._stop_if_unanswered()

    def name(self, key: Conformer) -> str:
        return key.id

    def _stop_if_unanswered(self) -> None:
        if not self._tally.answered:
            reason = self._tally.failures.commonest()
            raise InputError(f"{self.title} failed on every conformer: {reason}")


def _compute(
    spec: EngineSpec, geometries: Sequence[Geometry], batch_atoms: int | None, forces: bool
) -> Iterator[list[tuple[int, Result | Failure]]]:
    """Yield the answers with their places, a batch at a time."""
    engine, first = engine_for(spec), 0
    while first < len(geometries):
        count = first_batch(geometries[first:], batch_atoms or engine.batch_atoms)
        yield [*enumerate(engine.compute(geometries[first:][:count], forces=forces), first)]
        first += count
