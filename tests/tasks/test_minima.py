"""`--minima`, through whole runs and the gate."""

import json
import os
from collections import defaultdict

import ase.io
import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import AllChem, TorsionFingerprints, rdMolTransforms

import optbench as api
from optbench.chem.molecule import to_atoms, to_mol
from optbench.engines import registry
from optbench.geomopt.batch import relax
from optbench.records import Protocol
from tests.runs.support import notices_in, report, write_set
from tests.support import embed, optbench

UNSCORED = {"minima": True, "oracle": "none", "workers": 1}


def minimum(smiles, name, dihedral=None, shuffle=False):
    """Return a GFN2-xTB minimum as ASE atoms, from a start with its first dihedral set."""
    start = embed(smiles)
    if dihedral is not None:
        conformer = to_mol(start).GetConformer()
        rdMolTransforms.SetDihedralDeg(conformer, 0, 1, 2, 3, dihedral)
        start = start.moved_to(conformer.GetPositions())
    engine = registry.create(registry.resolve("xtb"))
    (done,) = filter(None, relax(engine, [start], Protocol(fmax=2e-3)))
    atoms = to_atoms(start.moved_to(done.relaxation.positions))
    atoms = atoms[np.random.default_rng(0).permutation(len(atoms))] if shuffle else atoms
    atoms.info = {"name": name, "energy": done.relaxation.energy}
    return atoms


@pytest.fixture(scope="module")
def minima(tmp_path_factory):
    path = tmp_path_factory.mktemp("minima") / "minima.extxyz"
    frames = [
        minimum("CCCC", "anti", 180),
        minimum("CCCC", "gauche", 60, shuffle=True),
        minimum("C/C=C/C", "trans"),
        minimum("C/C=C\\C", "cis"),
        minimum("C[C@H](F)Cl", "one hand"),
        minimum("C[C@@H](F)Cl", "other hand", shuffle=True),
        minimum("O", "water"),
    ]
    ase.io.write(path, frames)
    return path


def test_conformers_are_matched_by_structure_and_nothing_absent_is_0(minima, tmp_path):
    api.run(["mmff", "xtb"], minima, out=tmp_path, level="gfn2-xtb", **UNSCORED)
    xtb, mmff = report(tmp_path)
    each = {c["id"]: c for c in mmff["conformers"]}
    assert each["gauche"]["molecule"] == "anti" and len({c["molecule"] for c in each.values()}) == 6
    assert [name for name, c in each.items() if c["dde_kcal"] is not None] == ["gauche"]
    assert {name for name, c in each.items() if c["tfd"] is None} == {
        "one hand",
        "other hand",
        "water",
    }
    assert (mmff["n_dde_alone"], mmff["n_without_tfd"], mmff["pct_T"]) == (5, 3, None)
    assert (mmff["pct_lowest_kept"], mmff["pct_merged"], mmff["pct_covered"]) == (100, 0, 100)
    assert 0.05 < mmff["dde_mae_kcal"] < 0.5 and mmff["bond_rms_mean"] > 0.005
    assert max(xtb[name] for name in ("rmsd_mean", "tfd_mean", "dde_mae_kcal")) < 0.005
    kinds = {(g["kind"], g["group"]): g for g in mmff["errors_by_kind"]}
    assert kinds["bond", "C=C"]["n"] == 2 and kinds["angle", "H–O–H"]["mean"] < -1
    page = api.report(tmp_path, format="html")
    assert "The worst molecules" in page and "Error in conformer energies" in page


def test_with_an_oracle_a_rise_is_a_residual_and_no_divergence(minima, tmp_path):
    options = {"level": "gfn2-xtb", "minima": True, "workers": 1}
    (run,) = api.run("mmff", minima, out=tmp_path, **options)
    figures = api.run_metrics(run)
    assert (
        figures["pct_div"] == 0 and figures["pct_success"] > 50 and figures["residual_kcal"] > 0.2
    )
    (own,) = api.run("mmff", minima, out=tmp_path, energy_unit="ignore", **options)
    for name in ("residual_kcal", "dde_mae_kcal"):  # the oracle's energies stand in for the file's
        assert api.run_metrics(own)[name] == pytest.approx(figures[name], abs=1e-3)


