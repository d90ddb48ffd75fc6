"""Recompute some reference energies of a bundled set with Psi4.

    python -m benchmarks.validation.spot_check [SET] [--level LEVEL] [--molecules NAME ...]
        [--forces]

Each row has Psi4's energy at the reference, minus the stored one. OPTBENCH_PSI4 names the Psi4.
"""

from __future__ import annotations

import argparse

import numpy as np

from optbench.datasets.load import load_set
from optbench.datasets.options import ReadOptions
from optbench.engines import registry
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

MOLECULES = {
    "drugs": ("favipiravir", "isoflurane", "bromisoval"),
    "drugs-large": ("leflunomide", "bromazepam"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("set", nargs="?", choices=MOLECULES, default="drugs")
    parser.add_argument("--level", help="one of the set's levels; default: its first")
    parser.add_argument("--molecules", nargs="+", metavar="NAME")
    parser.add_argument("--forces", action="store_true", help="give Psi4's largest force too")
    options = parser.parse_args()
    data = load_set(options.set, options=ReadOptions(level=options.level))
    by_name = {conformer.molecule: conformer for conformer in data.conformers}
    chosen = [by_name[name] for name in options.molecules or MOLECULES[options.set]]
    if chosen[0].optimal_energy is None:
        parser.error(f"{options.set} has no references at {options.level}")
    psi4 = registry.create(registry.oracle_spec("psi4", data.info.level))
    print(
        f"| conformer at {data.info.level} | stored E_opt, Hartree "
        f"| Psi4 {psi4.versions()['psi4']} minus stored, kcal/mol "
        "| Psi4's largest force, Hartree/Bohr |\n|---|--:|--:|--:|"
    )
    for conformer in chosen:
        minimum, force = conformer.start.moved_to(conformer.optimal_positions), ""
        (answer,) = psi4.compute([minimum], forces=options.forces)
        stored = conformer.optimal_energy
        if options.forces:
            force = f"{np.linalg.norm(answer.forces, axis=1).max() * BOHR / HARTREE:.1e}"
        print(
            f"| {conformer.id} | {stored / HARTREE:.6f} "
            f"| {(answer.energy - stored) / KCAL_PER_MOL:+.3f} | {force} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
