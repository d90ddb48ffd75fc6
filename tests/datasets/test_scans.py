"""Which frames are one scan, and which dihedrals it holds, in files as programs write them."""

import json

import ase.io
import pytest
from rdkit import Chem
from rdkit.Chem import rdMolTransforms

import optbench as api
from optbench import InputError
from optbench.datasets.frames import load_frames
from optbench.datasets.group_keys import dihedrals_of, either_way, given_dihedrals
from optbench.datasets.options import ReadOptions
from optbench.datasets.scans import ScanFrames
from optbench.units import HARTREE
from tests.datasets.samples import told
from tests.support import ROOT, optbench
from tests.tasks.scans import frame, scan, turned, write

INPUTS = ROOT / "tests" / "inputs"
HELD = {"task": "torsions", "fmax": 0.001, "energy_unit": "hartree"}


def read(path, held=True, dihedral=(), unit="kcal/mol"):
    options, given = ReadOptions(energy_unit=unit), given_dihedrals(dihedral)
    return load_frames(str(path), "task", None, options, all_scans=held, dihedrals=given)


def doubts(data):
    return [each.values["per"] for each in data.warnings if each.code == "dihedral-in-doubt"]


def scans(data):
    """Return the dihedrals and the number of frames of each scan."""
    found = {}
    for each in data.conformers:
        found.setdefault(each.keys.get("scan"), []).append(each.keys.get("dihedral"))
    return [(*set(own), len(own)) for own in found.values()]


def with_comments(tmp_path, name, comment):
    """Return a copy of a sample in which each frame has another comment, and a made-up energy."""
    lines = (INPUTS / name).read_text().splitlines()
    for count, place in enumerate(range(1, len(lines), int(lines[0]) + 2)):
        lines[place] = f"{comment} energy={count + 1}"
    (tmp_path / name).write_text("\n".join(lines))
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "options", "held", "mae"),
    [
        ("scan-counted-from-one.xyz", HELD, ["0 1 2 3"], 0.629),
        ("scan-two-dihedrals.xyz", HELD, ["0 1 2 3; 1 2 3 11"], 0.995),
        ("scan-improper.xyz", HELD, ["1 3 0 4"], 0.298),
        ("xtbscan.log", HELD, ["0 1 2 3"], 1.635),
        ("scan-in-ring.xyz", HELD, ["0 1 2 3"], 1.007),
        ("scan-there-and-back.xyz", HELD, ["0 1 2 3"], 2.122),
        ("scan-across-triple-bond.xyz", HELD, ["0 1 4 5"], 0.883),
        ("relaxed-scan.allxyz", HELD, ["0 1 2 3"], 0.647),
        (
            "scan-through-double-bond.xyz",
            {"task": "energies", "energy_unit": "hartree"},
            ["0 1 2 3"],
            3.702,
        ),
        (
            "two-scans-one-molecule.sdf",
            {"task": "energies", "energy_unit": "kcal/mol"},
            ["0 1 2 3", "1 2 3 11"],
            0.704,
        ),
    ],
)
def test_each_sample_gives_rdkits_own_figure(tmp_path, name, options, held, mae):
    api.run("mmff", INPUTS / name, out=tmp_path, workers=1, **options)
    (run,) = json.loads(api.report(tmp_path, format="json"))["runs"]
    assert [group["dihedral"] for group in run["groups"]] == held
    assert run["relative_mae_kcal"] == pytest.approx(mae, abs=0.02) and run["pct_covered"] == 100
    assert len(run["conformers"][0]["dihedrals"]) == held[0].count(";") + 1


@pytest.mark.parametrize(
    ("name", "held"),
    [
        ("scan-two-dihedrals.xyz", "0 1 2 3; 1 2 3 11"),
        ("scan-improper.xyz", "4 3 0 1"),  # the negative of the stated one
        ("scan-in-ring.xyz", "0 1 2 3"),
        ("scan-across-triple-bond.xyz", "0 1 4 5"),
        ("scan-through-double-bond.xyz", "0 1 2 3"),
    ],
)
def test_the_frames_alone_show_the_dihedrals(tmp_path, name, held):
    ((found, _),) = scans(read(with_comments(tmp_path, name, "")))
    assert found == held


def test_a_scan_through_a_double_bond_is_one_group_though_it_states_nothing(tmp_path):
    path = with_comments(tmp_path, "scan-through-double-bond.xyz", "")
    assert scans(read(path, held=False)) == [("0 1 2 3", 10)]
    uneven = write(tmp_path / "uneven.xyz", scan("CC=CC", (1.3, 11.9, 163.2, 178.6), name="butene"))
    assert (
        told(read(uneven, held=False).warnings)["grouping-in-doubt.split"]["per"]
        == "stereochemistry"
    )
    assert scans(read(uneven, held=False, dihedral="0 1 2 3")) == [("0 1 2 3", 4)]


def test_scans_of_two_enantiomers_are_two(tmp_path):
    frames = scan("CC[C@H](F)Cl", dihedral="0 1 2 3") + scan("CC[C@@H](F)Cl", dihedral="0 1 2 3")
    assert scans(read(write(tmp_path / "set.xyz", frames))) == [("0 1 2 3", 4)] * 2


