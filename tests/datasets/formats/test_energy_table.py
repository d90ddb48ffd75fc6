"""A folder's table of energies, the files that a folder passes over, and its hash."""

import hashlib
import tracemalloc

import pytest
from rdkit.Chem import AllChem

import optbench
from optbench import InputError
from optbench.datasets.frames import load_frames
from optbench.datasets.load import load_set
from optbench.datasets.options import ReadOptions
from optbench.datasets.sources import content_hash
from optbench.units import KCAL_PER_MOL
from tests.datasets.samples import frame as xyz
from tests.datasets.samples import told
from tests.tasks.scans import frame, turned

RIGHT = {"dfe/anti": 0.0, "dfe/gauche": 1.5}


def folder(top, table, name="energies.csv", inner="dfe/", comment="energy: {}", **others):
    """Write two conformers whose own energies are not the table's."""
    files = {
        f"{inner}{label}.xyz": xyz(frame("FCCF", angle), comment.format(angle / 20))
        for label, angle in (("anti", 180), ("gauche", 60))
    }
    for path, text in (files | {name: table} | others).items():
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        (top / path).write_text(text)
    return top


def read(path, energy_unit="kcal/mol"):
    return load_frames(str(path), "task", None, ReadOptions(energy_unit=energy_unit))


def energies(data):
    return {each.id: round(each.energy / KCAL_PER_MOL, 6) for each in data.conformers}


@pytest.mark.parametrize(
    "table",
    [
        "file,energy\nDFE/Anti.XYZ,0\ndfe/GAUCHE,1.5\n",
        "file,energy_mmff,energy\ndfe/anti.xyz,7,0\ndfe/gauche.xyz,3,1.5\n",
        'Set, 2024\n\n"File";"Energy"\n.\\dfe\\anti.xyz;0\nC:\\set\\dfe\\gauche.xyz;1,5\n;\n',
        ',name,file,energy,note\n0,a,dfe/anti.xyz,0,"two\nlines"\n1,g,dfe/gauche.xyz,"1,5",\n',
        "structure|energy\ndfe/anti|0\nstructure|energy\ndfe/gauche|1.5\n",
        "# by hand, from ORCA\ndfe anti 0\ndfe  gauche  1,5\n",
        "# file energy\ndfe/anti.xyz 0\ndfe/gauche.xyz 1.5\n",
        "energy\tfile\tmolecule\n0\tanti.xyz\tdfe\n1.5\tgauche.xyz\tdfe\n",
        "molecule,conformer,energy\ndfe,anti,0\n,gauche,1.5\n",
        "# energies within 9 kJ/mol\nfile,energy\ndfe/anti,0\ndfe/gauche,1.5\n",
        "file,dE\ndfe/anti.xyz,0\ndfe/gauche.xyz,1.5\n",
    ],
)
def test_tables_as_people_write_them(tmp_path, table):
    data = read(folder(tmp_path / "set", table, "Energies.CSV"))
    assert energies(data) == RIGHT and not data.warnings
    assert "the energy in the structure's own file" in " ".join(data.notes)
    assert ("'energy_mmff'" in " ".join(data.notes)) == ("energy_mmff" in table)


@pytest.mark.parametrize(
    "table",
    [
        "file,energy,energy_unit\ndfe/anti,0,kJ/mol\ndfe/gauche,6.276,kJ/mol\n",
        "File,Energy,Energy Unit\ndfe/anti,0,kJ/mol\ndfe/gauche,6.276,kJ/mol\n",
        "file,Energy [kJ/mol]\ndfe/anti,0\ndfe/gauche,6.276\n",
        "file energy (kJ/mol)\ndfe/anti 0\ndfe/gauche 6.276\n",
        "file,rel_energy_kj_mol\ndfe/anti,0\ndfe/gauche,6.276\n",
        "file,energy\n,kJ mol-1\ndfe/anti,0\ndfe/gauche,6.276\n",
        "Relative energies in kJ/mol\nfile,energy\ndfe/anti,0\ndfe/gauche,6.276\n",
        "file,E_kJ\ndfe/anti,0\ndfe/gauche,6.276\n",
    ],
)
def test_a_tables_unit_is_used_and_checked(tmp_path, table):
    assert energies(read(folder(tmp_path, table, comment="energy_hartree={}"), None)) == RIGHT
    with pytest.raises(InputError, match="states the unit kj/mol, against --energy-unit"):
        read(tmp_path)


