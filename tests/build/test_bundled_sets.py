import itertools

import ase.db
import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import rdForceFieldHelpers, rdMolDescriptors

import optbench
from optbench.build.distinct import DistinctMinima
from optbench.cards import bundled_cards
from optbench.chem.connectivity import bonds_changed
from optbench.chem.molecule import to_atoms, to_mol
from optbench.chem.rmsd import best_rmsd
from optbench.datasets.added_levels import level_file
from optbench.datasets.frames import load_frames
from optbench.datasets.group_keys import dihedrals_of, wrapped
from optbench.datasets.load import load_set
from optbench.datasets.options import ReadOptions
from optbench.geomopt.convergence import MAX_FORCE
from optbench.units import BOHR, KCAL_PER_MOL
from tests.runs.support import notices_in, report

BEST_LEVEL = "wb97m-v/def2-tzvpd"
SETS = ["demo", "drugs", "drugs-large"]
MODELS = {"drugs": ["ani2x", "aimnet2", "mace-off", "uma"], "drugs-large": ["aimnet2", "uma"]}
OTHER_CONFORMERS = {"drugs": [], "drugs-large": ["linezolid_0"]}  # as the docs say
ADDED = [
    (name, bundled_cards("calculators")[model].table["level"])
    for name, models in MODELS.items()
    for model in models
]


@pytest.mark.parametrize("name", SETS)
def test_a_bundled_set_holds_its_input_with_all_eight_elements(name):
    data, card = load_set(name), bundled_cards("trajectories")[name]
    lines = card.path.with_suffix(".smi").read_text().splitlines()
    assert [f"{c.smiles} {c.molecule}" for c in data.conformers] == lines
    assert {z for c in data.conformers for z in c.start.numbers} == {1, 6, 7, 8, 9, 16, 17, 35}
    assert (data.info.level, data.info.engine) == ("wb97x-d/def2-svp", "pyscf")
    for conformer in data.conformers:
        assert conformer.optimal_energy < conformer.energy
        assert not bonds_changed(conformer.start, conformer.optimal_positions)
        assert rdForceFieldHelpers.MMFFHasAllMoleculeParams(to_mol(conformer.start))


@pytest.mark.parametrize(("name", "level"), ADDED)
def test_a_models_own_level_has_the_same_starts_and_conformers(name, level):
    added = load_set(name, options=ReadOptions(level=level))
    assert added.info.level == level and not added.warnings
    moved = []
    for first, own in zip(load_set(name).conformers, added.conformers, strict=True):
        assert first.id == own.id and np.array_equal(first.start.positions, own.start.positions)
        assert own.optimal_energy < own.energy
        if best_rmsd(own.start, own.optimal_positions, first.optimal_positions)[0] >= 0.4:
            moved.append(own.id)
    assert moved == OTHER_CONFORMERS[name]


@pytest.mark.parametrize(("name", "level"), [(name, None) for name in SETS] + ADDED)
def test_each_bundled_reference_is_the_converged_end_of_its_path(name, level):
    file = bundled_cards("trajectories")[name].file("file")
    file = level_file(file, level) if level else file
    frames = ase.db.connect(file.with_stem(f"{file.stem}_trajectories")).select(sort="iteration")
    last = {frame.moses_id: frame for frame in frames}
    for row in ase.db.connect(file).select():
        end = last[row.moses_id]
        assert end.data["energy"] == row.data["optimal_energy"]
        assert np.linalg.norm(end.data["forces"], axis=1).max() * BOHR < MAX_FORCE


def test_the_demo_is_six_small_molecules():
    sizes = [len(conformer.start) for conformer in load_set("demo").conformers]
    assert len(sizes) == 6 and max(sizes) <= 20


@pytest.mark.parametrize(
    ("name", "count", "least", "most"), [("drugs", 20, 10, 18), ("drugs-large", 24, 19, 26)]
)
def test_the_drugs_are_neutral_flexible_and_of_their_size(name, count, least, most):
    mols = [Chem.MolFromSmiles(conformer.smiles) for conformer in load_set(name).conformers]
    assert len(mols) >= count
    for mol in mols:
        assert least <= mol.GetNumHeavyAtoms() <= most and Chem.GetFormalCharge(mol) == 0
        assert rdMolDescriptors.CalcNumRotatableBonds(mol) > 0


