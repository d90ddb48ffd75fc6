import ase.db
import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import rdForceFieldHelpers, rdMolDescriptors

from optbench.cards import bundled_cards
from optbench.chem.connectivity import bonds_changed
from optbench.chem.molecule import to_mol
from optbench.datasets.load import load_set
from optbench.geomopt.convergence import MAX_FORCE
from optbench.units import BOHR

SETS = ["demo", "drugs", "drugs-large"]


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


@pytest.mark.parametrize("name", SETS)
def test_each_bundled_reference_is_the_converged_end_of_its_path(name):
    file = bundled_cards("trajectories")[name].file("file")
    frames = ase.db.connect(file.with_name(f"{name}_trajectories.db")).select(sort="iteration")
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


def test_the_card_of_drugs_warns_of_its_saddle_points():
    (warning,) = load_set("drugs").warnings
    assert "saddle point" in warning and "benzocaine_0" in warning