def test_two_conformers_fall_into_one_and_a_lost_zero_takes_its_molecules_dde(tmp_path):
    frames = [minimum("CCCC", "anti", 180), minimum("CCCC", "twisted", 180)]
    frames[1].set_dihedral(0, 1, 2, 3, 150, indices=[3, 9, 10, 11, 12, 13])
    frames[1].info["energy"] += 0.05
    frames += [minimum("BCCC", "low", 180), minimum("BCCC", "high", 60)]  # MMFF has no boron
    ase.io.write(tmp_path / "set.extxyz", frames)
    (run,) = api.run("mmff", tmp_path / "set.extxyz", out=tmp_path, level="gfn2-xtb", **UNSCORED)
    figures = api.run_metrics(run)
    assert (figures["pct_merged"], figures["pct_covered"], figures["n_dde"]) == (100, 50, 1)
    assert figures["dde_mae_kcal"] == pytest.approx(1.153, abs=0.01)
    assert "Failed or changed" in api.report(tmp_path, verbose=True)

    fussy = tmp_path / "fussy.py"
    fussy.write_text(
        "from tblite.ase import TBLite\n"
        "class Fussy(TBLite):\n"
        "    def calculate(self, atoms, *rest):\n"
        "        if len(atoms) == 14 and abs(atoms.get_dihedral(0, 1, 2, 3) - 180) < 0.5:\n"
        "            self.results = {'energy': float('nan'), 'forces': 0 * atoms.positions}\n"
        "        else:\n"
        "            super().calculate(atoms, *rest)\n"
    )
    options = {"level": "gfn2-xtb", "steps": 2, "limit": 2, **UNSCORED}
    (run,) = api.run(f"{fussy}:Fussy", tmp_path / "set.extxyz", out=tmp_path / "other", **options)
    figures = api.run_metrics(run)
    assert (figures["n_dde_no_zero"], figures["dde_mae_kcal"]) == (1, None)


def test_a_symmetric_conformer_on_a_saddle_point_is_named_and_left_on_request(tmp_path):
    frames = [minimum("CC", "staggered"), minimum("CC", "eclipsed")]
    carbons, (first, second) = frames[1].positions[:2], np.split(frames[1].positions[2:], 2)
    first[:] = second + 1.5 * (carbons[0] - carbons[1])  # each hydrogen behind one of the others
    frames[1].info["energy"] += 0.01
    ase.io.write(data := tmp_path / "set.extxyz", frames)
    options = {"level": "gfn2-xtb", "fmax": 0.01, **UNSCORED}
    (stuck,) = api.run("mmff", data, out=tmp_path / "stuck", **options)
    (free,) = api.run("mmff", data, out=tmp_path / "free", escape_saddles=True, **options)
    # MMFF94's barrier of ethane is 3.21 kcal/mol, and 0.01 eV is 0.23.
    assert api.run_metrics(stuck)["dde_mae_kcal"] == pytest.approx(3.21 - 0.23, abs=0.01)
    assert api.run_metrics(free)["dde_mae_kcal"] == pytest.approx(0.23, abs=0.01)
    assert "--escape-saddles" in notices_in(tmp_path / "stuck")["worse-than-flat"]
    api.baseline(tmp_path / "free", output=tmp_path / "baseline.json")
    again = api.check(tmp_path / "baseline.json", workers=1)
    assert again and again.after.run.outcomes[1].relaxation.force_calls > 6 * 8
    for wrong, message in [({"steps": 0}, "nothing moves"), ({"score_at": [2]}, "--score-at")]:
        with pytest.raises(api.InputError, match=message):
            api.run("mmff", data, out=tmp_path, escape_saddles=True, **options, **wrong)


def test_a_saddle_point_to_which_lbfgs_climbs_back_is_left(tmp_path):
    frames = [minimum("N", "pyramidal"), minimum("N", "flat")]
    turns = np.radians([0, 120, 240])
    frames[1].positions = [[0, 0, 0], *np.transpose([np.cos(turns), np.sin(turns), [0] * 3])]
    frames[1].info["energy"] += 0.01
    ase.io.write(data := tmp_path / "set.extxyz", frames)
    (run,) = api.run("mmff", data, out=tmp_path, level="gfn2-xtb", escape_saddles=True, **UNSCORED)
    one, other = (outcome.relaxation for outcome in run.outcomes)
    assert other.converged and other.energy == pytest.approx(one.energy, abs=1e-6)


@pytest.mark.parametrize(("last", "merged"), [(-75, 0), (45, 100)])
def test_a_hydroxyl_rotamer_with_the_same_distances_is_another_conformer(last, merged, tmp_path):
    """Both are anti, and in both each hydrogen is gauche. They differ in the side of one."""
    frames = []
    for place, angle in enumerate([75, last]):
        atoms = to_atoms(embed("OCCO"))
        atoms.set_dihedral(0, 1, 2, 3, 180, indices=[3, 7, 8, 9])
        atoms.set_dihedral(2, 1, 0, 4, 75, indices=[4])
        atoms.set_dihedral(1, 2, 3, 9, angle, indices=[9])
        atoms.info = {"name": f"glycol {place}", "energy": 0.01 * place - 400}
        frames.append(atoms)
    ase.io.write(tmp_path / "set.extxyz", frames)
    (run,) = api.run("uff", tmp_path / "set.extxyz", out=tmp_path, level="gfn2-xtb", **UNSCORED)
    one, other = (outcome.relaxation.energy for outcome in run.outcomes)
    assert one == pytest.approx(other, abs=0.002) and api.run_metrics(run)["pct_merged"] == merged


