"""A molecule written in any format, in any atom order, reads back as itself."""

import functools

import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st
from rdkit import Chem

from optbench.chem.molecule import to_mol
from tests.datasets.samples import extxyz, frame, geometry, load, mol2, pdb, record, write_database

CORES = ["C[C@H](F){}", "C[C@@H](Cl){}", "C/C=C/C{}", "C/C=C\\C{}", "c1ccncc1C{}", "C[S@](=O)C{}"]
GROUPS = [
    "O", "C#N", "[NH3+]", "C(=O)[O-]", "[N+](=O)[O-]", "S(N)(=O)=O", "OP(=O)([O-])[O-]",
    "N=[N+]=[N-]", "c2cc[nH+]cc2", "[C@H]([NH3+])C(=O)[O-]",
]  # fmt: skip
RADICALS = ["[CH2]", "O[O]"]


def as_atoms(mol, **info):
    numbers = [atom.GetAtomicNum() for atom in mol.GetAtoms()]
    return Atoms(numbers, mol.GetConformer().GetPositions(), info=info)


# Each gets the molecule, its SMILES and its charge. The last five hold no radicals.
WRITERS = {
    "v2000.sdf": lambda mol, *_: record(mol),
    "v3000.sdf": lambda mol, *_: record(mol, v3000=True),
    "smiles.extxyz": lambda mol, smiles, _: extxyz(as_atoms(mol, smiles=smiles)),
    "ase.db": None,
    "list.smi": lambda mol, *_: Chem.MolToSmiles(Chem.RemoveHs(mol), canonical=False),
    "table.csv": lambda mol, *_: f"smiles\n{Chem.MolToSmiles(mol, canonical=False)}",
    "plain.xyz": lambda mol, _, charge: frame(as_atoms(mol), f"charge {charge}"),
    "partial.mol2": lambda mol, _, charge: mol2(mol, charge=charge),
    "uncharged.mol2": lambda mol, *_: mol2(mol),
    "conect.pdb": lambda mol, *_: pdb(mol),
    "bare.pdb": lambda mol, *_: "".join(f"{x[:66]}\n" for x in pdb(mol, conect=False).splitlines()),
}
WITH_RADICALS = [*WRITERS][:6]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trip")


@functools.cache
def isomeric(smiles):
    return Chem.MolToSmiles(Chem.MolFromSmiles(smiles))


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=25)
@given(data=st.data(), core=st.sampled_from(CORES), random=st.randoms(use_true_random=True))
def test_charge_spin_bonds_and_stereochemistry_come_back(folder, name, data, core, random):
    smiles = core.format(data.draw(st.sampled_from(GROUPS + RADICALS * (name in WITH_RADICALS))))
    meant = geometry(smiles)
    mol = Chem.RenumberAtoms(to_mol(meant), random.sample(range(len(meant)), len(meant)))
    path, write = folder / name, WRITERS[name]
    path.unlink(missing_ok=True)
    if write:
        path.write_text(write(mol, smiles, meant.charge))
    else:
        write_database(path, [(as_atoms(mol), {"smiles": smiles}, {})])
    (conformer,) = load(path).conformers
    start = conformer.start
    assert (start.charge, start.multiplicity) == (meant.charge, meant.multiplicity)
    read = to_mol(start)
    Chem.AssignStereochemistryFrom3D(read)
    assert isomeric(Chem.MolToSmiles(read)) == isomeric(conformer.smiles) == isomeric(smiles)
