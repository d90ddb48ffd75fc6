import sys
from dataclasses import replace

import pytest

import optbench
from optbench.cards import bundled_cards
from optbench.engines import registry
from optbench.engines.devices import accelerators, find_devices
from optbench.engines.specs import fingerprint, resolve
from tests.support import embed

TBLITE = 'factory = "tblite.ase:TBLite"\n[settings]\nverbosity = 0\n'


def write(folder, text, name="card.toml"):
    (folder / name).write_text(text)
    return str(folder / name)


@pytest.mark.quick
@pytest.mark.parametrize("smiles", ["CCO", "CC(=O)[O-]", "C[NH3+]", "C[CH2]"])
def test_a_third_party_calculator_gets_charge_and_spin(tmp_path, smiles):
    theirs = registry.create(resolve(write(tmp_path, TBLITE)))
    theirs.compute([replace(embed(smiles), charge=embed(smiles).charge + 2)])
    (found,) = theirs.compute([embed(smiles)])
    (expected,) = registry.create(resolve("xtb")).compute([embed(smiles)])
    assert found.energy == pytest.approx(expected.energy, abs=1e-4)
    assert found.forces == pytest.approx(expected.forces, abs=1e-3)
    assert "tblite" in theirs.versions()


def test_a_card_limits_elements_and_charge(tmp_path):
    text = f'name = "mine"\nelements = ["H", "C", "O"]\nneutral_singlets_only = true\n{TBLITE}'
    engine = registry.create(resolve(write(tmp_path, text)))
    sulfur, ion, fine = engine.compute([embed("CS"), embed("C[O-]"), embed("CO")])
    assert sulfur.reason == "mine does not cover S"
    assert "charge -1" in ion.reason and fine.energy < 0


def test_an_installed_package_registers_a_calculator(tmp_path, monkeypatch):
    info = tmp_path / "potential-1.0.dist-info"
    info.mkdir()
    write(info, "Metadata-Version: 2.1\nName: potential\nVersion: 1.0\n", "METADATA")
    write(info, "[optbench.calculators]\nemt = ase.calculators.emt:EMT\n", "entry_points.txt")
    monkeypatch.syspath_prepend(tmp_path)
    assert registry.create(resolve("emt")).compute([embed("CO")])[0].forces.shape == (6, 3)


@pytest.mark.quick
def test_the_fingerprint_follows_content_not_names(tmp_path):
    def of(weights, name, method="a"):
        path = write(tmp_path, weights, f"{name}.pt")
        text = f'factory = "m:f"\n[settings]\nmodel = "{path}"\nmethod = "{method}"'
        return fingerprint(resolve(write(tmp_path, text, f"{name}.toml")))

    assert of("1", "x") == of("1", "y")
    assert len({of("1", "x"), of("2", "x"), of("1", "x", "b")}) == 3


def test_an_edit_of_a_plugins_module_changes_its_fingerprint(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write(tmp_path, "from ase.calculators.emt import EMT as make", "mine.py")
    before = fingerprint(resolve(f"{tmp_path}/mine.py:make"))
    write(tmp_path, "from ase.calculators.lj import LennardJones as make", "mine.py")
    assert fingerprint(resolve(f"{tmp_path}/mine.py:make")) != before


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("engine = ", "not valid TOML"),
        ("version = 2", "Upgrade optbench"),
        ('version = "1"', "must be a number"),
        ('engine = "orca"', "give a `factory`"),
        ('engine = "xtb"\naccuracy = 1', r"under \[settings\]"),
        ('engine = "xtb"\n[settings]\nspeed = 1', "unknown setting `speed`"),
        ('engine = "xtb"\n[settings]\naccuracy = "high"', "a value like 1.0"),
        ('engine = "xtb"\nelements = "H"', "must be a list"),
        ('engine = "xtb"\nelements = ["CL"]', "not a symbol"),
        ('checkpoint = "gone.ckpt"', "no file"),
        ('factory = "make"', "module:name"),
        ('factory = "no_such_module:make"', "Cannot import no_such_module"),
        ('factory = "ase:nothing"', "no function or class"),
        ('factory = "builtins:dict"', "returned a dict"),
        ('factory = "builtins:int"\n[settings]\nx = 1', "raised TypeError"),
    ],
)
def test_a_wrong_card_is_explained(tmp_path, text, message):
    with pytest.raises(optbench.InputError, match=message):
        registry.create(resolve(write(tmp_path, text)))


def test_every_bundled_download_has_a_checksum_and_a_credit():
    cards = [*bundled_cards("calculators").values(), *bundled_cards("trajectories").values()]
    downloads = [card.table for card in cards if "url" in card.table]
    assert len(downloads) > 26
    assert all({"checksum", "licence", "citation"} <= table.keys() for table in downloads)


def test_a_device_that_is_absent_is_refused():
    spec = resolve("mmff")
    assert find_devices("auto", spec) == ("cpu",)
    with pytest.raises(optbench.InputError, match="not available"):
        find_devices(f"cuda:{len(accelerators())}", spec)
    with pytest.raises(optbench.InputError, match="Unknown device"):
        find_devices("tpu", spec)
