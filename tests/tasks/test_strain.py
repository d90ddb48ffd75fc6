"""`--strain`, through whole runs."""

import json
import shutil
from pathlib import Path

import pytest
from ase.optimize import BFGS
from tblite.ase import TBLite

import optbench as api
from optbench.chem.molecule import to_atoms
from optbench.report.page.pictures import marked_drawing
from optbench.runs.cache import OracleCache
from optbench.tasks.view import Highlight
from optbench.units import KCAL_PER_MOL
from tests.runs.support import interrupted, notices_in, report, write_set
from tests.support import ROOT, optbench

XTB = {"level": "gfn2-xtb", "workers": 1}


def strains(run):
    return {o.conformer.id: (o.strain.energy, o.strain.gradients) for o in run.outcomes}


def gain_by_ase(geometry):
    """Return how far ASE and tblite lower the energy, once a rattle has broken any symmetry."""
    atoms = to_atoms(geometry)
    atoms.calc = TBLite(verbosity=0, accuracy=0.01)
    before = atoms.get_potential_energy()
    atoms.rattle(0.02, seed=0)
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    return before - atoms.get_potential_energy()


def smiles_file(folder, text):
    (folder / "in.smi").write_text(text)
    return folder / "in.smi"


@pytest.fixture(scope="module")
def strained(tmp_path_factory):
    """MMFF on a set with references, scored and then given its strain."""
    folder = tmp_path_factory.mktemp("strained")
    data = write_set(folder / "set.db", ("CO", "CS", "NC=O"))
    api.run("mmff", data, out=folder / "runs", workers=1)
    (run,) = api.score(folder / "runs", strain="relax", workers=1)
    return folder, run


def test_the_strain_is_what_ase_gains_with_xtb(strained):
    for outcome in strained[1].outcomes:
        end = outcome.conformer.start.moved_to(outcome.relaxation.positions)
        assert outcome.strain.energy == pytest.approx(gain_by_ase(end), abs=0.005 * KCAL_PER_MOL)


def test_a_descent_leaves_the_saddle_point_of_formylphosphine(tmp_path):
    data = smiles_file(tmp_path, "PC=O formylphosphine\n")
    for mode in ("estimate", "relax"):
        (run,) = api.run("mmff", data, out=tmp_path / mode, strain=mode, **XTB)
        assert run.outcomes[0].strain.energy / KCAL_PER_MOL == pytest.approx(7.00, abs=0.01)


def test_an_estimate_with_dft_leaves_saddle_points_too(tmp_path):
    data = smiles_file(tmp_path, "NC=N formamidine\nNC#N cyanamide\n")
    (run,) = api.run("mmff", data, out=tmp_path, strain="estimate", workers=1)
    found = [outcome.strain.energy / KCAL_PER_MOL for outcome in run.outcomes]
    assert found == pytest.approx([13.53, 0.83], abs=0.02)  # their saddles: 3.56 and 0.38


def test_a_proton_that_the_oracle_moves_is_marked(tmp_path):
    data = smiles_file(tmp_path, "[NH3+]CC(=O)[O-] glycine\nO water\n")
    (run,) = api.run("mmff", data, out=tmp_path, strain="relax", **XTB)
    glycine, water = (outcome.strain for outcome in run.outcomes)
    assert glycine.bonds_changed and not glycine.terms
    assert water.terms and not water.bonds_changed


def test_the_report_has_each_strain_with_its_terms(strained):
    folder, run = strained
    (found,) = report(folder / "runs")
    assert found["complete"] and found["strain"] == "relax" and found["n_strain_lower_bound"] == 0
    assert found["intervals"]["strain_kcal"] and found["intervals"]["pct_settled"]
    for each in found["conformers"]:  # none of these has another conformer
        assert each["strain_kcal"] == pytest.approx(each["residual_kcal"], abs=0.01)
        shares = [term["kcal"] for term in each["strain_terms"]]
        assert shares == sorted(shares, reverse=True)
        assert sum(shares) == pytest.approx(each["strain_kcal"], rel=0.01)
    settled = sum(each["strain_kcal"] < 1 for each in found["conformers"])
    assert api.run_metrics(run)["pct_settled"] == pytest.approx(100 * settled / 3)
    assert "Where the strain is" in api.report(folder / "runs")


def test_a_later_run_without_the_flag_keeps_the_strain(strained, tmp_path):
    folder, run = strained
    out = shutil.copytree(folder / "runs", tmp_path / "runs")
    (again,) = api.run("mmff", folder / "set.db", out=out, workers=1)
    assert again.strain == "relax" and strains(again) == strains(run)


def test_shards_join_and_an_interrupted_one_resumes(strained, tmp_path):
    folder, run = strained
    options = {"out": tmp_path, "strain": "relax", "workers": 1}
    api.run("mmff", folder / "set.db", shard="2/2", **options)
    with interrupted("strain", after=1):
        api.run("mmff", folder / "set.db", shard="1/2", **options)
    (partial,) = api.load_runs(tmp_path)
    assert not partial.complete and "with their strain" in api.report(tmp_path)
    api.score(tmp_path, workers=1)
    (joined,) = api.load_runs(tmp_path)
    assert joined.complete
    for key, (energy, _) in strains(joined).items():
        assert energy == pytest.approx(strains(run)[key][0], abs=0.005 * KCAL_PER_MOL)