@pytest.mark.parametrize(("unit", "kcal"), [("meV", 43.3641), ("cm-1", 349.755), ("mEh", 1.593601)])
def test_other_units_are_converted(tmp_path, unit, kcal):
    folder(tmp_path, f"file,Energy ({unit})\ndfe/anti,0\ndfe/gauche,{1.5 * kcal}\n")
    assert energies(read(tmp_path, None)) == pytest.approx(RIGHT, abs=1e-5)
    with pytest.raises(InputError, match=f"states the unit {unit.lower()}, against"):
        read(tmp_path)


def test_a_counter_is_not_taken_for_the_files_name(tmp_path):
    for name, angle in enumerate((180, 60)):
        (tmp_path / f"{name}.xyz").write_text(xyz(frame("FCCF", angle), ""))
    table = tmp_path / "energies.csv"
    for headings, end in (("rank,xyz", ".xyz"), ("id,geometry file", ".xyz"), ("id,file", "")):
        table.write_text(f"{headings},energy\n0,1{end},1.5\n1,0{end},0\n")
        assert energies(read(tmp_path)) == {"0": 0, "1": 1.5}
    table.write_text("ID,Conf. No.,energy\n0,1,1.5\n1,0,0\n")
    with pytest.raises(InputError, match="name different files"):
        read(tmp_path)


@pytest.mark.parametrize(("spin", "value"), [("Mult.", 3), ("2S+1", 3), ("unpaired electrons", 2)])
def test_every_column_is_used_or_named(tmp_path, spin, value):
    rows = f"dfe/anti,0,2,{value},1,B3LYP\ndfe/gauche,1.5,2,{value},2,MP2\n"
    data = read(folder(tmp_path, f"file,energy,Q,{spin},CCSD(T),level\n{rows}", comment=""))
    assert [(c.start.charge, c.start.multiplicity) for c in data.conformers] == [(2, 3)] * 2
    assert "line 2: 'CCSD(T)', 'level'." in " ".join(data.notes)
    assert told(data.warnings)["levels-mixed.table"]["heading"] == "'level'"


def test_a_tables_charge_and_multiplicity(tmp_path):
    table = "file,charge,multiplicity,energy,split\ndfe/anti,2,3,0,a\ndfe/gauche,2,3,1.5,b\n"
    data = read(folder(tmp_path, table))
    assert [(c.start.charge, c.start.multiplicity) for c in data.conformers] == [(2, 3)] * 2
    assert [c.keys["split"] for c in data.conformers] == ["a", "b"]
    with pytest.raises(InputError, match="charges disagree"):
        read(folder(tmp_path, table, comment="charge=0"))
    with pytest.raises(InputError, match="charges disagree"):
        read(folder(tmp_path, table, **{"dfe/.CHRG": "0"}))


def test_a_flat_folder_gives_the_calculators_own_energies_no_error(tmp_path):
    rows = ["File,Energy"]
    for name, angle in (("Anti", 180), ("Gauche", 60)):
        mol = turned("FCCF", angle)
        field = AllChem.MMFFGetMoleculeForceField(mol, AllChem.MMFFGetMoleculeProperties(mol))
        rows.append(f"{name}.xyz,{field.CalcEnergy()}")
    path = folder(tmp_path / "set", "\n".join(rows), "Energies.csv", inner="")
    runs = optbench.run("mmff", str(path), task="energies", energy_unit="kcal/mol", out=tmp_path)
    assert optbench.run_metrics(runs[0])["relative_mae_kcal"] == pytest.approx(0, abs=1e-3)
    assert [each.id for each in load_set(str(path)).conformers] == ["anti", "gauche"]


