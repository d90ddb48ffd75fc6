"""`optbench accuracy`: a calculator's errors against the energies and forces that a set stores."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from optbench.accuracy.tally import Tally
from optbench.conformer import Conformer, Geometry
from optbench.datasets.entry import Reading
from optbench.datasets.options import ReadOptions
from optbench.datasets.sources import find_source
from optbench.datasets.stream import Stream, provenance
from optbench.engines.base import GIB, EnergyZero, EngineSpec, Failure, Result
from optbench.engines.devices import find_devices
from optbench.engines.specs import resolve
from optbench.errors import InputError, MachineError
from optbench.levels import DEFAULT_LEVEL, Level, find_level
from optbench.progress import Progress, say
from optbench.workers.pool import DFT_TIMEOUT, Fault, Item, Job, Pool
from optbench.workers.resources import Resources
from optbench.workers.worker import engine_for

FORMAT_VERSION = 1
_DFT = ("psi4", "pyscf")
_CALL_TIMEOUT = 600.0
_CHUNK = 128  # conformers in a job
_HOPELESS = 20  # failures of a plug-in before its first answer
_HOPELESS_FAULTS = 3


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
    with_bonds = spec.engine in ("mmff", "ase")
    stream = Stream(source, this_pass, level, with_bonds, embed=False, distinct=False)
    with Pool(resources) as pool, Progress() as progress:
        (devices,) = pool.call(Job("devices", _devices, (spec, resources.device)))
        census = _Census.of(stream.read(limit), source.name)
        pool.resize(GIB // 2, devices)
        ((zero, memory),) = pool.call(Job("probe", _probe, (spec, census.largest), _timeout(spec)))
        pool.resize(memory, devices)
        why_not = _why_no_energies(spec, zero, level)
        if why_not and not census.forces:
            raise InputError(f"{source.name} has no forces to compare. {why_not}")
        tally = Tally(level, None if why_not else zero)
        work = _Work(spec, resources, pool, progress, tally, bool(census.forces))
        work.run(
            cast(Iterator[Conformer], filter(_is_labelled, stream.read(limit))), census.labelled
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
    if spec.engine in (*_DFT, "xtb") and spec.energy_zero is None:
        usual = "gfn2-xtb" if spec.engine == "xtb" else DEFAULT_LEVEL
        own = find_level(spec.settings.get("level", usual)).name
        if own == level.name:
            return None
        why = f"{spec.name} computes {own}, whose energies have another zero than {level.name}'s."
    elif zero == "own":
        why = f"{spec.name} has its own zero of energy, which differs from molecule to molecule."
        if spec.engine == "ase":
            why += " If it gives totals or formation energies, set `energy_zero` in a card."
    elif zero == "formation" and not level.atom_energies_hartree:
        why = f"{spec.name} gives formation energies, and {level.name} has no references for them."
    else:
        return None
    return f"Energies are left out: {why}"


def _timeout(spec: EngineSpec) -> float:
    return DFT_TIMEOUT if spec.engine in _DFT else _CALL_TIMEOUT


@dataclass
class _Work:
    """Keeps the workers fed, with only a few jobs' conformers in memory."""

    spec: EngineSpec
    resources: Resources
    pool: Pool
    progress: Progress
    tally: Tally
    forces: bool
    _open: dict[int, tuple[list[Conformer], int]] = field(default_factory=dict)  # and tries left
    _keys: Iterator[int] = field(default_factory=itertools.count)

    def run(self, conformers: Iterator[Conformer], total: int) -> None:
        """Tally them all, or stop with the calculator's error if it never answers."""
        workers, name, tally = self.pool.workers, self.spec.name, self.tally
        size = 1 if self.spec.engine in _DFT else max(1, min(_CHUNK, total // (2 * workers)))
        self.progress.start(name, total)
        while True:
            while len(self._open) < 3 * workers and (
                chunk := [*itertools.islice(conformers, size)]
            ):
                self._submit(chunk, self.resources.batch_atoms)
            if not self._open:
                break
            for event in self.pool.poll(0.2):
                if isinstance(event, Item):
                    for answer in event.value:
                        tally.add(self._open[event.key][0].pop(0), answer)
                        self.progress.advance(name)
                else:
                    left, tries = self._open.pop(event.key)
                    if isinstance(event, Fault) and left:
                        self._retry(left, tries, event.reason)
            hopeless = self.spec.engine == "ase" and tally.failures.count >= _HOPELESS
            if not tally.answered and (hopeless or tally.faults.count >= _HOPELESS_FAULTS):
                break
        if not tally.answered and tally.faults.count:
            raise MachineError(f"{name} gave no answer: {tally.faults.commonest()}")
        if not tally.answered:
            raise InputError(f"{name} failed on every conformer: {tally.failures.commonest()}")

    def _submit(self, chunk: list[Conformer], batch_atoms: int | None, tries: int = 3) -> None:
        key = next(self._keys)
        self._open[key] = chunk, tries
        arguments = self.spec, [conformer.start for conformer in chunk], batch_atoms, self.forces
        self.pool.submit(Job(key, _compute, arguments, _timeout(self.spec), attempts=1))

    def _retry(self, left: list[Conformer], tries: int, reason: str) -> None:
        """Try the suspect alone and the others unbatched, so that it takes none of them with it."""
        if left[1:]:
            self._submit(left[1:], 1)
        if tries > 1:
            self._submit(left[:1], 1, tries - 1)
        else:
            self.tally.faults.add(left[0].id, reason)
            self.progress.advance(self.spec.name)


def _devices(spec: EngineSpec, device: str) -> Iterator[tuple[str, ...]]:
    yield find_devices(device, spec)


def _probe(spec: EngineSpec, largest: Geometry) -> Iterator[tuple[EnergyZero, int]]:
    engine = engine_for(spec)
    yield engine.energy_zero, engine.memory_bytes(largest)


def _compute(
    spec: EngineSpec, geometries: Sequence[Geometry], batch_atoms: int | None, forces: bool
) -> Iterator[list[Result | Failure]]:
    """Yield the answers in order, a batch at a time."""
    engine = engine_for(spec)
    batch: list[Geometry] = []
    for geometry in geometries:
        if batch and sum(map(len, batch)) + len(geometry) > (batch_atoms or engine.batch_atoms):
            yield engine.compute(batch, forces=forces)
            batch = []
        batch.append(geometry)
    yield engine.compute(batch, forces=forces)