def test_the_gate_takes_limits_on_strain(strained, tmp_path):
    folder, run = strained
    api.baseline(folder / "runs", output=tmp_path / "b.json")
    same = api.check(tmp_path / "b.json", max={"strain_kcal": 5}, workers=1)
    assert same and strains(same.run) == strains(run)
    worse = api.check(tmp_path / "b.json", steps=1, min={"pct_settled": 100}, workers=1)
    assert {"strain_kcal", "pct_settled"} <= {f.metric for f in worse.findings if f.failed}
    with pytest.raises(api.InputError, match="a run with --task minima"):
        api.check(tmp_path / "b.json", max={"tfd_mean": 1})


@pytest.mark.parametrize(
    ("kind", "atoms", "rest", "stiffness", "words"),
    [
        ("bond", [2, 8], 0.9, 60.0, "S–H bonds, 1 of 1, 0.2"),
        ("angle", [0, 1, 2], 2.4, 12.0, "C–C–S angles, 1 of 1, 1"),
        ("torsion", [0, 1, 2, 8], 0.25, 3.0, "torsions about C–S, 1 of 1"),
    ],
)
def test_a_spring_comes_first(tmp_path, kind, atoms, rest, stiffness, words):
    card = tmp_path / "sprung.toml"
    factory = f"{Path(__file__).with_name('springs.py')}:Sprung"
    settings = f"atoms_of = {atoms}\nrest = {rest}\nstiffness = {stiffness}"
    card.write_text(f"factory = {json.dumps(factory)}\n[settings]\n{settings}")
    data = smiles_file(tmp_path, "CCS thiol\n")
    (run,) = api.run(card, data, out=tmp_path, strain="estimate", fmax=0.005, **XTB)
    (found,) = json.loads(api.report(tmp_path, format="json"))["runs"]
    first = found["conformers"][0]["strain_terms"][0]
    assert (first["kind"], first["atoms"]) == (kind, atoms)
    assert first["kcal"] > 0.6 * found["conformers"][0]["strain_kcal"]
    assert found["strain_groups"][0]["finding"].startswith(words)
    if kind == "bond":  # its energy rose
        assert (found["pct_div"], found["pct_settled"], found["strain_kcal"]) == (100, 0, None)
        assert first["error"] < 0 and "too short" in found["strain_groups"][0]["finding"]
        (outcome,) = run.outcomes
        assert "#FF6B4C" in marked_drawing(
            outcome.conformer.start, [Highlight(outcome.strain.terms[0].atoms, 1.0)]
        )
        assert r"S3\u2013H9 0.2" in api.report(tmp_path, format="html")


def test_an_estimate_is_the_beginning_of_a_relaxation_and_is_cached(tmp_path, monkeypatch):
    data = smiles_file(tmp_path, "NF fluoramine\n")

    def measure(mode, out="runs"):
        (run,) = api.run("mmff", data, out=tmp_path / out, strain=mode, steps=3, workers=1)
        return run.outcomes[0].strain

    estimate, stored = measure("estimate"), []
    assert 4 <= estimate.gradients <= 6 and not (estimate.converged or estimate.lower_bound)
    monkeypatch.setattr(
        "optbench.runs.cache.OracleCache.put_descent",
        lambda *given, put=OracleCache.put_descent: stored.append(put(*given)),
    )
    assert measure("estimate", "other").energy == pytest.approx(estimate.energy, abs=1e-5)
    assert not stored
    full = measure("relax")
    shared = estimate.gradients - 1  # each mode has its own test for a saddle point
    assert full.converged and len(stored) == full.gradients - shared
    stored.clear()
    again = measure("estimate", "later")
    assert again.energy == pytest.approx(estimate.energy, abs=1e-6)
    assert (again.gradients, again.converged, stored) == (estimate.gradients, False, [])
    assert estimate.energy == pytest.approx(full.energy, rel=0.08)
    both = api.report(tmp_path / "runs", tmp_path / "later", format="md")
    assert "mmff, strain by relax" in both and "mmff, strain by estimate" in both
    assert notices_in(tmp_path / "runs", tmp_path / "later")["strain-modes-differ"] in both
    assert measure("estimate").energy == estimate.energy  # where the store now holds both modes
    assert "strain by estimate" in api.report(tmp_path / "runs")


def test_psi4_gives_the_strain_that_pyscf_did(psi4, tmp_path):
    stored = shutil.copytree(ROOT / "tests/formats/v3/strain", tmp_path / "runs")
    (before,) = api.load_runs(stored)
    (run,) = api.score(stored, oracle="psi4", workers=1)
    assert (run.oracle.engine, run.strain) == ("psi4", "estimate")
    ours, theirs = (each.outcomes[0].strain.energy / KCAL_PER_MOL for each in (run, before))
    assert ours == pytest.approx(theirs, abs=0.005)


def test_a_conformer_that_fails_is_not_settled(tmp_path):
    data = smiles_file(tmp_path, "O water\n[BH3] borane\n")
    (run,) = api.run("mmff", data, out=tmp_path, strain="estimate", **XTB)
    figures = api.run_metrics(run)
    assert run.complete and (figures["pct_settled"], figures["n_diverged"]) == (50, 1)


def test_strain_needs_an_oracle(tmp_path):
    flags = "--calc", "mmff", "--oracle", "none", "--strain", "estimate", "--out", tmp_path
    assert "score --strain" in optbench("run", *flags, expect=2).stderr
