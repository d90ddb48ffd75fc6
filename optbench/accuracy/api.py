"""`accuracy`: a calculator's errors against the energies and forces that a set stores."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any, Unpack

from optbench.accuracy.error_sums import ErrorSums
from optbench.accuracy.measure import PredictionStage, SetCounts
from optbench.conformer import Conformer, Geometry
from optbench.datasets.file_record import ReadingState
from optbench.datasets.keywords import spell_out
from optbench.datasets.load import warn_of_assumed_level
from optbench.datasets.options import ReadKeywords, ReadOptions
from optbench.datasets.sources import find_source
from optbench.datasets.stream import Stream, provenance
from optbench.engines.options import single, with_options
from optbench.engines.registry import at_level, traits
from optbench.engines.specs import resolve
from optbench.errors import InputError, check_positive
from optbench.files import Name
from optbench.notices import notice
from optbench.progress import Progress, tell
from optbench.runs.preflight import renewal_of, tuned_on
from optbench.tasks.accuracy.labels import comparable_zero, is_labelled
from optbench.workers.gpu_wait import Workload
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources

FORMAT_VERSION = 1
_TRIALS = 5  # starts on which a plug-in is tried for a memory of earlier ones


@spell_out(ReadKeywords)
def accuracy(
    calc: Name,
    data: Name,
    *,
    calc_options: Mapping[str, Any] | None = None,
    limit: int | None = None,
    format: str = "json",  # noqa: ARG001
    device: str = "auto",
    workers: int | None = None,
    batch_atoms: int | None = None,
    timeout: float | None = None,
    **keywords: Unpack[ReadKeywords],
) -> dict[str, Any]:
    """Return a calculator's errors against a set's labels, as in docs/reference/accuracy.md.

    >>> hartree_per_angstrom = optbench.accuracy("xtb", "demo")["forces_mae"]

    Args:
        calc, data: As for `run`, by name or path. For objects, use `run` with task="accuracy".
        calc_options, limit, device, workers, batch_atoms, timeout: As for `run`.
        format: How the command prints the result. It changes nothing here.
    """
    this_pass = ReadingState(ReadOptions().with_flags(keywords), tell)
    if not all(isinstance(each, str | os.PathLike) for each in (calc, data)):
        raise InputError(
            '`accuracy` takes names and paths. For Python objects, use `run` with task="accuracy".'
        )
    spec = with_options(resolve(os.fspath(calc)), single(calc_options, "accuracy"))
    resources = Resources(device=device, workers=workers, batch_atoms=batch_atoms, timeout=timeout)
    check_positive(limit=limit)
    source = find_source(os.fspath(data), this_pass)
    theory, _ = provenance(source, this_pass)
    spec = at_level(spec, theory.name)
    with_bonds = traits(spec.engine).needs_bonds or traits(spec.engine).outside_code
    stream = Stream(source, this_pass, theory, with_bonds, embed=False, distinct=False)
    counts = SetCounts.of(stream.read(limit), source.name)
    warn_of_assumed_level(source, this_pass, theory)
    stream.reading = ReadingState(this_pass.options)  # the second pass has nothing new to say
    with Pool(resources) as pool, Progress() as progress:
        workload = Workload(counts.labelled * len(counts.largest))
        own = fit_pool(pool, spec, counts.largest, resources.device, workload).energy_zero
        zero, why_not = comparable_zero(spec, own, theory, source.name, bool(counts.forces))
        if traits(spec.engine).outside_code:
            starts = (each.start for each in stream.read(_TRIALS) if isinstance(each, Conformer))
            spec = replace(spec, renewal=renewal_of(pool, spec, starts))
        sums = ErrorSums(theory.name, zero)
        progress.start(spec.name, counts.labelled)
        seen: list[str] = []
        rows = _recording_matches(filter(is_labelled, stream.read(limit)), tuned_on(spec), seen)
        PredictionStage(pool, progress, spec, sums, counts).run(rows)
    notes = this_pass.warnings + ([why_not] if why_not else [])
    if seen:
        notes.append(notice("tuned-on-test-molecules", label=spec.name, ids=seen))
    if unlabelled := counts.n - counts.labelled:
        notes.append(notice("unlabelled", lacking=unlabelled, n=counts.n))
    return {
        "version": FORMAT_VERSION,
        "calculator": spec.name,
        "data": source.name,
        "level": theory.name,
        "n": counts.n,
        "energy_mae": sums.energy.in_hartree(),
        "forces_mae": sums.forces.in_hartree(),
        "n_energy": sums.energy.conformers,
        "n_forces": sums.forces.conformers,
        "n_failed": sums.failures.count,
        "n_unscored": sums.faults.count,
        "failures": sums.failures.listed(),
        "faults": sums.faults.listed(),
        "notes": notes + sums.notes(spec.name),
        "n_skipped": len(this_pass.skipped),
        "skipped": [asdict(each) for each in this_pass.skipped],
    }


def _recording_matches(
    rows: Iterator[Any], test: Callable[[Geometry], bool], ids: list[str]
) -> Iterator[Any]:
    """Pass rows on, and add the ids of those that meet a test to a list."""
    for row in rows:
        if test(row.start):
            ids.append(row.id)
        yield row
