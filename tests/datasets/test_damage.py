"""Properties of all readers: a damaged file gives sound conformers or our own error."""

import contextlib
import gzip
import json
import re
import sqlite3

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optbench.chem.molecule import to_mol
from optbench.errors import InputError
from tests.datasets.samples import (
    atoms,
    canonical,
    clean_files,
    extxyz,
    frame,
    geometry,
    load,
    record,
    row,
    structure,
    write_database,
)

TEXT_FILES = [
    "v2000.sdf", "v3000.sdf", "plain.xyz", "ase.extxyz", "docked.mol2", "ligands.pdb", "list.smi",
    "table.csv",
]  # fmt: skip
SPOTS = st.integers(0, 10**6)
WORDS = st.sampled_from(
    ["", "0", "-1", "4", "999", "1e999", "1e300", "nan", "9" * 30, "*", "R#", '"', "\\", "=", "\n",
     "$$$$", "M  END", "Fe", "²", "٣", "charge=x", "pbc=", "spin=9", "forces=1", "smiles=C",
     "ar", "END", "MODEL", "CONECT", "@<TRIPOS>ATOM", "LP", "Ca", ">", "charge -2"]
)  # fmt: skip
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | WORDS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["energy", "__ndarray__", "level", "version"]), inner)
    ),
    max_leaves=4,
)
MEANINGFUL = st.sampled_from(
    ["energy", "forces", "optimal_energy", "optimal_positions", "smiles", "mapped_smiles", "name",
     "charge", "multiplicity", "moses_id", "conformation_id", "iteration", "pbc", "energy_unit",
     "initial_charges", "atomrefs", "optbench", "_property_unit_dict", "_distance_unit"]
)  # fmt: skip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@pytest.fixture(scope="module")
def database(folder):
    rows = [row(smiles, i, {"iteration": 0}) for i, smiles in enumerate(["CO", "CS(C)=O", "N"])]
    return write_database(folder / "clean.db", rows, {"_distance_unit": "Ang"})


def assert_sound_or_refused(path, content=None, **options):
    with contextlib.suppress(InputError):
        conformers = load(path, content, **options).conformers
        assert len({conformer.id for conformer in conformers}) == len(conformers) > 0
        for conformer in conformers:
            start = conformer.start
            assert start.positions.shape == (len(start), 3) and np.isfinite(start.positions).all()
            assert (start.numbers.sum() - start.charge + start.multiplicity) % 2 == 1
            assert conformer.energy is None or np.isfinite(conformer.energy)
            json.dumps([conformer.id, conformer.keys], allow_nan=False, ensure_ascii=False).encode()
            if mol := to_mol(start):
                assert [atom.GetAtomicNum() for atom in mol.GetAtoms()] == start.numbers.tolist()
            else:
                assert start.bond_problem


def damaged(content, edits):
    for spot, length, new in edits:
        spot %= len(content) + 1
        content = content[:spot] + new + content[spot + length :]
    return content


EDITS = st.lists(
    st.tuples(SPOTS, st.sampled_from([0, 1, 2, 30, 10**6]), st.binary(max_size=2)), max_size=3
)


@pytest.mark.parametrize("name", TEXT_FILES)
@given(edits=EDITS, packed=st.booleans())
def test_damaged_bytes(folder, name, edits, packed):
    content = clean_files()[name].encode()
    content = gzip.compress(content, mtime=0) if packed else content
    assert_sound_or_refused(folder / name, damaged(content, edits))


@given(name=st.sampled_from([*TEXT_FILES, "a.db", "a.toml"]), content=st.binary())
def test_any_bytes(folder, name, content):
    assert_sound_or_refused(folder / name, content)


@pytest.mark.parametrize("name", TEXT_FILES)
@given(edits=st.lists(st.tuples(SPOTS, WORDS), min_size=1, max_size=3))
def test_replaced_words(folder, name, edits):
    parts = re.split(r"([\s,=:]+)", clean_files()[name])
    for spot, word in edits:
        parts[2 * spot % len(parts)] = word
    assert_sound_or_refused(folder / name, "".join(parts))


@given(edits=st.lists(st.tuples(SPOTS, st.integers(0, 255)), min_size=1, max_size=4))
def test_damaged_databases(folder, database, edits):
    content = bytearray(database.read_bytes())
    used = np.flatnonzero(content)
    for spot, byte in edits:
        content[used[spot % len(used)]] = byte
    assert_sound_or_refused(folder / "damaged.db", bytes(content))
    assert_sound_or_refused(database, trajectories=folder / "damaged.db")


@given(values=st.dictionaries(MEANINGFUL, JSON, min_size=1, max_size=2), in_row=st.booleans())
def test_any_json_in_a_row_or_the_metadata(folder, database, values, in_row):
    path = folder / "odd.db"
    path.write_bytes(database.read_bytes())
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        if in_row:
            keys = json.dumps({"moses_id": 0, "conformation_id": 0} | values)
            db.execute("UPDATE systems SET key_value_pairs = ? WHERE id = 1", [keys])
        else:
            metadata = [json.dumps(values)]
            db.execute("UPDATE information SET value = ? WHERE name = 'metadata'", metadata)
    assert_sound_or_refused(path)
    assert_sound_or_refused(database, trajectories=path)


@pytest.mark.parametrize("name", TEXT_FILES[:5])
@given(spot=SPOTS)
def test_a_cut_file_never_gives_a_part_of_a_molecule(folder, name, spot):
    text = clean_files()[name]
    whole = load(folder / name, text).conformers
    with contextlib.suppress(InputError):
        kept = load(folder / name, text[: spot % len(text)]).conformers
        assert [c.start.species for c in kept] == [c.start.species for c in whole[: len(kept)]]


@given(
    smiles=st.sampled_from(["CC(C)(C)S(C)=O", "O=[N+]([O-])c1ccco1", "FC(F)(F)C(=O)[O-]"]),
    random=st.randoms(),
    write=st.sampled_from([frame, lambda molecule, _: extxyz(molecule)]),
)
def test_the_order_of_atoms_never_matters(folder, smiles, random, write):
    size = len(geometry(smiles))
    molecule = atoms(smiles, smiles=smiles)[random.sample(range(size), size)]
    (conformer,) = load(folder / "a.xyz", write(molecule, f"smiles={smiles}")).conformers
    assert structure(conformer.start) == canonical(smiles)
    for bond in to_mol(conformer.start).GetBonds():
        assert molecule.get_distance(bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) < 1.9


def test_an_absurd_valence_in_a_cut_record(folder):
    text = record("O.[Cu+2]").replace(
        "Cu  0  0  0  0  0 15  0  0  0  0  0  0", "Cu  0  0  0  " + "9" * 34
    )
    assert "9" * 34 in text
    assert_sound_or_refused(folder / "a.sdf", text.split("M  END")[0])
