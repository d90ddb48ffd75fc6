"""`dataset build --task torsions`, and the test for a saddle point with a dihedral held."""

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from geometric import internal, molecule

import optbench as api
from optbench.build import scan_bonds, wavefront
from optbench.build.isomers import with_stated_isomers
from optbench.chem.embedding import embed_one
from optbench.chem.stereo import mirror_order
from optbench.conformer import Conformer, Geometry
from optbench.datasets.file_record import SmilesRecord
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.options import ReadOptions, SetRequest
from optbench.engines import registry
from optbench.errors import InputError
from optbench.geomopt import stepper
from optbench.geomopt.evaluations import Evaluation, Recipe
from optbench.notices import codes_of
from optbench.tasks.torsions.task import TORSIONS
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.support import ROOT, embed, optbench

SMALL_DFT = "b3lyp/sto-3g"
DRUG_BONDS = [
    "a-!@a",
    "[#7,c]-!@[CX3,SX4]",
    "c-!@[NX3,OX2]",
    "[NX4][C:1]-[C:2]",
]


def bonds(smiles, *patterns):
    start = embed(smiles)
    return [scan_bonds.atom_names(start, d) for d in scan_bonds.choose(start, patterns).dihedrals]


@pytest.mark.parametrize(
    ("smiles", "patterns", "expected"),
    [
        ("CCCC", (), ["C1-C2-C3-C4"]),
        ("CCOCC", (), ["C1-C2-O3-C4"]),  # its two halves are symmetry copies
        ("FCCO", (), ["F1-C2-C3-O4", "C2-C3-O4-H9"]),
        ("Cc1ccccc1", (), []),
        ("CCC#N", (), []),
        ("CNC(N)=[NH2+]", (), ["C1-N2-C3-N4", "N2-C3-N4-H10"]),  # whichever NH2 has the charge
        ("F/C=C/OC/C=C\\F", ("C=C",), ["F1-C2-C3-O4", "C5-C6-C7-F8"]),
        ("CC(=O)NC", ("CC(=O)[N:1]-[C:2]",), ["C2-N4-C5-H10"]),
        ("CC(=O)NC", ("[#6]C-N[#1]",), ["C1-C2-N4-H9"]),
    ],
)
def test_each_bond_is_scanned_once(smiles, patterns, expected):
    assert bonds(smiles, *patterns) == expected


@pytest.mark.parametrize(
    ("smiles", "held"), [("CNC=O", (0, 1, 2, 3)), ("NNC=O", (0, 1, 2, 3)), ("CCC#N", None)]
)
def test_an_amide_that_etkdg_leaves_straight_is_held_by_its_heavy_atoms(smiles, held):
    inputs = [SmilesRecord("a", "a", smiles), Conformer("b", "b", embed_one(smiles, 1))]
    for each in with_stated_isomers(inputs, {}, {}):
        assert scan_bonds.choose(each.start, ["[#6,#7]-[CX3,CX2]"]).dihedrals == [held] * bool(held)


@pytest.mark.parametrize(
    ("smiles", "dihedral", "is_symmetric"),
    [
        ("FC(F)(F)CO", (0, 1, 4, 5), True),
        ("C[C@H](F)[C@@H](C)F", (2, 1, 3, 5), True),  # meso
        ("C[C@H](F)[C@H](C)F", (2, 1, 3, 5), False),
        ("CC(C)CO", (0, 1, 3, 4), False),  # the mirror image holds the other methyl group
        ("FC(F)CO", (0, 1, 3, 4), False),
        ("CCCC(O)CCC", (0, 1, 2, 3), False),  # and here the other arm
    ],
)
def test_a_mirror_image_counts_only_if_it_holds_the_same_dihedral(smiles, dihedral, is_symmetric):
    assert (mirror_order(embed(smiles), dihedral) is not None) == is_symmetric


def test_an_achiral_molecule_with_a_second_rotor_has_a_symmetric_profile():
    start, recipe = embed("OCCF"), Recipe(registry.oracle_spec("xtb", "gfn2-xtb"))
    *_, result = wavefront.propagate([start], (0, 1, 2, 3), 3, recipe, [])
    left, right = result.frames[0], result.frames[2]
    (direct,) = registry.create(recipe.oracle).compute([start.moved_to(left.positions)])
    assert left.energy == right.energy == pytest.approx(direct.energy, abs=1e-5)
    assert left.forces == pytest.approx(direct.forces, abs=2e-3)
    ends = [Atoms(positions=each.positions) for each in (left, right)]
    assert [each.get_dihedral(0, 1, 2, 3) for each in ends] == pytest.approx([240, 120], abs=1e-3)
    # The two hydrogens of a CH2 group keep their sides.
    assert len({each.get_dihedral(0, 2, 1, 5) > 180 for each in ends}) == 1