def test_the_gate_needs_no_oracle(minima, tmp_path):
    api.run("xtb", minima, out=tmp_path, level="gfn2-xtb", **UNSCORED)
    api.baseline(tmp_path, output=tmp_path / "b.json")
    assert api.check(tmp_path / "b.json", max={"dde_mae_kcal": 0.01}, workers=1)
    done = optbench("check", "--baseline", tmp_path / "b.json", "--calc", "mmff", expect=1)
    said = " ".join(done.stdout.split())
    assert "No DFT was needed" in said and "dde_mae_kcal, bond_rms_mean" in said
    with pytest.raises(api.InputError, match="a run with an oracle"):
        api.check(tmp_path / "b.json", min={"pct_success": 1})


def test_stored_forces_show_that_a_set_holds_no_minima(tmp_path):
    api.run("mmff", "demo", out=tmp_path, limit=2, **UNSCORED)
    found = notices_in(tmp_path)
    assert "halothane_0 is 10.0 kcal/mol above its minimum" in found["not-minima"]
    assert len(found["forces-not-of-minima"].values["ids"]) == 2
    (tmp_path / "in.smi").write_text("O\n")
    with pytest.raises(api.InputError, match="holds no minima"):
        api.run("mmff", tmp_path / "in.smi", out=tmp_path, **UNSCORED)


def test_a_sample_is_not_called_uncovered(tmp_path):
    data = write_set(tmp_path / "set.db", ("CO", "CCF", "CS", "CCl"), seeds=3)
    (run,) = api.run("mmff", data, out=tmp_path, minima=True, precision=45, fmax=0.05, workers=1)
    figures = api.run_metrics(run)
    assert figures["n_covered"] < figures["n"] and figures["pct_covered"] == 100
    assert "covers" not in api.report(tmp_path)


def test_mmff_on_openff_agrees_with_plain_rdkit(shared, tmp_path):
    """A card says that the set holds minima, and PySCF is out of reach."""
    file = shared / "openff/tiny-opt-dataset.json"
    (tmp_path / "set.toml").write_text(f"file = {json.dumps(str(file))}\nminima = true")
    (tmp_path / "pyscf.py").write_text("raise ImportError")
    flags = "--data", "set.toml", "--oracle", "none", "--fmax", 0.05, "--workers", 1
    hidden = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    optbench("run", "--calc", "mmff", *flags, **hidden)
    optbench("baseline", "--output", "b.json", **hidden)
    ours = {each["id"]: each for each in report(tmp_path / "runs")[0]["conformers"]}
    ends = {
        o.conformer.id: o.relaxation.positions for o in api.load_runs(tmp_path / "runs")[0].outcomes
    }

    molecules, keeping = defaultdict(list), Chem.SmilesParserParams()
    keeping.removeHs = False
    for record in json.loads(file.read_text())["qm_molecules"]:
        id, mol = str(record["qcarchive_id"]), Chem.MolFromSmiles(record["mapped_smiles"], keeping)
        mol = Chem.RenumberAtoms(
            mol, np.argsort([a.GetAtomMapNum() for a in mol.GetAtoms()]).tolist()
        )
        for atom in mol.GetAtoms():
            atom.SetAtomMapNum(0)
        before, after = Chem.Mol(mol), Chem.Mol(mol)
        for copy, positions in ((before, record["coordinates"]), (after, ends[id])):
            conformer = Chem.Conformer(mol.GetNumAtoms())
            conformer.SetPositions(np.array(positions))
            copy.AddConformer(conformer)
        tfd = TorsionFingerprints.GetTFDBetweenMolecules(before, after)
        rmsd = AllChem.GetBestRMS(Chem.RemoveHs(after), Chem.RemoveHs(before))
        assert (ours[id]["rmsd"], ours[id]["tfd"]) == pytest.approx((rmsd, tfd), abs=1e-5)
        name = Chem.MolToInchi(mol, options="/FixedH")
        field = AllChem.MMFFGetMoleculeForceField(after, AllChem.MMFFGetMoleculeProperties(after))
        molecules[name].append((record["final_energy"], field.CalcEnergy(), id))
    assert len(molecules) == len({each["molecule"] for each in ours.values()}) == 111
    for (dft_zero, zero, first), *others in map(sorted, molecules.values()):
        assert ours[first]["dde_kcal"] is None
        for dft, own, id in others:
            assert ours[id]["dde_kcal"] == pytest.approx(own - zero - (dft - dft_zero), abs=1e-5)
