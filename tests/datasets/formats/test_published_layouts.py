"""yammbs's JSON, VQM24's .npz and QM1B's Parquet, made here as their authors' loaders expect."""

import gzip
import json
import os
import pickle
import zipfile

import numpy as np
import pyarrow
import pytest
from pyarrow import parquet

import optbench as api
from optbench.datasets.load import load_set
from optbench.errors import InputError
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.datasets.samples import told
from tests.support import embed

SMILES = ["CO", "CCF", "CCF"]
STARTS = [embed(smiles, seed) for seed, smiles in enumerate(SMILES, 1)]
ENERGIES = [-115.5, -178.75, -178.5]  # Hartree


def objects(items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


def yammbs(path, **changes):
    records = [
        {
            "id": n,
            "mapped_smiles": start.mapped_smiles,
            "coordinates": start.positions.tolist(),
            "qcarchive_id": 100 + n,
            "final_energy": energy * HARTREE / KCAL_PER_MOL,
        }
        | changes
        for n, (start, energy) in enumerate(zip(STARTS, ENERGIES, strict=True))
    ]
    path.write_text(json.dumps({"tag": "made up", "version": 1, "qm_molecules": records}))
    return path


def vqm24(path, **changes):
    columns = {
        "compounds": np.array(["CH4O_1", "C2H5F_1", "C2H5F_2"]),
        "atoms": objects([start.numbers for start in STARTS]),
        "coordinates": objects([start.positions for start in STARTS]),
        "graphs": objects(SMILES),
        "Etot": np.array(ENERGIES),
        "Edisp": np.zeros(3),
    } | changes
    np.savez_compressed(path, **{name: v for name, v in columns.items() if v is not None})
    return path


def qm1b(path, copies=1, **changes):
    columns = {
        "smile": SMILES * copies,
        "z": [start.numbers for start in STARTS] * copies,
        "pos": [start.positions.ravel() / BOHR for start in STARTS] * copies,
        "energy": [energy * HARTREE for energy in ENERGIES] * copies,
    } | changes
    table = pyarrow.table({name: v for name, v in columns.items() if v is not None})
    parquet.write_table(table, path, row_group_size=300)
    return path


FORMATS = {
    "set.json": (yammbs, "b3lyp-d3bj/dzvp"),
    "set.npz": (vqm24, "wb97x-d3/cc-pvdz"),
    "set.parquet": (qm1b, "b3lyp/sto-3g"),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", FORMATS)
def test_a_format_brings_its_units_and_level(name, tmp_path):
    write, level = FORMATS[name]
    data = load_set(str(write(tmp_path / name)))
    assert data.info.level == level and [c.molecule for c in data.conformers] == SMILES
    assert len({c.id for c in data.conformers}) == 3
    for conformer, start, energy in zip(data.conformers, STARTS, ENERGIES, strict=True):
        assert conformer.start.positions == pytest.approx(start.positions)
        assert conformer.energy == pytest.approx(energy * HARTREE)
    assert ("minima-as-starts" in told(data.notes)) == (write is not qm1b)
    assert len(load_set(str(tmp_path), limit=2).conformers) == 2


@pytest.mark.parametrize("name", FORMATS)
def test_any_cut_is_called_truncated(name, tmp_path):
    whole = FORMATS[name][0](tmp_path / name).read_bytes()
    for size in (*range(20, len(whole), 97), len(whole) - 1):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            load_set(str(tmp_path / name))


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_byte_is_never_a_traceback(name, tmp_path):
    whole, random = FORMATS[name][0](tmp_path / name).read_bytes(), np.random.default_rng(0)
    refused = 0
    for place in random.integers(len(whole), size=60):
        (tmp_path / name).write_bytes(whole[:place] + random.bytes(1) + whole[place + 1 :])
        try:
            load_set(str(tmp_path / name))
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("set.json", {"final_energy": None}, "entry 1.*no `final_energy`"),
        ("set.json", {"mapped_smiles": "CO"}, "does not number every atom"),
        ("set.json", {"coordinates": [[0, 0, 0]]}, "coordinates are not three numbers"),
        ("set.npz", {"Etot": None}, "has no `Etot`"),
        ("set.npz", {"Etot": np.zeros(2)}, "`Etot` has 2"),
        ("set.npz", {"Edisp": None, "std": np.zeros(3)}, "Monte Carlo"),
        ("set.parquet", {"pos": None}, "no column `pos`"),
        ("set.parquet", {"energy": [None, 1.0, 1.0]}, "row 1.*`energy` is empty"),
    ],
)
def test_what_is_missing_is_named(name, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_set(str(FORMATS[name][0](tmp_path / name, **changes)))


@pytest.mark.parametrize("text", ["[1]", '{"entries": {}}', '{"qm_torsions": 1}', "{}"])
def test_other_json_is_named(text, tmp_path):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match="no list `qm_molecules`"):
        load_set(str(tmp_path / "a.json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [("// {}", "begins with '/'"), ('{"qm_molecules": [{"a": 1,}]}', "not valid")],
)
def test_what_is_no_json_is_not_called_truncated(text, message, tmp_path):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_set(str(tmp_path / "a.json"))


def test_json_is_read_in_pieces_whatever_its_packing(tmp_path, monkeypatch):
    monkeypatch.setattr("optbench.datasets.formats.json_stream._CHUNK", 7)
    text = json.dumps(json.loads(yammbs(tmp_path / "a.json").read_text()), indent=2, sort_keys=True)
    (tmp_path / "b.json.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    assert [c.id for c in load_set(str(tmp_path / "b.json.gz")).conformers] == ["100", "101", "102"]


def test_a_pickle_is_never_run(tmp_path):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(InputError, match=r"mkdir.*was not run"):
        load_set(str(vqm24(tmp_path / "set.npz", graphs=objects([Planted()] * 3))))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_every_way_to_pickle_a_column_is_read(protocol, tmp_path):
    columns = {
        "atoms": [STARTS[0].numbers.tolist(), *(list(start.numbers) for start in STARTS[1:])],
        "coordinates": [np.asfortranarray(start.positions.astype(">f8")) for start in STARTS],
        "Etot": list(map(np.float64, ENERGIES)),
    }
    with zipfile.ZipFile(tmp_path / "set.npz", "w") as archive:
        for name, items in columns.items():
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "|O", "fortran_order": False, "shape": (3,)}
                np.lib.format.write_array_header_1_0(file, header)
                pickle.dump(objects(items), file, protocol)
    last = load_set(str(tmp_path / "set.npz")).conformers[-1]
    assert last.start.positions == pytest.approx(STARTS[-1].positions)
    assert (last.energy, last.smiles) == (pytest.approx(ENERGIES[-1] * HARTREE), "CCF")


def test_a_graph_that_does_not_fit_its_minimum_is_passed_over(tmp_path):
    data = load_set(str(vqm24(tmp_path / "set.npz", graphs=objects(["CO", "CCF", "C=C.F"]))))
    assert (
        data.conformers[2].smiles == "CCF" and told(data.notes)["bonds-replaced.graphs"]["n"] == 1
    )


def test_a_limit_reads_only_the_start_of_a_parquet_file(tmp_path, monkeypatch):
    path = qm1b(tmp_path / "set.parquet", copies=400)
    before = load_set(str(path), limit=5)
    last = parquet.ParquetFile(path).metadata.row_group(3).column(0).dictionary_page_offset
    with path.open("r+b") as file:
        file.seek(last)
        file.write(bytes(200))
    assert load_set(str(path), limit=5).info == before.info
    with pytest.raises(InputError, match="damaged"):
        load_set(str(path))
    monkeypatch.setattr("optbench.datasets.set_checks._MOST_ROWS", 1000)
    with pytest.raises(InputError, match=r"1,200 rows.*--limit"):
        load_set(str(path))
    with pytest.raises(InputError, match="holds no minima"):
        load_set(str(path), limit=1, minima=True)


def test_accuracy_and_build_read_them_too(tmp_path):
    card = tmp_path / "own.toml"
    card.write_text('factory = "tblite.ase:TBLite"\nenergy_zero = "total"')
    found = api.accuracy(card, vqm24(tmp_path / "set.npz"), workers=1)
    assert (found["level"], found["n_energy"], found["n_forces"]) == ("wb97x-d3/cc-pvdz", 3, 0)
    source, options = qm1b(tmp_path / "set.parquet"), {"level": "gfn2-xtb", "workers": 1}
    assert api.dataset_build(source, tmp_path / "set.db", limit=1, **options)["n"] == 1
