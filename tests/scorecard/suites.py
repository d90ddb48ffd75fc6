"""A small suite with GFN2-xTB references, which has a measure of every main task."""

import ase.io

from optbench.chem.molecule import to_atoms
from optbench.engines import registry
from tests.runs.support import MOLECULES, write_set
from tests.support import embed
from tests.tasks import scans
from tests.tasks.test_minima import minimum

MEASURES = ["relaxation", "true minima", "forces", "conformers", "torsions"]
SUITE = """
paper = "starts.db"

[[measures]]
name = "relaxation"
data = "starts.db"
metric = "residual_kcal"
statistic = "median"
fmax = 0.02

[[measures]]
name = "true minima"
data = "starts.db"
metric = "pct_true_minimum"
fmax = 0.02

[[measures]]
name = "forces"
data = "labels.xyz"
task = "accuracy"
level = "gfn2-xtb"
energy_unit = "ev"
metric = "forces_mae_kcal"

[[measures]]
name = "conformers"
data = "minima.xyz"
task = "minima"
oracle = "none"
level = "gfn2-xtb"
energy_unit = "ev"
metric = "dde_mae_kcal"
fmax = 0.02
steps = 40

[[measures]]
name = "torsions"
data = "scans.xyz"
task = "torsions"
energy_unit = "kcal/mol"
metric = "relative_mae_kcal"
fmax = 0.02
steps = 40
"""


def write_suite(folder):
    write_set(folder / "starts.db")
    engine, labelled = registry.create(registry.resolve("xtb")), []
    for smiles in MOLECULES:
        (answer,) = engine.compute([start := embed(smiles)])
        labelled.append(atoms := to_atoms(start))
        atoms.info = {"name": smiles, "smiles": smiles, "energy": answer.energy}
        atoms.new_array("forces", answer.forces)
    ase.io.write(folder / "labels.xyz", labelled, format="extxyz")
    minima = [minimum("CCCC", "anti", 180), minimum("CCCC", "gauche", 60)]
    minima += [minimum("FCCF", "trans", 180), minimum("FCCF", "bent", 60)]
    ase.io.write(folder / "minima.xyz", minima, format="extxyz")
    scans.write_scans(folder / "scans.xyz")
    (folder / "mine.toml").write_text(SUITE)
    return folder / "mine.toml"


def forces_suite(folder, name="forces", **keys):
    """Write a suite of one measure, which takes no time."""
    keys = {"data": "demo", "task": "accuracy", "metric": "forces_mae_kcal"} | keys
    lines = [f"{key} = {value!r}" for key, value in keys.items() if value is not None]
    (folder / f"{name}.toml").write_text("\n".join(["[[measures]]", *lines]))
    return folder / f"{name}.toml"
