import functools
import hashlib
import http.server
import json
import subprocess
import sys
import threading

import numpy as np
import pytest

from optbench.cards import bundled_cards
from optbench.conformer import Conformer
from optbench.datasets.load import ReadOptions, SmilesRecord, load_set, read_inputs
from optbench.errors import InputError
from optbench.units import HARTREE
from tests.datasets.samples import (
    atoms,
    extxyz,
    frame,
    load,
    record,
    refusal,
    row,
    told,
    write_database,
)


def ids(loaded):
    return [conformer.id for conformer in loaded.conformers]


@pytest.mark.quick
def test_a_folder_is_read_in_order_and_says_what_it_left(tmp_path):
    (tmp_path / "b.xyz").write_text(frame("O", "optimized") * 2)
    (tmp_path / "a.MOL").write_text(record("N", "untitled"))
    (tmp_path / "c.sdf").write_text(record("CO", "methanol"))
    (tmp_path / "notes.docx").write_text("x")
    (tmp_path / "._b.xyz").write_bytes(b"\0")
    loaded = load(tmp_path)
    assert ids(loaded) == ["a", "b", "b_2", "methanol"]
    assert "notes.docx" in loaded.notes[0]
    assert "d.xyz, record 1" in (refusal(tmp_path / "d.xyz", "3\n") and refusal(tmp_path))


def test_conformers_that_share_a_title_are_numbered_aloud(tmp_path):
    loaded = load(tmp_path / "a.sdf", record("CO", "x") * 3 + record("CO"))
    assert ids(loaded) == ["x", "x_2", "x_3", "CH4O_4"]
    assert [c.molecule for c in loaded.conformers] == ["x", "x", "x", "CO"]
    assert told(loaded.notes)["ids-numbered.conformers"]["place"].startswith("record 2")


def test_other_duplicate_ids_are_refused(tmp_path):
    message = refusal(tmp_path / "a.sdf", record("CCO", "x") + record("COC", "x"))
    assert "record 2" in message and "duplicate id, first used in record 1" in message
    assert "row 2 (1_0): duplicate" in refusal(write_database(tmp_path / "a.db", [row("O", 1)] * 2))


@pytest.mark.quick
def test_several_wrong_records_are_listed_at_once(tmp_path):
    message = refusal(tmp_path / "a.smi", "C\n" + "C(\n" * 30)
    assert "line 2:" in message and "line 9:" in message and "line 10" not in message


def test_a_limit_reads_no_further(tmp_path):
    assert ids(load(tmp_path / "a.smi", "C a\nN b\nC( c", limit=2)) == ["a", "b"]


@pytest.mark.quick
def test_the_hash_follows_content_and_meaning_but_not_name_or_limit(tmp_path):
    text = frame("O", "-76.3") + frame("N", "-56.5")
    first = load(tmp_path / "a.xyz", text)
    renamed = load(tmp_path / "b.xyz", text, limit=1)
    assert (renamed.info.sha256, ids(renamed)) == (first.info.sha256, ids(first)[:1])
    others = [
        load(tmp_path / "a.xyz", energy_unit="hartree"),
        load(tmp_path / "c.xyz", text + "\n"),
    ]
    assert len({each.info.sha256 for each in [first, *others]}) == 3


@pytest.mark.parametrize("comment", ["-76.3", " energy: -76.3 gnorm: 0.0002", "E=-76.3"])
def test_an_energy_without_a_unit_is_not_used(tmp_path, comment):
    loaded = load(tmp_path / "a.xyz", frame("O", comment))
    assert loaded.conformers[0].energy is None and "energies-unused.unit" in told(loaded.notes)
    assert load(tmp_path / "a.xyz", energy_unit="Ha").conformers[0].energy == -76.3 * HARTREE


def test_a_unit_may_be_stated_by_the_record(tmp_path):
    text = record("O", energy_hartree=-76.3) + record("O", Energy=-76.3, energy_unit="Hartree")
    assert [c.energy for c in load(tmp_path / "a.sdf", text).conformers] == [-76.3 * HARTREE] * 2


def test_ases_extended_xyz_is_in_ev_and_says_so(tmp_path):
    forces = np.arange(9.0).reshape(3, 3)
    loaded = load(tmp_path / "a.xyz", extxyz(atoms("O"), energy=-2076.0, forces=forces))
    assert loaded.conformers[0].energy == -2076.0 and "unit-assumed.energy" in told(loaded.warnings)
    assert np.array_equal(loaded.conformers[0].forces, forces)
    assert load(tmp_path / "a.xyz", energy_unit="ignore").conformers[0].forces is None


