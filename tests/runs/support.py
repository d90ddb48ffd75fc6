"""Small sets, misbehaving plug-ins and process helpers for the tests of whole runs."""

import contextlib
import functools
import itertools
import json
import os
import subprocess
import time
from pathlib import Path
from unittest import mock

import ase.db
import ase.io
import psutil

from optbench.chem.molecule import to_atoms
from optbench.engines import registry
from optbench.geomopt.batch import relax
from optbench.records import Protocol
from optbench.report.grouping import summarize
from optbench.store.facts import Facts
from optbench.tasks.stored import load_runs
from optbench.units import HARTREE
from tests.support import OPTBENCH, embed, optbench

MOLECULES = ("CO", "CCF", "NC=O", "CS", "CCl", "OCC=O")
PLUGIN = Path(__file__).with_name("misbehaving.py")


@functools.cache
def _references(smiles, seed):
    engine, start = registry.create(registry.resolve("xtb")), embed(smiles, seed)
    (first,) = engine.compute([start])
    (done,) = filter(None, relax(engine, [start], Protocol(fmax=2e-3)))
    (last,) = engine.compute([start.moved_to(done.relaxation.positions)])
    return start, first, done.relaxation.positions, last


def write_set(path, molecules=MOLECULES, seeds=1, scale=1.0, shift=0.0):
    """Write a set with GFN2-xTB references, which is scored in no time."""
    with ase.db.connect(path) as db:
        for number, smiles in enumerate(molecules):
            for seed in range(seeds):
                start, first, optimum, last = _references(smiles, seed + 1)
                data = {
                    "energy": first.energy / HARTREE * scale + shift,
                    "optimal_energy": last.energy / HARTREE * scale + shift,
                    "optimal_positions": optimum,
                    "mapped_smiles": start.mapped_smiles,
                    "charge": start.charge,
                    "multiplicity": start.multiplicity,
                }
                keys = {"moses_id": number, "conformation_id": seed, "smiles": smiles}
                db.write(to_atoms(start), data=data, **keys)
    facts = {"version": 1, "level": "gfn2-xtb", "engine": "xtb", "energies": "total"}
    ase.db.connect(path).metadata = {"optbench": facts}
    return path


def write_folder(folder, molecules):
    """Write an extended XYZ file with GFN2-xTB references for each name and SMILES."""
    folder.mkdir(exist_ok=True)
    for name, smiles in molecules.items():
        start, first, _, last = _references(smiles, 1)
        atoms = ase.Atoms(start.numbers, start.positions)
        atoms.info = {"energy": first.energy, "optimal_energy": last.energy, "smiles": smiles}
        ase.io.write(folder / f"{name}.xyz", atoms, format="extxyz")
    return folder


def card(folder, factory="xtb", **settings):
    """Write a card for a factory of misbehaving.py."""
    lines = [f"factory = {json.dumps(f'{PLUGIN}:{factory}')}", "[settings]"]
    lines += [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    path = folder / "plugin.toml"
    path.write_text("\n".join(lines))
    return path


def notices_in(*folders):
    """Return the notices of the runs in some folders, by code."""
    return {each.code: each for each in summarize(load_runs(*folders)).all_notices}


def report(*folders, expect=0):
    """Return the runs of `report --format json`."""
    return json.loads(optbench("report", *folders, "--format", "json", expect=expect).stdout)[
        "runs"
    ]


def results(run):
    """Return all of a run that must not depend on how, where or in how many goes it was done."""
    return {
        o.conformer.id: (
            o.relaxation.steps,
            o.relaxation.failure,
            None if o.relaxation.positions is None else o.relaxation.positions.tolist(),
            o.score and (o.score.energy, o.score.failure),
        )
        for o in run.outcomes
        if o.relaxation
    }


@contextlib.contextmanager
def interrupted(kind, after):
    """Press Ctrl-C once so many facts of a kind are stored, if they ever are."""
    stores, count = Facts.__setitem__, itertools.count(1)

    def counted(facts, key, record):
        stores(facts, key, record)
        if facts.kind.endswith(kind) and next(count) == after:
            raise KeyboardInterrupt

    with mock.patch.object(Facts, "__setitem__", counted), contextlib.suppress(KeyboardInterrupt):
        yield


def launch(*arguments, scratch=None):
    """Start the command in the background."""
    return subprocess.Popen(
        [*OPTBENCH, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | ({"TMPDIR": str(scratch)} if scratch else {}),
    )


def wait_for(condition, seconds=240):
    """Return a function's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
