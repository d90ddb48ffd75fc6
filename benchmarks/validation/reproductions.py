"""Sets optbench's relative energies beside those of other programs, frame by frame.

    python -m benchmarks.validation.reproductions stored RUNS FOLDER
    python -m benchmarks.validation.reproductions ensemble FOLDER [--every 2]
    python -m benchmarks.validation.reproductions dft FOLDER [--every 2] [--out runs-dft]
    python -m benchmarks.validation.reproductions ccsdt FOLDER [--every 2] [--out runs-ccsdt]
    python -m benchmarks.validation.reproductions mmff [--limit 100] [--fmax 0.001]

FOLDER is `data/` of MobleyLab/qm-theory-benchmark. `stored` compares the runs of xTB and AIMNet2 on
`behara` in RUNS with the authors' own energies, and `ensemble` does so for the ensemble of AIMNet2
models in Auto3D's wheel. `dft` computes ten of their scans at B3LYP-D3BJ/DZVP, against their Psi4
energies, and `ccsdt` the same at the level of the bundled scans, against coupled cluster. `mmff`
relaxes `openff-torsions` with optbench, and with RDKit's own torsion constraint and minimizer.
`--every N` takes every Nth scan for `ensemble`, and every Nth angle for `dft` and `ccsdt`.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from collections import defaultdict
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
from rdkit import Chem
from rdkit.Chem import AllChem, rdMolTransforms

import optbench
from optbench.chem.molecule import to_mol
from optbench.datasets.formats import behara
from optbench.datasets.frames import load_frames
from optbench.datasets.group_keys import dihedrals_of
from optbench.datasets.options import ReadOptions
from optbench.units import HARTREE, KCAL_PER_MOL

GEOMETRIES = "MP2_heavy-aug-cc-pVTZ_torsiondrive_data.json"
# The seven smallest neutral molecules, two anions and a cation.
SCANS = ("39", "25", "56", "23", "30", "47", "50", "31", "9", "5")


def stored(runs: Path, folder: Path) -> None:
    files = {"xtb": "gfn2-xtb", "aimnet2": "aimnet2"}
    for run in (run for run in optbench.load_runs(runs) if run.calculator.name in files):
        path = folder / f"{files[run.calculator.name]}_single_points_data.json"
        theirs, ours, charges = json.loads(path.read_text()), defaultdict(list), {}
        for outcome in run.outcomes:
            scan = outcome.conformer.keys["scan"]
            ours[scan].append(outcome.result("energies").energy / KCAL_PER_MOL)
            charges[scan] = outcome.conformer.start.charge
        gaps = {scan: np.array(own) - min(own) - theirs[scan] for scan, own in ours.items()}
        print(f"{run.calculator.name}: {optbench.run_metrics(run)['rmse_own_zero_kcal']:.4f}")
        for name, is_ion in (("neutral", False), ("ions", True)):
            part = np.array([gap for scan, gap in gaps.items() if bool(charges[scan]) == is_ion])
            rms, worst = np.sqrt(np.mean(part**2)), np.abs(part).max()
            print(f"  {name}: from the authors' profiles, RMS {rms:.4f} and at most {worst:.4f}")


def ensemble(folder: Path, every: int) -> None:
    import torch

    path = distribution("Auto3D").locate_file("Auto3D/models/aimnet2_wb97m_ens_f.jpt")
    model = torch.jit.load(str(path))
    theirs = json.loads((folder / "aimnet2_single_points_data.json").read_text())
    frames, gaps, errors = load_frames("behara", "energies", None, ReadOptions()).conformers, [], []
    for name in list(theirs)[::every]:
        scan = [frame for frame in frames if frame.keys["scan"] == name]
        given = {
            "coord": torch.tensor(np.array([f.start.positions for f in scan]), dtype=torch.float32),
            "numbers": torch.tensor(np.array([f.start.numbers for f in scan])),
            "charge": torch.tensor([float(f.start.charge) for f in scan]),
        }
        with torch.jit.optimized_execution(False):
            own = model(given)["energy"].detach().numpy() / KCAL_PER_MOL
        reference = np.array([frame.energy for frame in scan]) / KCAL_PER_MOL
        gaps += list(own - own.min() - theirs[name])
        errors += list(own - own.min() - reference + reference.min())
    print(f"{len(gaps)} frames: own-zero RMSE {np.sqrt(np.mean(np.square(errors))):.4f}")
    print(f"at most {np.abs(gaps).max():.4f} from the authors' profiles")


def ten_scans(folder: Path, every: int, out: Path, energies: Path, level: str) -> Path:
    """Write the card of `SCANS`, with the energies of one level."""
    scans = json.loads((folder / GEOMETRIES).read_text())
    chosen = {
        name: {key: v[::every] if isinstance(v, list) else v for key, v in scans[name].items()}
        for name in SCANS
    }
    out.mkdir(exist_ok=True)
    (out / "scans.json").write_text(json.dumps(chosen))
    keys = {"file": "scans.json", "energies_file": str(energies.resolve()), "level": level}
    card = out / "ten-scans.toml"
    card.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return card


def ccsdt(folder: Path, every: int, out: Path) -> None:
    energies = behara.energies_beside(folder / GEOMETRIES)
    card = ten_scans(folder, every, out, energies, "ccsd(t)/cbs")
    runs = optbench.run("pyscf", card, task="energies", level="wb97m-v/def2-tzvpd", out=out)
    print(optbench.report(runs, verbose=True))


def dft(folder: Path, every: int, out: Path) -> None:
    energies = folder / "b3lyp-d3bj_dzvp_single_points_data.json"
    card = ten_scans(folder, every, out, energies, "b3lyp-d3bj/dzvp")
    (run,) = optbench.run("pyscf", card, task="energies", out=out, workers=1)
    (report,) = json.loads(optbench.report(out, format="json"))["runs"]
    print("| scan | charge | largest error of a total | of a relative energy |\n|---|--:|--:|--:|")
    for name in SCANS:
        own = [outcome for outcome in run.outcomes if outcome.conformer.keys["scan"] == name]
        total = max((o.result("energies").energy - o.conformer.energy for o in own), key=abs)
        errors = (c["relative_error_kcal"] or 0 for c in report["conformers"] if c["scan"] == name)
        figures = f"{total / KCAL_PER_MOL:+.3f} | {max(map(abs, errors)):.3f}"
        print(f"| {name} | {own[0].conformer.start.charge} | {figures} |")
    print(f"{len(run.outcomes)} frames, RMSE {report['relative_rmse_kcal']:.4f} kcal/mol")


def by_rdkit(mol: Chem.Mol, atoms: list[int]) -> float:
    """Return the energy in kcal/mol, once RDKit has minimized it with a dihedral restrained."""
    angle = rdMolTransforms.GetDihedralDeg(mol.GetConformer(), *atoms)
    properties = AllChem.MMFFGetMoleculeProperties(mol)
    field = AllChem.MMFFGetMoleculeForceField(mol, properties)
    field.MMFFAddTorsionConstraint(*atoms, False, angle, angle, 100.0)  # kcal/mol/degree²
    field.Minimize(maxIts=20_000, forceTol=1e-6, energyTol=1e-10)
    return AllChem.MMFFGetMoleculeForceField(mol, properties).CalcEnergy()


def mmff(limit: int | None, fmax: float, out: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        options = {"limit": limit, "fmax": fmax, "out": out or folder, "workers": 1}
        (run,) = optbench.run("mmff", "openff-torsions", **options)
    gaps, random = [], np.random.default_rng(0)
    print("| frame | less RDKit's | less RDKit's from our end | from our end, shaken |")
    for outcome in run.outcomes:
        start, end = outcome.conformer.start, outcome.relaxation
        atoms = list(dihedrals_of(outcome.conformer)[0])
        ours = end.energy / KCAL_PER_MOL
        gaps.append(ours - by_rdkit(to_mol(start), atoms))
        if abs(gaps[-1]) >= 0.01:
            shake = random.normal(0, 0.02, end.positions.shape)
            shake[atoms] = 0
            ends = (to_mol(start.moved_to(end.positions + each)) for each in (0, shake))
            figures = gaps[-1], *(ours - by_rdkit(mol, atoms) for mol in ends)
            print(f"| {outcome.conformer.id} |", *(f"{figure:+.3f} |" for figure in figures))
    sizes = np.abs(gaps)
    print(f"{len(gaps)} frames; median {np.median(sizes):.5f}; {(sizes < 0.01).sum()} within 0.01")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for function in (stored, ensemble, dft, ccsdt, mmff):
        command = commands.add_parser(function.__name__)
        command.set_defaults(function=function)
        if function is stored:
            command.add_argument("runs", type=Path)
        if function is mmff:
            command.add_argument("--limit", type=int)
            command.add_argument("--fmax", type=float, default=1e-5 * HARTREE)
            command.add_argument("--out", type=Path)
        else:
            command.add_argument("folder", type=Path)
        if function in (ensemble, dft, ccsdt):
            command.add_argument("--every", type=int, default=1)
        if function in (dft, ccsdt):
            command.add_argument("--out", type=Path, default=Path(f"runs-{function.__name__}"))
    options = vars(parser.parse_args())
    options.pop("function")(**options)


if __name__ == "__main__":
    main()
