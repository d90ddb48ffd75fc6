"""Reading users' files as groups of frames."""

import json
import tarfile

import ase.db
import numpy as np
import pytest
from rdkit import Chem

from optbench import InputError
from optbench.chem.molecule import mapped_smiles
from optbench.datasets.frames import load_frames
from optbench.datasets.group_keys import dihedrals_of, group_of
from optbench.datasets.load import load_set
from optbench.datasets.options import ReadOptions
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.datasets.samples import told
from tests.tasks.scans import frame, scan, turned, write


def read(path, all_scans=False, **options):
    options = ReadOptions(**{"energy_unit": "kcal/mol"} | options)
    return load_frames(str(path), "task", None, options, all_scans=all_scans)


def groups(data):
    """Return each group's energies in kcal/mol, by its name."""
    found = {}
    for each in data.conformers:
        found.setdefault(group_of(each)[1], []).append(round(each.energy / KCAL_PER_MOL, 3))
    return found


def xyz(atoms, comment=""):
    rows = (f"{a.symbol} {a.x:.6f} {a.y:.6f} {a.z:.6f}" for a in atoms)
    return "\n".join([str(len(atoms)), comment, *rows, ""])


def coord(atoms):
    rows = ("{:.8f} {:.8f} {:.8f} ".format(*a.position / BOHR) + a.symbol.lower() for a in atoms)
    return "\n".join(["$coord", *rows, "$end", ""])