def test_the_conformers_are_distinct_minima_of_flexible_drugs():
    data, groups = load_set("drug-conformers"), {}
    for conformer in data.conformers:
        groups.setdefault(conformer.molecule, []).append(conformer)
    assert list(groups) == names_in("drug-conformers") and data.info.level == BEST_LEVEL
    assert groups.keys() <= {conformer.molecule for conformer in load_set("drugs").conformers}
    for own in groups.values():
        assert 2 <= len(own) <= 8 and own[-1].energy - own[0].energy < 7 * KCAL_PER_MOL
        for one, other in itertools.combinations(own, 2):
            distinct = DistinctMinima(one.start)  # with this gap, their geometries alone decide
            distinct.add(0, one.start.positions)
            assert distinct.add(0.5 * KCAL_PER_MOL, other.start.positions) == 1


def test_the_scans_are_whole_and_on_their_grid():
    data, scans = load_frames("drug-torsions", "torsions", None, ReadOptions()), {}
    for frame in data.conformers:
        scans.setdefault(frame.keys["scan"], []).append(frame)
        held = to_atoms(frame.start).get_dihedral(*dihedrals_of(frame)[0])
        assert abs(wrapped(held - frame.keys["dihedral_angle"])) < 1e-3
    molecules = {frame.molecule: frame.start.charge for frame in data.conformers}
    assert list(molecules) == names_in("drug-torsions") and data.info.level == BEST_LEVEL
    assert len(scans) == 23 and sum(map(bool, molecules.values())) == 5
    assert {len(frames) for frames in scans.values()} == {24}


@pytest.mark.parametrize(
    ("name", "task", "size"), [("drug-conformers", "minima", 13), ("drug-torsions", "torsions", 24)]
)
def test_a_set_with_a_task_runs_by_its_name_alone(name, task, size, tmp_path):
    (run,) = optbench.run("mmff", name, limit=size, out=tmp_path, workers=1)
    assert (run.task, run.oracle, run.complete) == (task, None, True)
    assert [each.code for each in run.set_warnings] == ["minima-of-another-level"]
    assert optbench.run_metrics(run)["pct_covered"] == 100


def names_in(name):
    lines = bundled_cards("trajectories")[name].path.with_suffix(".smi").read_text().splitlines()
    return [line.split()[1] for line in lines]


def test_the_card_of_drugs_warns_of_its_saddle_points():
    (warning,) = load_set("drugs").warnings
    assert "saddle point" in warning and "benzocaine_0" in warning


def test_the_scans_whose_nitrogen_inverts_at_the_top_are_named(tmp_path):
    optbench.run("mmff", "drug-torsions", task="energies", out=tmp_path, workers=1)
    notices = notices_in(tmp_path)
    assert "worse-than-flat" not in notices
    assert notices["barrier-skipped"].values["scans"] == [
        "N-methylacetamide N2-C3", "nicotinamide N1-C2", "acetamidothiazole C2-N4",
        "benzamidinium N1-C2",
    ]  # fmt: skip


def test_uff_keeps_carboxyl_rotamers_apart_and_is_worse_than_a_guess(tmp_path):
    (run,) = optbench.run("uff", "drug-conformers", out=tmp_path, workers=1)
    # A pair of aspirin's and one of tiopronin's differ only in which oxygen has the hydrogen.
    assert optbench.run_metrics(run)["pct_merged"] == pytest.approx(100 * 3 / 56)
    said = notices_in(tmp_path)["worse-than-flat"].values
    assert (said["error"], said["flat"]) == pytest.approx((2.415, 2.14), abs=0.01)
    far = [c["id"] for c in report(tmp_path)[0]["conformers"] if abs(c["dde_kcal"] or 0) > 3]
    assert far and sorted(notices_in(tmp_path)["dde-far-off"].values["ids"]) == sorted(far)