def test_a_smiles_gets_the_same_conformer_wherever_it_stands(tmp_path):
    first = load(tmp_path / "a.smi", "CCCO", level="GFN2-xTB")
    second = load(tmp_path / "b.smi", "N\nCCCO")
    assert np.array_equal(first.conformers[0].start.positions, second.conformers[1].start.positions)
    assert (first.info.level, first.info.engine) == ("gfn2-xtb", None) and first.notes[
        0
    ].code == "smiles-embedded"


def test_inputs_keep_smiles_bare_and_drop_old_references(tmp_path):
    write_database(tmp_path / "a.db", [row("P", 1)])
    (tmp_path / "b.smi").write_text("CO methanol")
    conformer, entry = read_inputs(tmp_path)
    assert isinstance(conformer, Conformer) and conformer.energy is None
    assert entry == SmilesRecord("methanol", "methanol", "CO")


def test_a_stream_yields_before_it_has_read_all(tmp_path):
    (tmp_path / "a.xyz").write_text(frame("O") + "nonsense")
    conformers = read_inputs(tmp_path / "a.xyz")
    assert next(conformers).smiles == "O"
    with pytest.raises(InputError, match="record 2"):
        next(conformers)


def test_a_card_names_files_beside_it_or_on_a_server(tmp_path):
    write_database(tmp_path / "a.db", [row("O", 1)])
    paths = write_database(tmp_path / "b.db", [row("O", 1, {"iteration": 0}, energy=-1.5)])
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        card = f"""
            engine = "pyscf"
            file = "a.db"
            trajectories_url = "http://127.0.0.1:{server.server_port}/b.db"
            trajectories_checksum = "sha256:{hashlib.sha256(paths.read_bytes()).hexdigest()}"
        """
        loaded = load(tmp_path / "mine.toml", card)
        server.shutdown()
    (conformer,) = loaded.conformers
    assert (loaded.info.name, loaded.info.engine) == ("mine", "pyscf")
    assert conformer.energy - conformer.optimal_energy == pytest.approx(0.5 * HARTREE)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ('files = "a.smi"', "no key `files`"),
        ("version = 1", "names no data"),
        ('file = "gone.db"', "Cannot read"),
        ('file = "a.smi"\nengine = "xtb"', "computed by pyscf or psi4"),
    ],
)
def test_a_wrong_card_is_refused(tmp_path, card, cause):
    (tmp_path / "a.smi").write_text("C")
    assert cause in refusal(tmp_path / "a.toml", card)


def test_published_cards_have_the_authors_urls_and_checksums(shared):
    listed = json.loads((shared / "nabla2dft" / "energy_databases.json").read_text())
    known = {(url, listed["etag"][name]) for name, url in listed["databases"].items()}
    cards = {n: c.table for n, c in bundled_cards("trajectories").items() if "nabla2dft" in n}
    test = cards["nabla2dft-traj-test"]
    assert (test["trajectories_url"], test["trajectories_checksum"]) in known
    assert len({(card["url"], card["checksum"]) for card in cards.values()} & known) == 8


def test_a_mistyped_name_or_option_gets_a_hint():
    with pytest.raises(InputError, match="Did you mean nabla2dft-traj-test"):
        load_set("nabla2dft-traj")
    with pytest.raises(InputError, match="Unknown --energy-unit 'au'"):
        ReadOptions(energy_unit="au")


def test_importing_the_readers_loads_nothing_heavy():
    code = "import sys, optbench.datasets.load; print({'torch', 'pyscf', 'ase'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("name", "content", "option"),
    [
        ("a.smi", lambda: "O", {"length_unit": "bohr"}),
        ("a.xyz", lambda: frame("O"), {"energy_unit": "ev"}),
        ("a.sdf", lambda: record("O"), {"smiles_column": "x"}),
        ("a.xyz", lambda: frame("O").encode("utf-16"), {"encoding": "cp1251"}),
    ],
)
def test_an_option_without_effect_is_named(tmp_path, name, content, option):
    (flag,) = (key.replace("_", "-") for key in option)
    assert f"--{flag} had no effect" in load(tmp_path / name, content(), **option).notes[-1]


@pytest.mark.parametrize("option", [{"multiplicity": 0}, {"multiplicity": 2.5}, {"charge": "one"}])
def test_charge_and_multiplicity_are_whole_numbers(option):
    with pytest.raises(InputError, match="must be"):
        ReadOptions(**option)
