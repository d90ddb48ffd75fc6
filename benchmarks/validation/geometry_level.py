"""What `--geometry-level` loses: five scans relaxed at cheaper levels, against those at the level.

    python -m benchmarks.validation.geometry_level FOLDER [--level LEVEL] [--cheaper LEVEL ...]

The sets stay in FOLDER, so the same command resumes. Each profile has its zero at the frame that is
lowest when relaxed at the level itself. With the defaults, this is a long DFT job.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

import optbench
from optbench.conformer import Floats
from optbench.datasets.added_levels import level_file
from optbench.datasets.frames import load_frames
from optbench.datasets.options import ReadOptions
from optbench.levels import DEFAULT_LEVEL
from optbench.units import KCAL_PER_MOL

# A biaryl, an amide, a sulfonamide, an aryl ether and an ion.
MOLECULES = {
    "c1coc(c1)-c1nccs1": "furylthiazole",
    "CNC(C)=O": "N-methylacetamide",
    "CNS(C)(=O)=O": "N-methylmethanesulfonamide",
    "COc1ccccc1": "anisole",
    "[O-]C(=O)c1ccccn1": "picolinate",
}
BONDS = ("a-!@a", "O=[C:1]-[N:2]", "S-N", "c-O", "c-C")


def profiles(output: Path, source: Path, **options: object) -> dict[str, dict[float, float]]:
    """Build a set, and return each scan's energy in kcal/mol by angle."""
    optbench.dataset_build(source, output, task="torsions", scan=BONDS, **options)
    found = defaultdict(dict)
    for frame in load_frames(str(output), "torsions", None, ReadOptions()).conformers:
        found[frame.keys["scan"]][frame.keys["dihedral_angle"]] = frame.energy / KCAL_PER_MOL
    return found


def errors(cheap: dict[float, float], full: dict[float, float]) -> Floats:
    """Return the errors of a profile at the angles that both have."""
    angles = sorted(cheap.keys() & full.keys(), key=full.get)
    differences = np.array([cheap[angle] - full[angle] for angle in angles])
    return differences[1:] - differences[0]


def main() -> None:
    """Print a row for each cheaper level and scan."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--level", default="wb97m-v/def2-tzvpd")
    parser.add_argument("--cheaper", nargs="+", default=[DEFAULT_LEVEL, "gfn2-xtb"])
    parser.add_argument("--step", type=float, default=30)
    parser.add_argument("--limit", type=int)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    source = given.folder / "five.smi"
    source.write_text("".join(f"{smiles} {name}\n" for smiles, name in MOLECULES.items()))
    options = {"scan_step": given.step, "limit": given.limit, "workers": given.workers}
    full = profiles(given.folder / "full.db", source, level=given.level, **options)
    print("| geometries | scan | frames | barrier | mean error | largest, kcal/mol |")
    for cheaper in given.cheaper:
        output = given.folder / level_file(source, cheaper).name
        cheap = profiles(output, source, level=given.level, geometry_level=cheaper, **options)
        for scan, profile in full.items():
            sizes, barrier = abs(errors(cheap[scan], profile)), np.ptp(list(profile.values()))
            print(
                f"| {cheaper} | {scan} | {len(sizes) + 1} | {barrier:.2f} | {sizes.mean():.3f} | "
                f"{sizes.max():.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