def test_the_drug_fragments_have_their_23_scans():
    lines = (ROOT / "trajectories" / "drug-torsions.smi").read_text().splitlines()
    counts = [len(bonds(line.split()[0], *DRUG_BONDS)) for line in lines]
    assert (min(counts), sum(counts)) == (1, 23)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scan": "C(("}, "no valid SMARTS"),
        ({"scan": "CCC"}, "two atoms of a bond"),
        ({"scan": "cc"}, "matches no bond"),
        ({"scan_step": 25}, "must divide 360"),
        ({"scan_step": 0}, "must divide 360"),
        ({"frequencies": True}, "no --frequencies"),
        ({"conformers": 3}, "Drop --conformers"),
        ({"task": None, "scan_step": 30}, "Add --task torsions"),
        ({"task": None, "geometry_level": "gfn2-xtb"}, "--geometry-level needs"),
        ({"task": "energies"}, "minima or torsions"),
    ],
)
def test_a_wrong_request_is_refused(options, message, tmp_path):
    (tmp_path / "in.smi").write_text("CCCC butane\n")
    with pytest.raises(InputError, match=message):
        options = {"task": "torsions", "level": "gfn2-xtb"} | options
        api.dataset_build(tmp_path / "in.smi", tmp_path / "set.db", **options)
    assert not (tmp_path / "set.db").exists()


def test_scans_of_smiles_are_on_their_grid_and_are_minima_of_their_level(tmp_path):
    (tmp_path / "in.smi").write_text("NC=O formamide\nO water\n")
    output, flags = tmp_path / "set.db", ["--task", "torsions", "--scan-step", 30, "--workers", 1]
    optbench(
        "dataset", "build", tmp_path / "in.smi", "--output", output, "--level", "gfn2-xtb", *flags
    )
    record, rows = our_metadata(output), list(ase.db.connect(output).select())
    assert (record["scans"], list(record["not_scanned"])) == ({"formamide N1-C2": 12}, ["water"])
    assert [row.dihedral_angle for row in rows] == list(range(-150, 181, 30))
    for row in rows:
        angle = row.toatoms().get_dihedral(*map(int, row.dihedral.split()))
        assert (angle - row.dihedral_angle + 180) % 360 == pytest.approx(180, abs=1e-3)
    # A sweep in one direction keeps the nitrogen's pyramid for too long, and is not symmetric.
    energies = np.array([row.data["energy"][0] for row in rows]) * HARTREE / KCAL_PER_MOL
    assert energies[:11] == pytest.approx(energies[10::-1], abs=0.01)
    (run,) = api.run("xtb", output, out=tmp_path / "runs", workers=1, fmax=2e-3)
    ends = np.array([each.relaxation.energy for each in run.outcomes]) / KCAL_PER_MOL
    assert run.task == "torsions"
    assert ends == pytest.approx(energies, abs=0.01)


def test_a_dft_scan_mirrors_frames_and_resumes_without_repeating_a_gradient():
    recipe, start = Recipe(registry.oracle_spec("pyscf", SMALL_DFT)), embed("OO")

    def scan(earlier):
        *calls, result = filter(
            None, wavefront.propagate([start], (2, 0, 1, 3), 4, recipe, earlier)
        )
        return calls, [result.frames[place] for place in range(4)]

    calls, frames = scan([])
    assert len({call.purpose.split()[-1] for call in calls}) == 3  # -90° and 90° are mirror images
    for frame in frames[::2]:
        (result,) = registry.create(recipe.oracle).compute([start.moved_to(frame.positions)])
        assert result.energy == pytest.approx(frame.energy, abs=1e-4)
        assert result.forces == pytest.approx(frame.forces, abs=2e-3)
    rest, resumed = scan(calls[:-1])
    assert [(type(call), call.index) for call in rest] == [(Evaluation, len(calls) - 1)]
    assert [f.energy for f in resumed] == pytest.approx([f.energy for f in frames], abs=1e-4)


