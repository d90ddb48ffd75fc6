"""Small files in every format, written by RDKit and ASE."""

import functools
import io

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.db import connect
from rdkit import Chem

from optbench.chem.molecule import to_mol
from optbench.datasets.load import ReadOptions, load_set
from optbench.errors import InputError
from tests.support import embed

geometry = functools.cache(embed)
MOLECULES = {"chloroacétate": "O=C([O-])CCl", "nitromethane": "C[N+](=O)[O-]", "dmso": "CS(C)=O"}


def canonical(smiles):
    return Chem.MolToSmiles(Chem.MolFromSmiles(smiles), isomericSmiles=False)


def structure(start):
    """Return the canonical SMILES of a geometry's bond orders."""
    return canonical(Chem.MolToSmiles(to_mol(start)))


def atoms(smiles, /, **info):
    return Atoms(geometry(smiles).numbers, geometry(smiles).positions, info=info)


def frame(molecule, comment=""):
    """Return a plain XYZ frame of a SMILES or of ASE atoms."""
    molecule = atoms(molecule) if isinstance(molecule, str) else molecule
    rows = "".join(f"{a.symbol} {a.x:.6f} {a.y:.6f} {a.z:.6f}\n" for a in molecule)
    return f"{len(molecule)}\n{comment}\n{rows}"


def record(molecule, name="", v3000=False, **fields):
    """Return an SDF record of a SMILES or of an RDKit molecule."""
    mol = to_mol(geometry(molecule)) if isinstance(molecule, str) else molecule
    mol.SetProp("_Name", name)
    data = "".join(f">  <{key}>\n{value}\n\n" for key, value in fields.items())
    return Chem.MolToMolBlock(mol, forceV3000=v3000) + data + "$$$$\n"


def mol2(molecule, name="*****", charge=None, types=None):
    """Return a MOL2 record with aromatic bonds and no formal charges. `charge` is spread evenly."""
    mol = to_mol(geometry(molecule)) if isinstance(molecule, str) else molecule
    size, suffixes = mol.GetNumAtoms(), {"SP": ".1", "SP2": ".2", "SP3": ".3"}
    text = f"@<TRIPOS>MOLECULE\n{name}\n {size} {mol.GetNumBonds()} 0 0 0\nSMALL\nUSER_CHARGES\n\n"
    text += "@<TRIPOS>ATOM\n"
    for i, (x, y, z) in enumerate(mol.GetConformer().GetPositions()):
        atom = mol.GetAtomWithIdx(i)
        suffix = ".ar" if atom.GetIsAromatic() else suffixes.get(str(atom.GetHybridization()), "")
        symbol = atom.GetSymbol()
        kind = types[i] if types else symbol + suffix * (symbol in "CNOPS")
        text += f"{i + 1:7} {symbol}{i + 1:<4} {x:9.4f} {y:9.4f} {z:9.4f} {kind:5} 1 LIG "
        text += f"{(charge or 0) / size + 0.1 * (charge is not None) * ((i == 0) - (i == 1)):.4f}\n"
    text += "@<TRIPOS>BOND\n"
    for i, bond in enumerate(mol.GetBonds(), 1):
        order = "ar" if bond.GetIsAromatic() else int(bond.GetBondTypeAsDouble())
        text += f"{i} {bond.GetBeginAtomIdx() + 1} {bond.GetEndAtomIdx() + 1} {order}\n"
    return text


def pdb(molecule, name="", conect=True):
    """Return RDKit's PDB text, whose CONECT lines repeat a multiple bond."""
    mol = to_mol(geometry(molecule)) if isinstance(molecule, str) else molecule
    title = f"COMPND    {name}\n" if name else ""
    return title + Chem.MolToPDBBlock(mol, flavor=0 if conect else 2 | 8)


def unmarked(smiles):
    """Return a molecule with its bond orders and none of its formal charges."""
    mol = to_mol(geometry(smiles))
    Chem.Kekulize(mol, clearAromaticFlags=True)
    for atom in mol.GetAtoms():
        atom.SetFormalCharge(0)
        atom.SetNoImplicit(False)
    mol.UpdatePropertyCache(strict=False)
    return mol


def extxyz(molecule, **results):
    molecule.calc = SinglePointCalculator(molecule, **results) if results else None
    text = io.StringIO()
    ase.io.write(text, molecule, format="extxyz")
    return text.getvalue()


@functools.cache
def clean_files():
    """Return the text of `MOLECULES` in each text format, by file name."""
    items = MOLECULES.items()
    return {
        "v2000.sdf": "".join(record(s, name, split="test") for name, s in items),
        "v3000.sdf": "".join(record(s, name, True, split="test") for name, s in items),
        "plain.xyz": "".join(frame(s, f"name={n} charge={geometry(s).charge}") for n, s in items),
        "ase.extxyz": "".join(
            extxyz(atoms(s, name=n, charge=geometry(s).charge)) for n, s in items
        ),
        "docked.mol2": "".join(mol2(s, name, geometry(s).charge) for name, s in items),
        "ligands.pdb": "".join(pdb(s, name) for name, s in items),
        "list.smi": "".join(f"{s} {name}\n" for name, s in items),
        "table.csv": "name,SMILES,split\n" + "".join(f"{name},{s},test\n" for name, s in items),
    }


def write_database(path, rows, metadata=None):
    """Write (atoms, keys, data) rows."""
    with connect(path, type="db", use_lock_file=False) as database:
        for molecule, keys, data in rows:
            database.write(molecule, keys, data=data)
        if metadata:
            database.metadata = metadata
    return path


def row(smiles, moses_id, keys=(), **data):
    """Return a row in ∇²DFT's layout, with a formation energy of -1 Hartree."""
    molecule = atoms(smiles)
    identity = {"moses_id": moses_id, "conformation_id": 0, "smiles": smiles}
    labels = {"energy": [-1.0], "forces": np.full((len(molecule), 3), 0.01)} | data
    return molecule, identity | dict(keys), {k: v for k, v in labels.items() if v is not None}


def load(path, content=None, *, trajectories=None, limit=None, minima=None, **options):
    """Load a set, having first written `content` to it."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    chosen = ReadOptions(**options)
    return load_set(
        str(path), trajectories=trajectories, limit=limit, options=chosen, minima=minima
    )


def refusal(*arguments, **options):
    """Return the message with which `load` refuses."""
    with pytest.raises(InputError) as caught:
        load(*arguments, **options)
    return str(caught.value)


def told(notices):
    """Return the values of notices by code, or by "code.case" for those that have a case."""
    return {f"{n.code}.{n.values.get('case', '')}".rstrip("."): n.values for n in notices}