@pytest.mark.parametrize(
    ("name", "stated", "words"),
    [
        ("scan-counted-from-one.xyz", "5 0 1 2", 'not the scanned one.*frames scan "0 1 2 3"'),
        ("scan-two-dihedrals.xyz", "0 1 2 3", '--dihedral "0 1 2 3" --dihedral "1 2 3 11"'),
        ("scan-across-triple-bond.xyz", "1 2 3 4", "lie on a line"),
    ],
)
def test_a_stated_dihedral_is_checked_against_the_frames(tmp_path, name, stated, words):
    with pytest.raises(InputError, match=words):
        read(with_comments(tmp_path, name, f'dihedral="{stated}"'))


def test_atoms_counted_from_one_are_never_taken_for_the_next_bond(tmp_path):
    (warning,) = read(INPUTS / "scan-counted-from-one.xyz", unit="hartree").warnings
    assert "taken to count atoms from 1" in warning
    with pytest.raises(InputError, match='so give --dihedral "0 1 2 3"'):
        read(with_comments(tmp_path, "scan-counted-from-one.xyz", ""), dihedral="1 2 3 4")
    with pytest.raises(InputError, match='frames fit "0 1 2 3" as well as "1 2 3 4"'):
        read(with_comments(tmp_path, "scan-in-ring.xyz", 'dihedral="1 2 3 4"'))


def test_the_flag_settles_what_the_file_leaves_open_and_says_where_it_is_unused(tmp_path):
    assert doubts(read(INPUTS / "xtbscan.log", unit="hartree")) == ["guessed"]
    assert not read(INPUTS / "xtbscan.log", unit="hartree", dihedral=[0, 1, 2, 3]).warnings
    grid = with_comments(tmp_path, "scan-two-dihedrals.xyz", 'dihedral="0 1 2 3"')
    assert scans(read(grid, dihedral=["0 1 2 3", (1, 2, 3, 11)])) == [("0 1 2 3; 1 2 3 11", 18)]
    assert "second" in doubts(read(grid, dihedral="0 1 2 3"))
    stated = read(INPUTS / "scan-improper.xyz", unit="hartree", dihedral="3 0 1 2")
    assert scans(stated) == [("1 3 0 4", 11)] and doubts(stated) == ["flag-unused"]
    for flags, words in (
        (["--dihedral", "0 1 2", "--task", "torsions"], "four different atoms"),
        (["--dihedral", "0 1 2 3"], "--task torsions"),
    ):
        assert words in optbench("run", "--calc", "mmff", *flags, expect=2, cwd=tmp_path).stderr


@pytest.mark.parametrize("key", ["dihedral", "TORSION_ANGLE"])
def test_an_angle_may_be_written_as_an_integer(tmp_path, key):
    frames = [frame("CCCO", angle, **{key: angle}) for angle in (-150, -20, 65)]
    assert scans(read(write(tmp_path / "set.xyz", frames))) == [("0 1 2 3", 3)]


def test_two_scans_of_one_molecule_are_told_apart_by_whatever_the_file_gives(tmp_path):
    mols = list(Chem.SDMolSupplier(str(INPUTS / "two-scans-one-molecule.sdf"), removeHs=False))

    def without(*tags, name=None):
        with Chem.SDWriter(str(path := tmp_path / "set.sdf")) as file:
            for mol in map(Chem.Mol, mols):
                for tag in tags:
                    mol.ClearProp(tag)
                if name is not None:
                    mol.SetProp("_Name", name)
                file.write(mol)
        return path

    both, tags = [("0 1 2 3", 6), ("1 2 3 11", 6)], ("TORSION_ATOMS_FRAGMENT", "TORSION_ANGLE")
    assert scans(read(without(name=""))) == scans(read(without(*tags))) == both
    assert "grouping-in-doubt.merged" in told(read(without(*tags), held=False).warnings)
    unnamed = read(without(*tags, name=""))
    assert scans(unnamed) == both and "grouping-in-doubt.bonds" in told(unnamed.warnings)


def grid(points, comment=""):
    """Return XYZ text of propanol, with its C–C and C–O bonds turned to some pairs of angles."""
    text = ""
    for step, (first, second) in enumerate(points, 1):
        mol = turned("CCCO", first)
        rdMolTransforms.SetDihedralDeg(mol.GetConformer(), 1, 2, 3, 11, second)
        mol.SetProp("_Name", f"{comment.format(first, second, step=step)} Energy -1.00{step}")
        text += Chem.MolToXYZBlock(mol)
    return text


