"""The error of `--strain estimate`, against relaxations to convergence.

    python -m benchmarks.validation.strain_error FOLDER [--calc SPEC ...] [--large N] [--workers N]

The molecules are eight small drugs and the first of `drugs-large`. None had a part in choosing the
estimate's rule or the guide's prior. A second run resumes in FOLDER.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import numpy as np

import optbench

# Model-written, and not checked against a database.
SMALL = """\
NC(=O)CN1CCCC1=O piracetam
NS(=O)(=O)Cc1noc2ccccc12 zonisamide
O=c1[nH]c2cc(Cl)ccc2o1 chlorzoxazone
Nc1ccc(O)c(C(=O)O)c1 mesalazine
CCc1cc(C(N)=S)ccn1 ethionamide
C=C[C@@H](N)CCC(=O)O vigabatrin
OC[C@@H](S)CS dimercaprol
Nc1[nH]c(=O)ncc1F flucytosine
"""
WORST = 5


def measured(options: argparse.Namespace, data: str, limit: int | None, mode: str) -> dict:
    """Return each conformer's figures. They are kept, as a report shows only the latest mode."""
    out = options.folder / Path(data).stem
    kept = out.with_suffix(f".{mode}.json")
    if not kept.exists():
        optbench.run(options.calc, data, limit=limit, out=out, strain=mode, workers=options.workers)
        optbench.report(out, output=kept)
    runs = json.loads(kept.read_text())["runs"]
    return {(run["label"], each["id"]): each for run in runs for each in run["conformers"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--calc", nargs="+", default=["mmff", "xtb", "GOLF-10k"])
    parser.add_argument("--large", type=int, default=2)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    (small := options.folder / "small.smi").write_text(SMALL)
    sets = [("small", str(small), None), ("large", "drugs-large", options.large)]
    rows = []
    for size, data, limit in sets if options.large else sets[:1]:
        estimates, relaxed = (measured(options, data, limit, m) for m in ("estimate", "relax"))
        for key, full in relaxed.items():
            error = 100 * (estimates[key]["strain_kcal"] / full["strain_kcal"] - 1)
            rows.append((size, *key, error, estimates[key], full))

    print("| geometries | n | median error, % | largest | gradients | to convergence |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in dict.fromkeys(["all", *(row[0] for row in rows), *(row[1] for row in rows)]):
        own = [row for row in rows if name in ("all", *row[:2])]
        errors = np.abs([row[3] for row in own])
        counts = (np.mean([row[k]["strain_gradients"] for row in own]) for k in (4, 5))
        figures = f"{np.median(errors):.1f} | {errors.max():.0f} | " + "{:.1f} | {:.1f}".format(
            *counts
        )
        print(f"| {name} | {len(own)} | {figures} |")
    print("\n| the worst | estimate, kcal/mol | relaxed | error, % | gradients | to convergence |")
    print("|---|--:|--:|--:|--:|--:|")
    for _, label, id, error, estimate, full in sorted(rows, key=lambda r: -abs(r[3]))[:WORST]:
        bound = "≥ " * estimate["strain_lower_bound"]
        print(
            f"| {id}, {label} | {bound}{estimate['strain_kcal']:.2f} | {full['strain_kcal']:.2f} | "
            f"{error:+.0f} | {estimate['strain_gradients']} | {full['strain_gradients']} |"
        )
    bounds = sum(row[4]["strain_lower_bound"] for row in rows)
    crossed = sum((row[4]["strain_kcal"] < 1) != (row[5]["strain_kcal"] < 1) for row in rows)
    print(f"\nMarked as lower bounds: {bounds}. On the wrong side of 1 kcal/mol: {crossed}.")


if __name__ == "__main__":
    main()
