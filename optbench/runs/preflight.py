"""The preflight of a calculator: loading, the test of its forces, and its fingerprints.

Outside code can change under the same name. It is known by its files and packages, and by its force
fingerprints: its forces on a start of each of the first molecules, and on starts that cover the
set's elements, pairs of elements, bonds and charges. Its energies are added where it gives no
forces, or where the task scores total energies.
"""

from __future__ import annotations

import contextlib
import itertools
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optbench.chem.bond_orders import graph_of, recanonicalized
from optbench.chem.connectivity import bonded_by_distance, gaps_of
from optbench.conformer import Conformer, Floats, Geometry
from optbench.engines.base import GIB, EngineSpec, Failure, PluginFailure, Renewal, Result, Traits
from optbench.engines.force_check import NoAnswerError, batch_problem, distorted, force_problem
from optbench.engines.isolation import SAME_FORCES, Isolation, agree, isolate
from optbench.engines.neural.lineage import read_record
from optbench.engines.registry import MODULES, traits
from optbench.errors import InputError, MachineError
from optbench.geomopt import optimizers
from optbench.log import Log
from optbench.records import Protocol
from optbench.runs.plan import Plan
from optbench.store.identity import Evidence
from optbench.workers import parts
from optbench.workers.gpu_wait import Workload
from optbench.workers.pool import Pool
from optbench.workers.probe import Probe, fit_pool, sizing_geometry
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import engine_for, loading

_SAME_ENERGY = 1e-4  # eV; above the float32 rounding of a network's atomic energies
_TRIES = 3  # starts that may fail before a feature is left without a fingerprint
_MOST_MOLECULES = 32  # that get a fingerprint although they add no feature
_MOST_SECONDS = 20.0  # of fingerprinting, after which only a new feature gets one
MOST_FORCE_TESTS = 20  # molecules that are tried in search of some that the calculator covers


@dataclass(frozen=True)
class Preflight:
    """What the preflight found, with the spec that every worker is to use."""

    spec: EngineSpec
    probe: Probe
    evidence: Evidence
    force_problem: str | None = None


def tuned_on(spec: EngineSpec) -> Callable[[Geometry], bool]:
    """Return a test of whether the calculator was fine-tuned on a geometry's molecule."""
    graphs = set(map(recanonicalized, read_record(spec.file).get("molecules", ())))
    return lambda geometry: bool(graphs) and graph_of(geometry) in graphs


def preflight(pool: Pool, spec: EngineSpec, protocol: Protocol, plan: Plan, log: Log) -> Preflight:
    """Load a calculator and its optimizer. For outside code the pool must not have been used."""
    declared, evidence, conformers = traits(spec.engine), Evidence(), plan.data.conformers
    _start_workers(pool, spec, protocol, plan)
    try:
        sample = sizing_geometry([conformer.start for conformer in conformers])
        workload = Workload(sum(len(conformer.start) for conformer in conformers), protocol)
        probe = fit_pool(pool, spec, sample, pool.resources.device, workload)
        ((steps, noise, found),) = call(pool, Job(_optimizer, (spec, protocol), declared.timeout))
    except MachineError as error:
        tail = "\n".join(error.log.splitlines()[-15:])
        raise MachineError(f"Cannot load {spec.name}: {error}\n{tail}".strip()) from error
    if optimizers.is_outside(protocol):
        evidence.add_fingerprint("", steps, max(SAME_FORCES, 10 * noise))
    evidence.parts |= found
    if declared.program:
        evidence.parts[declared.program] = [probe.versions[declared.program]]
    if declared.outside_code:
        spec = _add_fingerprints(pool, spec, plan, evidence, log)
        if spec.renewal != "reset":
            probe = replace(probe, batch_atoms=0)
    problem = None if declared.expensive_forces else check_forces(pool, spec, conformers, log)
    return Preflight(replace(spec, parts=evidence.parts), probe, evidence, problem)


