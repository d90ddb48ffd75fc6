"""Recompute some reference energies of a bundled set with Psi4.

python benchmarks/spot_check.py               # three of `drugs`, with their forces
python benchmarks/spot_check.py drugs-large   # two of that, energies alone
"""

import sys

import numpy as np

from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

MOLECULES = {
    "drugs": ("favipiravir", "isoflurane", "bromisoval"),
    "drugs-large": ("leflunomide", "bromazepam"),
}


def main(name="drugs"):
    data, forces = load_set(name), name == "drugs"
    psi4 = registry.create(registry.oracle_spec("psi4", data.info.level))
    print(
        f"| conformer | stored E_opt, Hartree | Psi4 {psi4.versions()['psi4']} minus stored, "
        "kcal/mol | Psi4's largest force, Hartree/Bohr |\n|---|--:|--:|--:|"
    )
    by_name = {conformer.molecule: conformer for conformer in data.conformers}
    for conformer in map(by_name.get, MOLECULES[name]):
        minimum, force = conformer.start.moved_to(conformer.optimal_positions), ""
        (answer,) = psi4.compute([minimum], forces=forces)
        stored = conformer.optimal_energy
        if forces:
            force = f"{np.linalg.norm(answer.forces, axis=1).max() * BOHR / HARTREE:.1e}"
        print(
            f"| {conformer.id} | {stored / HARTREE:.6f} "
            f"| {(answer.energy - stored) / KCAL_PER_MOL:+.3f} | {force} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
