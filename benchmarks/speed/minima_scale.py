"""Time and memory of reading the field's sets, and of reporting on a set of minima.

    python -m benchmarks.speed.minima_scale [--sizes 7000 70000] [--only json report]

The files hold copies of the molecules of `drugs`, shaken, with made-up energies. The report is of a
real run of MMFF on 140 of them, whose stored rows are copied under new ids, seven conformers to a
molecule. Each figure comes from a fresh process.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import parquet

import optbench
from benchmarks.speed.readers import peak_megabytes
from optbench.datasets.load import load_set
from optbench.store.run_entry import scope_of
from optbench.store.run_store import RunStore
from optbench.store.sqlite import writing
from optbench.tasks.registry import possible_tasks
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

SAMPLE = 140
TASKS = {
    "json": "read yammbs JSON, with `--minima`",
    "npz": "read VQM24 `.npz`",
    "parquet": "read QM1B Parquet",
    "limit": "the same, with `--limit 100`",
    "report": "`report`",
}


def write_sets(folder: Path, size: int) -> None:
    drugs, random = load_set("drugs").conformers, np.random.default_rng(0)
    chosen = [drugs[row % len(drugs)] for row in range(size)]
    numbers, smiles = [c.start.numbers for c in chosen], [c.smiles for c in chosen]
    places = [c.optimal_positions + random.normal(0, 0.02, (len(c.start), 3)) for c in chosen]
    energies = np.array([c.optimal_energy for c in chosen]) + random.uniform(0, 0.2, size)
    records = [
        {
            "qcarchive_id": row,
            "mapped_smiles": chosen[row].start.mapped_smiles,
            "coordinates": places[row].tolist(),
            "final_energy": energies[row] / KCAL_PER_MOL,
        }
        for row in range(size)
    ]
    (folder / "set.json").write_text(json.dumps({"qm_molecules": records}))
    ragged = {"atoms": np.array(numbers, object), "coordinates": np.array(places, object)}
    np.savez(folder / "set.npz", Etot=energies / HARTREE, graphs=smiles, **ragged)
    flat = [positions.ravel() / BOHR for positions in places]
    table = pyarrow.table({"smile": smiles, "z": numbers, "pos": flat, "energy": energies})
    parquet.write_table(table, folder / "set.parquet")


def write_run(folder: Path, size: int) -> None:
    options = {"minima": True, "oracle": "none", "fmax": 0.05, "workers": 1}
    (run,) = optbench.run("mmff", folder / "set.json", limit=SAMPLE, out=folder, **options)
    with writing(folder) as store:
        stored = RunStore(store, run.id, possible_tasks)
        scope, job = scope_of(stored.job), stored.job_id
        conformers, ends = store.read("conformer", scope), store.read("relaxation", job)
        for row in range(SAMPLE, size):
            like = conformers[str(row % SAMPLE)]
            names = {"id": str(row), "molecule": f"{like['molecule']} {row // SAMPLE}"}
            store.put("conformer", scope, str(row), like | names)
            store.put("relaxation", job, str(row), ends[like["id"]])
        stored.update_entry(conformers=list(map(str, range(size))))


def measure(task: str, folder: Path) -> None:
    start = time.process_time()
    if task == "report":
        optbench.report(folder)
    elif task == "limit":
        load_set(str(folder / "set.parquet"), limit=100)
    else:
        load_set(str(folder / f"set.{task}"), minima=task == "json")
    print(f"{time.process_time() - start:.1f} s, {peak_megabytes():.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[7000, 70000])
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure[0], Path(options.measure[1]))
    cells = {task: [TASKS[task]] for task in options.only}
    for size in options.sizes:
        with tempfile.TemporaryDirectory() as folder:
            write_sets(Path(folder), size)
            write_run(Path(folder), size)
            for task, row in cells.items():
                command = [sys.executable, "-m", __spec__.name, "--measure", task, folder]
                row.append(subprocess.check_output(command, text=True).strip())
    print("| CPU time, peak |", " | ".join(f"{size:,}" for size in options.sizes), "|")
    print("|---|" + "--:|" * len(options.sizes))
    print(*(f"| {' | '.join(row)} |" for row in cells.values()), sep="\n")


if __name__ == "__main__":
    main()