def _start_workers(pool: Pool, spec: EngineSpec, protocol: Protocol, plan: Plan) -> None:
    """Start the CPU's other workers beside the preflight's, where a run may take only seconds."""
    declared = traits(spec.engine)
    is_slow = declared.slow_to_load or declared.expensive_forces  # as all outside code is
    if is_slow or pool.resources.scheduler or not optimizers.is_compiled(protocol):
        return
    pool.resize(GIB // 2)
    modules = [MODULES[spec.engine], *["optbench.geomopt.lbfgs"] * plan.task.uses_optimizer]
    pool.start_early(len(plan.data.conformers), modules)


def check_optimizers(pool: Pool, protocols: Iterable[Protocol]) -> None:
    """Try out each optimizer, so that a wrong option of the last shows before the first runs."""
    for protocol in protocols:
        call(pool, Job(_try_out, (protocol,), Traits.timeout))


def check_forces(
    pool: Pool, spec: EngineSpec, conformers: Sequence[Conformer], log: Log
) -> str | None:
    """Test the forces on the smallest molecules, until one passes or enough have failed."""
    starts = {c.molecule: c.start for c in conformers if len(c.start) > 1}.values()
    smallest, problems = sorted(starts, key=len)[:MOST_FORCE_TESTS], list[str]()
    for start in smallest:
        try:
            ((answered, problem),) = call(
                pool, Job(_test_forces, (spec, start), traits(spec.engine).timeout), 1
            )
        except MachineError as error:  # the run will meet the same, and report it
            log.write(f"Testing the forces of {spec.name}: {error}", error.log)
            break
        if answered and problem is None:
            problems = []
            break
        problems += [problem] if answered else []
        if len(problems) == _TRIES:
            break
    return problems[0] if problems else _check_batches(pool, spec, smallest)


def _check_batches(pool: Pool, spec: EngineSpec, starts: Sequence[Geometry]) -> str | None:
    """Return how outside code's answers change in a batch, if it gets batches and they do."""
    problem: str | None = None
    if spec.renewal == "reset":
        job = Job(_test_batch, (spec, starts, pool.resources.batch_atoms), Traits.timeout)
        with contextlib.suppress(MachineError):  # the run will meet the same, and report it
            ((problem,),) = call(pool, job, 1)
    return problem


def isolated(pool: Pool, spec: EngineSpec, geometry: Geometry) -> Isolation | None:
    """Find how to renew a calculator that has yet to answer. None: it fails on the geometry."""
    timeout = traits(spec.engine).timeout
    found: Isolation | None = call(pool, Job(_isolate, (spec, geometry), timeout), 1)[0][0]
    if found is not None and found.renewal == "process" and not spec.live:
        # It may only depend on the order of atoms, as a network with a cap on neighbours does.
        afresh = _answer_afresh(pool, spec, found.twin)
        if agree(getattr(afresh, "forces", None), found.twin_forces, found.tolerance):
            return replace(found, renewal="reset", forgets=True)
    return found


def _answer_afresh(pool: Pool, spec: EngineSpec, geometry: Geometry) -> Any:
    job = Job(_answer, (replace(spec, renewal="process"), geometry), traits(spec.engine).timeout)
    ((answer, _),) = [call(pool, job) for _ in range(2)][1]  # the first ends the old process
    return answer


def renewal_of(pool: Pool, spec: EngineSpec, starts: Iterable[Geometry]) -> Renewal:
    """Return how to renew a calculator, going by the first of these starts that it can do.

    One whose answers change in a batch is refused.
    """
    for start in starts:
        with contextlib.suppress(MachineError):
            if found := isolated(pool, spec, start):
                if problem := _check_batches(pool, replace(spec, renewal=found.renewal), [start]):
                    raise InputError(f"{spec.name}: {problem}")
                return found.renewal
    return "factory"


def _add_fingerprints(
    pool: Pool, spec: EngineSpec, plan: Plan, evidence: Evidence, log: Log
) -> EngineSpec:
    """Add the force fingerprints to the evidence, and return the spec with its renewal.

    They are chosen in the set's order, so that --limit keeps those that it leaves.
    """
    tries: Counter[object] = Counter()
    molecules: set[object] = set()
    # A process may keep its first charge or spin. The named potentials are known not to.
    is_trusted = str(spec.factory).startswith("optbench.")
    first_state = None
    found, deadline = None, time.monotonic() + _MOST_SECONDS
    for conformer in plan.data.conformers:
        features, pairs = _features(conformer.start), _element_pairs(conformer.start)
        molecule = conformer.smiles or conformer.molecule, conformer.start.species[:3]
        has_room = len(molecules) < _MOST_MOLECULES and time.monotonic() < deadline
        features |= pairs
        is_covered = all(tries[feature] >= _TRIES for feature in features)
        if is_covered and (molecule in molecules or not has_room):
            continue
        molecules.add(molecule)
        tries.update(features)
        try:
            if found is None and (found := isolated(pool, spec, conformer.start)):
                spec = replace(spec, renewal=found.renewal)
            job = Job(_answer, (spec, conformer.start), traits(spec.engine).timeout)
            ((answer, made_of),) = call(pool, job, 2)
            if found and isinstance(answer, Result) and not is_trusted:
                state = conformer.start.species[1:3]
                first_state = first_state or state
                if is_trusted := state != first_state:
                    afresh = _answer_afresh(pool, spec, conformer.start)
                    if not agree(getattr(afresh, "forces", None), answer.forces, found.tolerance):
                        spec, answer = replace(spec, renewal="process"), afresh
            lacks_forces = isinstance(answer, Failure) or not np.any(answer.forces)
            if lacks_forces or plan.task.scores_total_energies:
                job = Job(_energies, (spec, conformer.start), job.timeout)
                for energies, tolerance in call(pool, job, 2):
                    evidence.add_energies(conformer.id, energies, tolerance)
                    tries.update(dict.fromkeys(pairs, _TRIES))
        except MachineError as error:  # the run will meet the same, and report it
            log.write(f"Trying out {spec.name}, {conformer.id}: {error}", error.log)
            continue
        evidence.parts |= made_of
        if not isinstance(answer, PluginFailure):
            forces = None if isinstance(answer, Failure) else answer.forces
            evidence.add_fingerprint(
                conformer.id, forces, found.tolerance if found else SAME_FORCES
            )
        if not isinstance(answer, Failure):
            tries.update(dict.fromkeys(features, _TRIES))
    return spec if found else replace(spec, renewal="factory")


def _features(start: Geometry) -> set[object]:
    """Return a molecule's charge and spin, its elements, and its bonded pairs of elements."""
    numbers = start.numbers
    pairs = numbers[np.argwhere(bonded_by_distance(numbers, gaps_of(numbers, start.positions)))]
    state = "state", start.charge, start.multiplicity
    return {state, *numbers.tolist(), *map(tuple, pairs.tolist())}


def _element_pairs(start: Geometry) -> set[object]:
    """Return the elements of each two of its atoms, whether or not they are bonded."""
    counts = Counter(start.numbers.tolist())
    pairs = itertools.combinations_with_replacement(sorted(counts), 2)
    return {("pair", one, other) for one, other in pairs if one != other or counts[one] > 1}


def _optimizer(spec: EngineSpec, protocol: Protocol) -> Iterator[tuple[Floats, float, Any]]:
    """Yield where the optimizer takes a toy molecule, how well that repeats, and the parts."""
    outside = optimizers.is_outside(protocol)
    with loading():
        ends = [optimizers.try_out(protocol) for _ in range(1 + outside)]
        factory = spec.factory if spec.python is None else None  # else no module of this process
        named = [text for text in (factory, outside and protocol.optimizer) if text]
        modules = [text.rpartition(":")[0] for text in named]
        for name in modules:  # even where it is installed
            if name.startswith("optbench."):  # its forces and versions identify a named potential
                continue
            with contextlib.suppress(KeyError, AttributeError, TypeError):
                parts.add(sys.modules[name].__file__ or "")
        found = parts.files() | parts.packages(modules) if named else {}
    yield ends[0], float(np.ptp(ends, axis=0).max()), found


def _try_out(protocol: Protocol) -> Iterator[None]:
    with loading():
        optimizers.try_out(protocol)
    yield None


def _test_forces(spec: EngineSpec, start: Geometry) -> Iterator[tuple[bool, str | None]]:
    """Yield whether the calculator answers on this start, and what is wrong with its forces."""
    engine = engine_for(spec)
    try:
        yield True, force_problem(engine, start)
    except NoAnswerError:
        yield False, None


def _test_batch(
    spec: EngineSpec, starts: Sequence[Geometry], atoms: int | None
) -> Iterator[list[str | None]]:
    engine = engine_for(spec)
    yield [batch_problem(engine, starts, engine.batch_atoms and (atoms or engine.batch_atoms))]


def _isolate(spec: EngineSpec, geometry: Geometry) -> Iterator[list[Isolation | None]]:
    engine = engine_for(spec)
    yield [isolate(engine, geometry)]


def _energies(spec: EngineSpec, start: Geometry) -> Iterator[tuple[Floats, float]]:
    """Yield the energies at a start and near it, and their tolerance. A failure yields nothing."""
    engine = engine_for(spec)
    answers = []
    for geometry in (start, distorted(start), start):
        answers += engine.compute([geometry], forces=False)
    first, _, again = answers
    if isinstance(first, Result) and isinstance(again, Result):
        energies = np.array([each.energy for each in answers[:2] if isinstance(each, Result)])
        single = energies.astype(np.float32)
        rounding = 2 * np.spacing(np.abs(single).max()) if np.all(single == energies) else 0
        yield energies, max(_SAME_ENERGY, float(rounding), 10 * abs(again.energy - first.energy))


def _answer(spec: EngineSpec, geometry: Geometry) -> Iterator[tuple[Any, parts.Parts]]:
    engine = engine_for(spec)
    (answer,) = engine.compute([geometry])
    with loading():
        versions = {name: [version] for name, version in engine.versions().items()}
        found = parts.files() | parts.packages(()) | versions
    found.pop("optbench", None)
    yield answer, found
