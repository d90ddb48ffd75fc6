"""`data` as a list reads as the same molecules would from a file."""

import ase.constraints
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from rdkit import Chem
from rdkit.Chem import AllChem

import optbench
from optbench.datasets.load import load_set
from optbench.datasets.molecule_list import data_text
from optbench.notices import codes_of


def read(items, **options):
    return load_set(data_text(items), options=optbench.ReadOptions(**options))


def facts(conformers):
    return [
        (c.id, c.smiles, c.start.species, c.start.positions.round(3).tolist(), c.energy, c.keys)
        for c in conformers.conformers
    ]


def embedded(smiles, name, count=1):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMultipleConfs(mol, count, randomSeed=1)
    for conformer in mol.GetConformers():
        conformer.SetPositions(conformer.GetPositions().round(2))
    mol.SetProp("_Name", name)
    return mol


def labelled(name, energy, **info):
    atoms = molecule(name)
    atoms.info = info
    atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=np.ones((len(atoms), 3)))
    return atoms


def test_smiles_and_molecules_without_3d_coordinates_are_embedded_as_a_file_is(tmp_path):
    (file := tmp_path / "a.smi").write_text("CCO ethanol\nC[C@H](N)O\nC[NH3+]\n")
    AllChem.Compute2DCoords(drawn := Chem.MolFromSmiles("C[C@H](N)O"))
    listed = read(["CCO ethanol", drawn, Chem.AddHs(Chem.MolFromSmiles("C[NH3+]"))])
    assert facts(listed) == facts(load_set(str(file)))


def test_each_conformer_of_a_molecule_is_read_as_from_an_sdf(tmp_path):
    mols = [embedded("[O-]c1cc[nH]c1", "anion", 2), embedded("C[CH2]", "radical")]
    mols[0].SetProp("series", "A")
    with Chem.SDWriter(str(tmp_path / "a.sdf")) as writer:
        for mol in mols:
            for conformer in mol.GetConformers():
                writer.write(mol, conformer.GetId())
    assert facts(read(mols)) == facts(load_set(str(tmp_path / "a.sdf")))
    assert [c.start.species[1:3] for c in read(mols).conformers] == [(-1, 1), (-1, 1), (0, 2)]


def test_atoms_bring_their_charge_spin_and_labels():
    ion = molecule("OH")
    ion.set_initial_magnetic_moments(None)
    ion.info = {"charge": np.int64(-1), "name": "hydroxide"}
    found = read([ion, molecule("O2"), labelled("H2O", -2077.0)])
    assert [c.start.species[1:3] for c in found.conformers] == [(-1, 1), (0, 3), (0, 1)]
    assert [c.energy for c in found.conformers] == [None, None, -2077.0]
    assert found.conformers[0].id == "hydroxide" and "level-assumed" in codes_of(found.warnings)


def test_each_conformer_needs_its_own_energy():
    mol = embedded("O", "water", 2)
    mol.SetDoubleProp("energy", -2077.0)
    with pytest.raises(optbench.InputError, match="all the molecule's conformers"):
        read([mol], energy_unit="ev")
    assert [c.energy for c in read([mol], energy_unit="ignore").conformers] == [None, None]
    for conformer in mol.GetConformers():
        conformer.SetDoubleProp("energy", -2077.0 - conformer.GetId())
    assert [c.energy for c in read([mol], energy_unit="ev").conformers] == [-2077.0, -2078.0]


def test_a_calculators_ev_are_never_read_in_another_unit():
    with pytest.raises(optbench.InputError, match="states the unit ev"):
        read([labelled("H2O", -2077.0)], energy_unit="hartree")


def test_a_molecule_that_rdkit_could_not_read_can_be_skipped():
    found = read([None, molecule("H2O")], skip_invalid=True)
    assert len(found.conformers) == len(found.skipped) == 1


def test_labels_of_another_geometry_and_constraints_are_named_as_unused():
    moved, held = labelled("H2O", -2077.0), molecule("NH3")
    moved.rattle(0.01)
    held.set_constraint(ase.constraints.FixAtoms([0]))
    found = read([moved, held])
    (unused,) = (n for n in (*found.notes, *found.warnings) if n.code == "values-unused")
    assert found.conformers[0].energy is None and len(unused.values["names"]) == 2


def test_the_hash_follows_the_content():
    atoms = molecule("H2O")
    hashes = [read([atoms]).info.sha256, read([atoms.copy()]).info.sha256]
    atoms.positions[0, 0] += 1e-9
    assert hashes[0] == hashes[1] != read([atoms]).info.sha256


def test_the_tasks_that_need_labels_take_a_list(tmp_path):
    frames = [molecule("H2O") for _ in range(3)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.02, seed)
        atoms.info["molecule"] = "water"
        forces, energy = (model := EMT()).get_forces(atoms), model.get_potential_energy(atoms)
        atoms.calc = SinglePointCalculator(atoms, energy=energy - 2080, forces=forces)
    for task, metric in (("energies", "relative_mae_kcal"), ("accuracy", "forces_mae_kcal")):
        (run,) = optbench.run(EMT(), frames, task=task, out=tmp_path)
        assert optbench.run_metrics(run)[metric] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (5, "type int"),
        (molecule("H2O"), "a list of"),
        ([], "empty"),
        (["O", None], "item 1: it is None"),
        (["O", "C(C"], "item 1"),
        (["O", ""], "item 1"),
        ([Chem.RemoveHs(embedded("CCO", "bare"))], "hydrogens have no coordinates"),
        ([molecule("H2O", vacuum=3, pbc=True)], "periodic"),
        ([ase.Atoms()], "no atoms"),
    ],
)
def test_wrong_data_is_an_input_error(data, message):
    with pytest.raises(optbench.InputError, match=message):
        read(data)
