"""PM7 and PM6-D3H4, against MOPAC's own run of an input file."""

import re
import tarfile
from dataclasses import replace

import numpy as np
import pytest
from ase.data import atomic_numbers

import optbench
from optbench.chem.molecule import to_atoms
from optbench.conformer import Geometry
from optbench.engines.registry import create, resolve
from optbench.units import KCAL_PER_MOL
from tests.engines.slopes import energy_and_slope_error
from tests.engines.test_potentials import installed
from tests.support import embed

STATES = {
    "CC(=O)NC": "",
    "CC(=O)[O-]": "CHARGE=-1",
    "C[NH3+]": "CHARGE=1",
    "C[CH2]": "UHF DOUBLET",
    "[CH2]": "UHF TRIPLET",
}


@pytest.mark.parametrize("name", ["pm7", "pm6-d3h4"])
def test_ions_and_radicals_get_the_heat_of_formation_that_mopac_prints(name, tmp_path):
    engine = create(resolve(installed(name)))
    from mopactools.api import from_file

    for smiles, keywords in STATES.items():
        start = embed(smiles)
        atoms = [f"{a.symbol} {a.x:.9f} {a.y:.9f} {a.z:.9f}\n" for a in to_atoms(start)]
        (tmp_path / "a.mop").write_text(f"{name} 1SCF PRECISE {keywords}\n\n\n{''.join(atoms)}")
        from_file(tmp_path / "a.mop")
        printed = re.search(r"FINAL HEAT OF FORMATION = *(\S+)", (tmp_path / "a.out").read_text())
        energy, slope_error = energy_and_slope_error(engine, start)
        assert energy / KCAL_PER_MOL == pytest.approx(float(printed[1]), abs=1e-4)
        assert engine.compute([start], forces=False)[0].energy == pytest.approx(energy, abs=1e-5)
        assert slope_error < 3e-3


def test_a_failure_is_no_energy_and_leaves_no_trace():
    water = embed("O")
    fused, uranium = water.moved_to(water.positions[[0, 0, 2]]), water.numbers.copy()
    uranium[0] = 92
    before, failed, foreign, after = create(resolve(installed("pm7"))).compute(
        [water, fused, replace(water, numbers=uranium), water]
    )
    assert "MOPAC failed" in failed.reason and "no parameters for U" in foreign.reason
    assert after.energy == pytest.approx(before.energy, abs=1e-9)


def test_a_false_scf_solution_is_replaced(shared):
    with tarfile.open(shared / "folmsbee/conformer-benchmark.tar.gz") as archive:
        member = next(m for m in archive if m.name.endswith("astex_1l2s/rmsd154-opt.xyz"))
        rows = np.loadtxt(archive.extractfile(member), str, skiprows=2, encoding="utf-8")
    start = Geometry(np.array([atomic_numbers[s] for s in rows[:, 0]]), rows[:, 1:4].astype(float))
    # As a molecule's first energy, and as a rise. Folmsbee and Hutchison have -120.060 kcal/mol.
    for answer in create(resolve(installed("pm7"))).compute([start, start]):
        assert answer.energy / KCAL_PER_MOL == pytest.approx(-120.06, abs=0.01)


def test_an_ion_and_a_radical_relax(tmp_path):
    (data := tmp_path / "in.smi").write_text("[NH4+] ammonium\n[NH2] amidogen\n")
    options = {"level": "gfn2-xtb", "fmax": 0.01, "workers": 1, "out": tmp_path}
    (run,) = optbench.run(installed("pm7"), data, **options)
    assert [outcome.relaxation.converged for outcome in run.outcomes] == [True, True]
    assert run.force_problem is None