def test_a_frozen_dihedral_is_held_and_the_scan_is_named_by_the_other(tmp_path):
    geometric = "Scan Cycle {step}/4 ; Dihedral 2-3-4-12 = {1}.00, Dihedral 1-2-3-4 = {0}.00 ;"
    rows = [[(angle, frozen) for angle in (0, 60, 120, 180)] for frozen in (100, -40)]
    (path := tmp_path / "scan.xyz").write_text("".join(grid(row, geometric) for row in rows))
    data = read(path, unit=None)
    assert scans(data) == [("0 1 2 3; 1 2 3 11", 4)] * 2
    assert data.conformers[0].keys["bond"] == "C–C"
    assert data.conformers[0].energy == pytest.approx(-1.001 * HARTREE)
    for points in (rows[0], [(angle, angle) for angle in (10, 70, 130, 170)]):
        path.write_text(grid(points, "Dihedral ({1}, {0})"))
        ((held, _),) = scans(read(path, unit=None))
        assert sorted(held.split("; ")) == ["0 1 2 3", "1 2 3 11"]


def test_the_flag_does_not_hide_a_second_scan_in_the_same_file(tmp_path):
    first = [(angle, 171.3) for angle in (1.3, 58.2, 122.4, 178.8)]
    second = [(178.1, angle) for angle in (11.7, 43.1, 70.6, 102.2)]
    (path := tmp_path / "scan.xyz").write_text(grid(first + second))
    with pytest.raises(InputError, match='"1 2 3 11" turns while "0 1 2 3" rests'):
        read(path, dihedral="0 1 2 3")
    (tmp_path / "set/propanol").mkdir(parents=True)
    for name, points in (("cc", first), ("co", second)):
        (tmp_path / f"set/propanol/{name}.xyz").write_text(grid(points))
    assert scans(read(tmp_path / "set")) == [("0 1 2 3", 4), ("1 2 3 11", 4)]


def test_a_full_turn_does_not_take_the_first_frame_of_the_next_scan(tmp_path):
    turn = range(-180, 180, 60)
    (path := tmp_path / "scan.xyz").write_text(
        grid([(a, 65) for a in turn] + [(180, a) for a in turn])
    )
    assert scans(read(path)) == [("0 1 2 3", 6), ("1 2 3 11", 6)]


def test_several_zeros_in_one_group_get_a_warning_unless_they_are_mirror_images(tmp_path):
    def warnings(*zeros):
        frames = [frame("FCCF", a, 0 if a in zeros else 1) for a in (-70, 70, 180)]
        frames[0].positions = -frames[1].positions
        return read(write(tmp_path / "set.xyz", frames), held=False).warnings

    assert not warnings(-70, 70) and "grouping-in-doubt.zeros" in told(warnings(70, 180))


def test_a_scan_of_an_angle_is_no_torsion_scan(tmp_path):
    frames = scan("CCCO", (170, 150, 137, 101))
    for each, angle in zip(frames, (100, 105, 110, 115), strict=True):
        each.set_angle(1, 2, 3, angle, indices=[3, 11])
        each.set_dihedral(0, 1, 2, 3, each.get_dihedral(0, 1, 2, 3) + angle / 17, indices=[3, 11])
    with pytest.raises(InputError, match='angle "1 2 3" lies on a grid'):
        read(write(tmp_path / "set.xyz", frames))


def test_a_run_is_not_resumed_with_another_dihedral_and_its_baseline_holds_both(tmp_path):
    frames = scan("CCCO", (60, 180, 60, 180), name="propanol")
    for place, each in enumerate(frames):
        mol = turned("CCCO", each.get_dihedral(0, 1, 2, 3))
        rdMolTransforms.SetDihedralDeg(mol.GetConformer(), 1, 2, 3, 11, 100 * (place // 2))
        each.positions = mol.GetConformer().GetPositions()
    options = {"task": "torsions", "energy_unit": "kcal/mol", "fmax": 0.02, "workers": 1}
    data = write(tmp_path / "set.xyz", frames)
    (one,) = api.run("mmff", data, out=tmp_path, dihedral="0 1 2 3", **options)
    (two,) = api.run("mmff", data, out=tmp_path, dihedral=["0 1 2 3", "1 2 3 11"], **options)
    ends = [ase.Atoms(positions=run.outcomes[3].relaxation.positions) for run in (one, two)]
    free, held = (end.get_dihedral(1, 2, 3, 11) for end in ends)
    assert held == pytest.approx(100, abs=1e-4) and abs(free - 100) > 20
    api.baseline(tmp_path, output=tmp_path / "b.json", calc=two.id)
    checked = api.check(tmp_path / "b.json", workers=1)
    assert checked and len(dihedrals_of(checked.run.outcomes[0].conformer)) == 2
    assert "C2–C3–O4–H12 at 100°" in api.report(tmp_path, format="html").encode().decode(
        "unicode_escape"
    )


def test_the_dihedral_of_each_real_scan_is_found_from_its_frames(shared):
    for name in ("openff/torsiondrive-data.json", "behara"):
        data = read(shared / name, unit=None)
        assert not data.warnings
        for title in {each.keys["scan"] for each in data.conformers}:
            frames = [each for each in data.conformers if each.keys["scan"] == title]
            found = ScanFrames([each.start for each in frames]).find()
            assert found.is_sure, title
            assert [*map(either_way, found.dihedrals)] == [
                *map(either_way, dihedrals_of(frames[0]))
            ]