def eclipsed_ethanols(path):
    """Write frames with a mirror plane, whose methyl group no descent by gradients can turn."""
    positions = [
        [-1.52, 0, 0], [0, 0, 0], [0.45, 1.35, 0], [1.41, 1.34, 0], [-1.9, -1.02, 0],
        [-1.9, 0.51, 0.89], [-1.9, 0.51, -0.89], [0.38, -0.52, 0.89], [0.38, -0.52, -0.89],
    ]  # fmt: skip
    trans = Atoms("CCOHHHHHH", positions, info={"dihedral": "0 1 2 3", "scan": "hydroxyl"})
    trans.positions[4:7, 1] *= -1
    cis = trans.copy()
    cis.set_dihedral(0, 1, 2, 3, 0)
    trans.info["energy"], cis.info["energy"] = 0.0, 0.1
    ase.io.write(path, [trans, cis])
    return path


def is_staggered(positions):
    return abs(Atoms(positions=positions).get_dihedral(4, 0, 1, 2) % 120 - 60) < 10


def test_own_frames_keep_their_dihedral_leave_saddles_and_get_energies_at_the_level(tmp_path):
    source, output = eclipsed_ethanols(tmp_path / "in.xyz"), tmp_path / "set.db"
    options = {"task": "torsions", "level": SMALL_DFT, "geometry_level": "gfn2-xtb", "workers": 1}
    record = api.dataset_build(source, output, **options)
    assert (record["level"], record["geometry_level"]) == (SMALL_DFT, "gfn2-xtb")
    rows = list(ase.db.connect(output).select())
    angles = [row.toatoms().get_dihedral(0, 1, 2, 3) for row in rows]
    assert np.cos(np.radians(angles)) == pytest.approx([-1, 1], abs=1e-9)
    assert all(is_staggered(row.positions) for row in rows)
    end = Geometry(rows[1].numbers.astype(int), rows[1].positions)
    (result,) = registry.create(registry.oracle_spec("pyscf", SMALL_DFT)).compute(
        [end], forces=False
    )
    assert rows[1].data["energy"][0] == pytest.approx(result.energy / HARTREE, abs=1e-5)
    assert api.dataset_build(source, output, **options) == record
    found = TORSIONS.read_set(SetRequest(str(output), None, None, ReadOptions(), ()))
    assert "minima-of-another-level" in codes_of(found.warnings)
    with pytest.raises(InputError, match="other input or options"):
        api.dataset_build(source, output, **options | {"geometry_level": None})


def test_3d_conformers_without_energies_are_the_starts_of_one_scan(tmp_path):
    starts = [embed("OO", seed) for seed in (1, 2)]
    frames = [Atoms(each.numbers, each.positions, info={"name": "peroxide"}) for each in starts]
    ase.io.write(tmp_path / "in.xyz", frames)
    options = {"task": "torsions", "level": "gfn2-xtb", "scan_step": 120, "workers": 1}
    record = api.dataset_build(tmp_path / "in.xyz", tmp_path / "set.db", **options)
    assert record["scans"] == {"peroxide O1-O2": 3}


def test_a_run_leaves_saddle_points_only_on_request(tmp_path):
    data = eclipsed_ethanols(tmp_path / "in.xyz")
    options = {"task": "torsions", "energy_unit": "ev", "out": tmp_path, "workers": 1, "fmax": 0.01}
    (stuck,) = api.run("mmff", data, **options)
    (free,) = api.run("mmff", data, escape_saddles=True, keep_trajectories=True, **options)
    for before, after in zip(stuck.outcomes, free.outcomes, strict=True):
        before, after = before.relaxation, after.relaxation
        assert is_staggered(after.positions) and not is_staggered(before.positions)
        assert before.energy - after.energy > 2 * KCAL_PER_MOL
        assert after.steps > before.steps and after.force_calls > before.force_calls + 2 * 54


def test_the_vectorized_coordinates_are_geometrics_own():
    start, system = embed("CC(=O)NCC#N"), molecule.Molecule()
    system.elem, system.xyzs = Atoms(start.numbers).get_chemical_symbols(), [start.positions]
    system.build_topology()
    ours = stepper._VectorizedCoordinates(system, build=True)
    theirs = internal.DelocalizedInternalCoordinates(system, build=True)
    here = start.positions.ravel() / BOHR
    there = here + np.random.default_rng(0).normal(0, 0.05, here.shape)
    assert ours.calculate(there) == pytest.approx(theirs.calculate(there), abs=1e-10)
    assert ours.calcDiff(there, here) == pytest.approx(theirs.calcDiff(there, here), abs=1e-10)
    assert ours.derivatives(there) == pytest.approx(theirs.derivatives(there), abs=1e-10)