def test_rows_without_files_and_files_without_rows_are_named(tmp_path):
    table = "file,energy\ndfe/anti,0\ndfe/gauche,1.5\ndfe/syn.xyz,8\ndfe/anti_2,1\n"
    others = {f"own/{a}.xyz": xyz(frame("CCCC", a), f"energy: {a / 60}") for a in (60, 180)}
    data = read(folder(tmp_path, table, **others))
    assert energies(data) == RIGHT | {"own/60": 1, "own/180": 3}
    assert "'dfe/syn.xyz' in line 4" in told(data.warnings)["rows-unused.file"]["rows"]
    assert "anti_2" in told(data.warnings)["rows-unused.record"]["rows"][0]
    assert told(data.notes)["structures-without-row"]["n"] == 2


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("file,energy\ndfe/anti,0\ndfe/gauche,1,5\n", "more cells than the header"),
        ("dfe/anti,0,0\ndfe/gauche,1,5\n", "no header to say which is the energy"),
        ('file,energy\ndfe/anti,0\ndfe/gauche,"-1,234.5"\n', "not a finite number"),
        ("file,energy\ndfe/anti,0\ndfe/gauche,\n", "it has no energy"),
        ("file,energy\ndfe/anti,0\nDFE/ANTI,1\n", "a second energy"),
        ("file,energy_dft,energy_mmff\ndfe/anti,0,0\ndfe/gauche,1,2\n", "several energies"),
    ],
)
def test_wrong_tables_are_refused(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        read(folder(tmp_path, table))


def test_a_comma_that_may_mark_thousands_gets_the_warning_of_every_format(tmp_path):
    data = read(folder(tmp_path, 'file,energy\ndfe/anti,0\ndfe/gauche,"1,500"\n'))
    assert energies(data) == RIGHT and data.warnings[0].code == "decimal-comma"


def test_every_file_that_is_passed_over_is_named_once(tmp_path):
    others = ["dfe/anti.mol", "dfe/energies.csv", "dfe/energy", "dfe/old/a.xyz", "energies.txt"]
    logs = {f"dfe/{n}.gbw": "x" for n in range(9)}
    folder(
        tmp_path, "file,energy\ndfe/anti,0\ndfe/gauche,1.5\n", **dict.fromkeys(others, "x") | logs
    )
    (note,) = [note for note in read(tmp_path).notes if note.code == "files-unread"]
    assert all(name.removesuffix("a.xyz") in note for name in others)
    assert "dfe/0.gbw and 8 more like it" in note


def test_a_table_in_a_subfolder_gets_a_warning(tmp_path):
    data = read(folder(tmp_path, "file,energy\nanti,0\ngauche,1.5\n", "dfe/energies.csv"))
    assert told(data.warnings)["rows-unused.subfolder"]["table"] == tmp_path / "energies.csv"


def test_a_charge_file_that_is_not_read_is_named(tmp_path):
    assert ".CHRG" in load_set(str(folder(tmp_path, "0", ".CHRG", inner=""))).notes[0]


def test_starts_need_no_table_that_names_none_of_them(tmp_path):
    assert "energies.txt" in load_set(str(folder(tmp_path, "a 1", "energies.txt", ""))).notes[0]


def test_a_large_file_is_hashed_in_pieces(tmp_path):
    folder(tmp_path, "", "dfe/energy")
    with (tmp_path / "dfe/energy").open("wb") as file:
        file.truncate(2**25)
    listing = "".join(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  dfe/{path.name}\n"
        for path in sorted(tmp_path.glob("dfe/*"))
    )
    tracemalloc.start()
    found = content_hash(tmp_path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found == hashlib.sha256(listing.encode()).hexdigest() and peak < 2**23
