"""`doctor` runs each engine in a child process, since an installed one may still be broken."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from optbench.cards import bundled_cards
from optbench.chem.bond_orders import from_smiles
from optbench.chem.embedding import embed
from optbench.conformer import Geometry
from optbench.engines import environments, registry
from optbench.engines.base import EngineSpec, Failure
from optbench.engines.conformance import conformance
from optbench.engines.devices import accelerators
from optbench.engines.isolation import WATER
from optbench.engines.live import Model, spec_of
from optbench.engines.options import single, with_options
from optbench.errors import InputError, MachineError, OptbenchError
from optbench.levels.libraries import library_states
from optbench.runs.live_preflight import LIVE_MEMORY
from optbench.runs.preflight import isolated
from optbench.workers.in_process import InProcessPool
from optbench.workers.pool import Pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import engine_for

_HYDROGEN_CYANIDE = Geometry(
    np.array([6, 7, 1]),
    np.array([[0.0, 0.0, 0.0], [1.25, 0.0, 0.0], [-1.0, 0.3, 0.1]]),
    mapped_smiles="[C:1](#[N:2])[H:3]",
)
_ENGINES = {"mmff": "mmff", "xtb": "xtb", "networks": "neural", "pyscf": "pyscf", "psi4": "psi4"}
_REMEMBERS = "it remembers the last molecule through reset(), so each relaxation gets a "
_MEMORY = {
    "reset": "an earlier molecule does not change its forces",
    "copy": _REMEMBERS + "new copy of it",
    "factory": _REMEMBERS + "new one from its factory",
    "process": _REMEMBERS + "new process, which is slow",
}
_EXTRAS = {
    "cluster": ("distributed", "dask-jobqueue"),
    "sella": ("sella",),
    "pandas": ("pandas",),
    "parquet": ("pyarrow",),
}


def doctor(
    calc: Model | None = None, *, calc_options: Mapping[str, Any] | None = None
) -> list[tuple[str, str, str]]:
    """Try each engine and extra, and return its name, its state, and its versions or what to do.

    >>> {state for _, state, _ in optbench.doctor("mmff")}
    {'ok'}

    Args:
        calc: Check this calculator's forces instead, and return a row for each check.
        calc_options: Its settings. Both are as for `run`, with one calculator.
    """
    options = single(calc_options, "doctor")
    if calc is None:
        if options:
            raise InputError("--calc-option is a calculator's setting. Name that with --calc.")
        return list(_diagnose())
    spec, resources = with_options(spec_of(calc), options), Resources(workers=1)
    pool = InProcessPool(resources, spec.live) if spec.live else Pool(resources)
    with pool, spec.live.in_use() if spec.live else contextlib.nullcontext():
        found = isolated(pool, spec, embed(from_smiles("CCO"), seed=1)[0])
        spec = replace(spec, renewal=found.renewal if found else "reset")
        checks = call(pool, Job(_conformance, (spec,), 600), 1)
    if found is not None:
        how = "reset" if found.forgets else found.renewal
        memory = LIVE_MEMORY if spec.live and how == "process" else _MEMORY[how]
        checks.append(("memory", found.forgets, memory))
    return [(name, "ok" if holds else "differs", detail) for name, holds, detail in checks]


def _diagnose() -> Iterator[tuple[str, str, str]]:
    with Pool(Resources(workers=1)) as pool:
        for name, engine in _ENGINES.items():
            if advice := registry.missing(engine):
                yield name, "missing", advice
                continue
            try:
                yield name, "ready", call(pool, Job(_try_out, (engine,), 300), 1)[0]
            except OptbenchError as error:
                log = error.log.splitlines()[-1:] if isinstance(error, MachineError) else []
                yield name, "broken", " ".join([f"{error}.", *log, "Try reinstalling it."])
    yield from library_states()
    for card in bundled_cards("calculators").values():
        if found := environments.status(card):
            yield card.name, *found
    for extra, packages in _EXTRAS.items():
        try:
            yield extra, "ready", ", ".join(f"{p} {metadata.version(p)}" for p in packages)
        except metadata.PackageNotFoundError:
            yield extra, "missing", f"Optional. Run `pip install {' '.join(packages)}`."


def _conformance(spec: EngineSpec) -> Iterator[tuple[str, bool, str]]:
    yield from conformance(engine_for(spec), [_HYDROGEN_CYANIDE, WATER])


def _try_out(engine: str) -> Iterator[str]:
    spec = EngineSpec(engine, engine)
    if registry.traits(engine).uses_device(spec):  # it can do nothing without weights
        import torch

        yield f"torch {torch.__version__}; {', '.join(accelerators()) or 'no GPU'}"
        return
    made = engine_for(spec)
    (answer,) = made.compute([WATER], forces=False)
    if isinstance(answer, Failure):
        raise InputError(f"It fails on water: {answer.reason}")
    yield ", ".join(f"{name} {version}" for name, version in made.versions().items())
