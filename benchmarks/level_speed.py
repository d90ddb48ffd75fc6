"""Time a gradient at a large basis by the fast SCF and by stock PySCF, on one thread each.

python benchmarks/level_speed.py [--level LEVEL]           # favipiravir, 15 atoms
python benchmarks/level_speed.py --memory [--level LEVEL]  # an energy at 50 atoms, fast SCF only
"""

from __future__ import annotations

import argparse
import resource
import time

from optbench.chem.embedding import embed_one
from optbench.conformer import Geometry
from optbench.datasets.load import load_set
from optbench.engines import dft
from optbench.engines.base import GIB, EngineSpec, Hardware, Result
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

FIFTY_ATOMS = "CCOC(=O)N1CCC(=C2c3ccc(Cl)cc3CCc3cccnc32)CC1"  # loratadine


def timed(level: str, geometry: Geometry, fast: bool, forces: bool) -> Result:
    """Print a row for one calculation from nothing. The peak is the process's so far."""
    spec = EngineSpec("pyscf", "pyscf", {"level": level, "tuned": fast})
    engine = dft.create(spec, Hardware(memory_bytes=64 * GIB if fast else 8 * GIB))
    if fast:
        engine.compute([embed_one("O", 1)])  # compiles the kernels
    wall, cpu = time.perf_counter(), time.process_time()
    (found,) = engine.compute([geometry], forces=forces)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    solver = [line for line in engine.log if not line.startswith(" ")][-1].rstrip(":")
    asked = engine.memory_bytes(geometry) / GIB
    print(f"| {solver} | {wall:.0f} | {cpu:.0f} | {peak:.1f} | {asked:.1f} |", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--level", default="wb97m-d3bj/def2-tzvpp")
    parser.add_argument("--memory", action="store_true")
    options = parser.parse_args()
    print("| solver | seconds | CPU seconds | peak, GiB | asked for, GiB |\n|---|--:|--:|--:|--:|")
    if options.memory:
        timed(options.level, embed_one(FIFTY_ATOMS, 1), fast=True, forces=False)
        return
    start = next(c.start for c in load_set("drugs").conformers if c.molecule == "favipiravir")
    ours, stock = (timed(options.level, start, fast, forces=True) for fast in (True, False))
    force = abs(ours.forces - stock.forces).max() * BOHR / HARTREE
    energy = (ours.energy - stock.energy) / KCAL_PER_MOL
    print(f"\nFast minus stock: {energy:+.3f} kcal/mol; forces within {force:.1e} Hartree/Bohr.")


if __name__ == "__main__":
    main()
