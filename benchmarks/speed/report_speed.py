"""Time `--help` and `report` on 2,000 conformers, and weigh the HTML page of six such runs.

The molecules are 2,000 distinct drug-sized ones. Their geometries and energies are made up, since
only their number matters here. Give a folder to keep the stores and the page.
"""

import itertools
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from rdkit import Chem
from rdkit.Chem import rdDepictor

from optbench.chem.molecule import mapped_smiles
from optbench.conformer import Conformer, ConformerSet, Geometry, SetInfo
from optbench.engines.base import EngineSpec
from optbench.levels import DEFAULT_LEVEL
from optbench.records import OracleInfo, Protocol, Relaxation, Score
from optbench.store import catalog
from optbench.store.identity import Evidence
from optbench.store.run_store import RunStore
from optbench.store.sqlite import Store
from optbench.tasks.registry import possible_tasks
from optbench.tasks.relaxation.results import TERMINAL, Relaxations, Scores
from optbench.units import KCAL_PER_MOL

CONFORMERS = 2000
HEADS = "CC(C) COCC FC(F)(F)C C1CCCCC1 Clc1ccccc1 N#CCC O1CCN(CC1) CS(=O)(=O)C Brc1ccc(s1) CN(C)CC"
CORES = "c1ccc(cc1) c1cnc(nc1) c1ccc(o1) C1CCN(CC1) c1nc(cs1) c1cc(F)c(cc1) C1CC(C1) c1nnc(o1)"
LINKS = "C(=O)N CC(=O)N S(=O)(=O)N CCOC CNC(=O)"
TAILS = "c1ccccc1OC Cc1cccnc1 c1ccc2OCOc2c1 C1CCOCC1 c1cc(C)nn1C"


def made_up_set(random):
    conformers = []
    parts = itertools.product(*(group.split() for group in (HEADS, CORES, LINKS, TAILS)))
    for place, smiles in enumerate(map("".join, itertools.islice(parts, CONFORMERS))):
        mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
        rdDepictor.Compute2DCoords(mol)
        points = mol.GetConformer().GetPositions() + random.normal(0, 0.05, (mol.GetNumAtoms(), 3))
        numbers = np.array([atom.GetAtomicNum() for atom in mol.GetAtoms()])
        start = Geometry(numbers, points, mapped_smiles=mapped_smiles(mol))
        keys = {"split": ("structures", "scaffolds")[place % 2]}
        gap = random.uniform(20, 60) * KCAL_PER_MOL
        conformers.append(
            Conformer(f"{place}/0", smiles, start, smiles, gap, points, 0.0, points, keys)
        )
    return ConformerSet(SetInfo("made-up", "0" * 64, DEFAULT_LEVEL, "pyscf"), tuple(conformers))


def store_run(folder, data, rank, random):
    spec = EngineSpec(f"model-{rank}", "neural", sha256=str(rank) * 64, text=f"model-{rank}")
    folder.mkdir(parents=True, exist_ok=True)
    with Store(folder, write=True) as store:
        job = catalog.enter_job(
            store, catalog.describe_job(spec, Evidence(), data.info, Protocol()), data
        )
        label, oracle = (
            {"name": spec.name, "spec": spec.text},
            OracleInfo("pyscf", DEFAULT_LEVEL, 0.1 * KCAL_PER_MOL),
        )
        run_id = catalog.enter_run(store, job, label, "relaxation", data, oracle, None)
        run = RunStore(store, run_id, possible_tasks, data.conformers)
        for conformer in data.conformers:
            if random.random() < 0.002 * rank**2:
                relaxation = Relaxation(None, 0, 1, False, 0.0, "non-finite forces")
                score = Score(None, relaxation.failure)
            else:
                points = conformer.start.positions
                moved = points + random.normal(0, 0.03 * rank, points.shape)
                steps, rmsd = int(random.integers(60, 90 * rank)), random.gamma(1.5, 0.06 * rank)
                relaxation = Relaxation(moved, steps, steps + 1, True, 200 / 3**rank, rmsd=rmsd)
                residual = random.lognormal(0.55 * rank - 1.9, 0.7) + random.normal(0, 0.2)
                score = Score(residual * KCAL_PER_MOL)
            run.results(Relaxations).records[conformer.id] = relaxation
            run.results(Scores).at[TERMINAL][conformer.id] = score
        store.commit()


def timed(arguments, repeats):
    """Return the least wall and CPU seconds of a command."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, "-m", "optbench", *map(str, arguments)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu
        times.append((time.perf_counter() - wall, used))
    return np.min(times, axis=0)


def main(folder):
    random = np.random.default_rng(0)
    one, six, page = folder / "one", folder / "six", folder / "report.html"
    data = made_up_set(random)
    store_run(one, data, 1, random)
    for rank in range(1, 7):
        store_run(six, data, rank, random)
    print("| command | runs | wall, s | CPU, s |\n|---|--:|--:|--:|")
    for name, runs, arguments, repeats in (
        ("--help", "", ["--help"], 3),
        ("report", 1, ["report", one], 3),
        ("report --format json", 1, ["report", one, "--format", "json"], 3),
        ("report", 6, ["report", six], 3),
        ("report --format html", 6, ["report", six, "--output", page], 1),
    ):
        wall, cpu = timed(arguments, repeats)
        print(f"| `optbench {name}` | {runs} | {wall:.2f} | {cpu:.2f} |", flush=True)
    print(f"\nThe page of {CONFORMERS:,} conformers and 6 runs: {page.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