def lay_out(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


@pytest.mark.quick
def test_frames_without_names_are_grouped_by_structure(tmp_path):
    plan = [("CCCO", 60, "-3.5"), ("CCOC", 60, "1.0"), ("CCCO", 180, "0.0"), ("CCOC", 180, "0.0")]
    (tmp_path / "set.xyz").write_text("".join(xyz(frame(s, a), e) for s, a, e in plan))
    data = read(tmp_path / "set.xyz")
    assert groups(data) == {"CCCO": [-3.5, 0], "CCOC": [1, 0]}
    assert data.info.level == "level not stated" and not data.warnings
    with pytest.raises(InputError, match=r"no unit, as in record 1.*Give --energy-unit"):
        read(tmp_path / "set.xyz", energy_unit=None)
    assert "energy-span.wide" in told(read(tmp_path / "set.xyz", energy_unit="hartree").warnings)


def test_a_stated_molecule_joins_isomers_and_tells_scans_of_one_name_apart(tmp_path):
    frames = [frame(smiles, 60, n, molecule="C3H8O") for n, smiles in enumerate(["CCCO", "CCOC"])]
    frames += scan("FCCF", molecule="a", scan=1) + scan("CCCC", molecule="b", scan=1)
    assert list(groups(read(write(tmp_path / "set.xyz", frames)))) == ["C3H8O", "a 1", "b 1"]


def test_an_sdf_and_a_database_state_their_scans(tmp_path):
    with (
        Chem.SDWriter(str(tmp_path / "set.sdf")) as file,
        ase.db.connect(tmp_path / "set.db") as db,
    ):
        for angle in (60, 180):
            mol = turned("FCCF", angle)
            for key, value in {"Energy": angle / 60, "Scan": "s", "Dihedral": "3-2-1-0"}.items():
                mol.SetProp(key, str(value))
            file.write(mol)
            values = {"energy": angle / 60, "dihedral": np.array([3, 2, 1, 0])}
            db.write(frame("FCCF", angle), scan="s", data=values)
    for name in ("set.sdf", "set.db"):
        data = read(tmp_path / name)
        assert groups(data) == {"s": [1, 3]} and dihedrals_of(data.conformers[1]) == ((3, 2, 1, 0),)


def test_yammbs_scans(tmp_path):
    mols = {str(float(angle)): turned("CC(=O)NC", angle, (0, 1, 3, 4)) for angle in (90, -30)}
    entry = {
        "mapped_smiles": mapped_smiles(mols["90.0"]),
        "dihedral_indices": [0, 1, 3, 4],
        "qcarchive_id": 7,
        "coordinates": {
            k: m.GetConformer().GetPositions().ravel().tolist() for k, m in mols.items()
        },
        "energies": {"90.0": -100.0, "-30.0": -110.0},
    }
    (path := tmp_path / "set.json").write_text(json.dumps({"qm_torsions": [entry]}))
    data = read(path, energy_unit=None)
    assert groups(data) == {"7": [-110, -100]} and data.info.level == "b3lyp-d3bj/dzvp"
    assert (data.conformers[0].id, data.conformers[0].keys["bond"]) == ("7_-30", "amide C–N")
    del entry["energies"]["90.0"]
    path.write_text(json.dumps({"qm_torsions": [entry]}))
    with pytest.raises(InputError, match=r"entry 1 at 90° \(7_90\): it has no energy"):
        read(path)


def test_subfolders_with_charges_and_a_table_of_energies(tmp_path):
    files = {f"anion/{a}.xyz": xyz(frame("FCC[O-]", a), "-20.5") for a in (60, 180)}
    files |= {"butane/all.xyz": xyz(frame("CCCC", 60), "0.7") + xyz(frame("CCCC", 180), "0.0")}
    files |= {"anion/.CHRG": "-1\n", "energies.csv": "file;energy\nanion/60.xyz;1,5\nanion/180;0\n"}
    data = read(lay_out(tmp_path / "set", files))
    assert groups(data) == {"anion": [0, 1.5], "butane": [0.7, 0]}
    assert [each.start.charge for each in data.conformers] == [-1, -1, 0, 0]
    with tarfile.open(tmp_path / "set.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "set", "top")
    assert read(tmp_path / "set.tar.gz").info == data.info
    table = tmp_path / "set/energies.csv"
    table.write_text("energy,note,file,molecule\n1.5,x,60.xyz,anion\n0,y,180.xyz,anion\n")
    assert groups(read(tmp_path / "set")) == groups(data)
    table.write_text("anion/60.xyz 1.5\n")
    with pytest.raises(InputError, match="has no row for anion/180"):
        read(tmp_path / "set")
    (tmp_path / "set/anion/.CHRG").write_text("minus one")
    with pytest.raises(InputError, match="must hold one whole number"):
        read(tmp_path / "set")


def test_commas_in_a_table_of_energies_never_cut_a_number_or_a_name(tmp_path):
    files = {f"1,2-difluoroethane/{a}.xyz": xyz(frame("FCCF", a)) for a in (60, 180)}
    folder = lay_out(tmp_path, files)

    def with_energy(text):
        rows = f'"1,2-difluoroethane/60.xyz",{text}\n"1,2-difluoroethane/180.xyz",0\n'
        (folder / "energies.csv").write_text("file,energy\n" + rows)
        return groups(read(folder))

    assert with_energy("1.5") == with_energy('"1,5"') == {"1,2-difluoroethane": [0, 1.5]}
    refused = {"1,5": "more cells", '"-1,234.5"': "not a finite number"}
    for text, cause in refused.items():
        with pytest.raises(InputError, match=cause):
            with_energy(text)


@pytest.mark.parametrize(
    ("first", "second", "cut"),
    [
        ("1,5", "0,0", "1,5"),
        ("1,5", "0", "1,5"),
        ("-1,234.5", "0.5", "-1,234.5"),
        ("1,5", "0.5,6", None),
        ("1,0", "0,0", None),
        ("1,gauche", "0,anti", None),
    ],
)
def test_a_further_column_does_not_hide_a_cut_energy(tmp_path, first, second, cut):
    files = {f"a/{angle}.xyz": xyz(frame("FCCF", angle)) for angle in (60, 180)}
    files["energies.csv"] = f"file,energy,note\na/60.xyz,{first}\na/180.xyz,{second}\n"
    warnings = read(lay_out(tmp_path, files)).warnings
    assert [(each.code, each.values["text"]) for each in warnings] == [
        ("energy-cut", repr(cut))
    ] * bool(cut)


@pytest.mark.parametrize("name", ["set.xyz", "set.sdf", "set"])
@pytest.mark.parametrize(
    ("text", "energy", "warned"),
    [("-1,234", -1.234, True), ("0,234", 0.234, False), ("1,23", 1.23, False)],
)
def test_a_comma_that_may_mark_thousands_gets_a_warning(tmp_path, name, text, energy, warned):
    energies = {60: text, 180: "0"}
    files = {f"set/a/{angle}.xyz": xyz(frame("FCCF", angle)) for angle in energies}
    files["set/energies.tsv"] = "".join(f"a/{a}.xyz\t{e}\n" for a, e in energies.items())
    files["set.xyz"] = "".join(xyz(frame("FCCF", a), f"energy={e}") for a, e in energies.items())
    files["set.sdf"] = "".join(
        f"{Chem.MolToMolBlock(turned('FCCF', a))}> <energy>\n{e}\n\n$$$$\n"
        for a, e in energies.items()
    )
    data = read(lay_out(tmp_path, files) / name)
    assert sorted(*groups(data).values()) == sorted([energy, 0])
    assert [each.code for each in data.warnings] == ["decimal-comma"] * warned


@pytest.mark.parametrize("comment", ["{}", "Energy {} kcal/mol", "SCF Done: {}"])
def test_an_energy_in_a_comment_is_not_cut_at_a_decimal_comma(tmp_path, comment):
    def with_energy(text):
        frames = xyz(frame("FCCF", 60), comment.format(text)) + xyz(frame("FCCF", 180), "0.0")
        return groups(read(lay_out(tmp_path, {"set.xyz": frames}) / "set.xyz"))

    assert with_energy("-1.234, step 5") == with_energy("-1.2340,5") == {"FCCF": [-1.234, 0]}
    with pytest.raises(InputError, match=r"'-1\.234,5', not a finite number"):
        with_energy("-1.234,5")


def test_gmtkn55s_layout(tmp_path):
    files = {f"B_{n}/coord": coord(frame("CCCC", a)) for n, a in (("T", 180), ("G", 60), ("X", 0))}
    files |= {f"R{a}/coord": coord(frame("FCCF", a)) for a in (60, 180)}
    files |= {f"R{a}/{name}": "1" for a in (60, 180) for name in (".CHRG", ".UHF")}
    files["B_T/struc.xyz"] = xyz(frame("CCCC", 180))
    files[".res"] = (
        "f=$1\n$tmer B_{T,G}/$f x -1 1 $w 0.598\n$tmer B_X/$f B_G/$f x 1 -1 $w 4 # eclipsed\n"
        "$tmer R{60,180}/$f x -1 1 $w -0.5\n$tmer {B_T,R60}/$f x -2 1 $w 9\n"
    )
    data = read(lay_out(tmp_path, files), energy_unit=None)
    assert groups(data) == {"B_T": [0.598, 0, 4.598], "R60": [-0.5, 0]}
    assert data.conformers[1].start.positions == pytest.approx(frame("CCCC", 180).positions)
    assert (data.conformers[3].start.charge, data.conformers[3].start.multiplicity) == (1, 2)
    assert told(data.notes)["reactions-unused.form"]["n"] == 1
    assert len(load_set(str(tmp_path)).conformers) == 5  # as starts, for any other task


def test_turbomoles_own_energies(tmp_path):
    files = {f"{a}/coord": coord(frame("FCCF", a)) for a in (60, 180)}
    files |= {
        f"{a}/energy": f"$energy SCF\n 1 -1.0 0 0\n 2 -278.{a:04} 0 0\n$end" for a in (60, 180)
    }
    first, second = read(lay_out(tmp_path, files), energy_unit=None).conformers
    assert first.molecule == second.molecule
    assert (first.energy, second.energy) == pytest.approx((-278.018 * HARTREE, -278.006 * HARTREE))


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (
            scan("CCCO", scan="x")[:1] + scan("CCCF", scan="x")[:1],
            "scan x: it mixes formulas: CCCO_0 is C3H8O",
        ),
        (
            scan("CCCO", scan="x", dihedral="0 2 1 3"),
            r"scan x: .* not bonded: .* atoms 0 \(C\) and 2",
        ),
        (scan("FCCCl", scan="x", dihedral="0 1 2 40"), r"FCCCl_0\): its dihedral is '0 1 2 40'"),
        (scan("CCCO", scan="x", relative_energy=""), r"CCCO_0\): it has no energy"),
        (scan("CCCO", (60, 61), scan="x"), "scan x: it states no dihedral"),
    ],
)
def test_a_wrong_group_is_named_or_skipped(tmp_path, wrong, words):
    for each in wrong:
        each.info = {key: value for key, value in each.info.items() if str(value)}
    path = write(tmp_path / "set.xyz", scan("FCCF") + wrong)
    with pytest.raises(InputError, match=words):
        read(path, all_scans=True)
    data = read(path, all_scans=True, skip_invalid=True)
    assert (len(data.conformers), len(data.skipped)) == (4, len(wrong))


def test_a_group_of_one_is_named(tmp_path):
    alone = [frame("CCCO", 60, molecule="lonely")]
    assert "molecule lonely" in " ".join(
        read(write(tmp_path / "a.xyz", scan("FCCF") + alone)).notes
    )
    with pytest.raises(InputError, match=r"only one frame \(molecule lonely\)"):
        read(write(tmp_path / "b.xyz", alone))
