"""Outputs of Psi4, as it writes them, and of ORCA and Gaussian, cut down to the lines read."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.data import chemical_symbols
from scipy.spatial.distance import pdist

from optbench.datasets.file_record import ReadingState
from optbench.datasets.frames import load_frames
from optbench.datasets.options import ReadOptions
from optbench.datasets.readers import records_in
from optbench.errors import InputError
from optbench.units import BOHR, HARTREE
from tests.datasets.samples import load, refusal, told
from tests.support import embed

PEROXIDE = embed("OO")
DASHES = " " + "-" * 69 + "\n"


def turned(angle):
    atoms = Atoms(PEROXIDE.numbers, PEROXIDE.positions)
    atoms.set_dihedral(2, 0, 1, 3, angle)
    return atoms


def orca_step(angle, energy):
    rows = "".join(f"  {a.symbol} {a.x:11.6f} {a.y:11.6f} {a.z:11.6f}\n" for a in turned(angle))
    return (
        f"CARTESIAN COORDINATES (ANGSTROEM)\n---------\n{rows}\n"
        " Total Charge           Charge          ....    1\n"
        " Multiplicity           Mult            ....    2\n"
        "Total Energy       :  -150.00000000 Eh\n"
        f"FINAL SINGLE POINT ENERGY   {energy:.9f}\n"
    )


def orca_optimization(angle, energy):
    return (
        f"* GEOMETRY OPTIMIZATION CYCLE   1 *\n{orca_step(angle + 9, energy + 0.1)}"
        f"*** THE OPTIMIZATION HAS CONVERGED ***\n{orca_step(angle, energy)}"
    )


def orca(body, given="! B3LYP D3BJ def2-SVP def2/J TightSCF"):
    echo = "".join(f"|{n:3}> {line}\n" for n, line in enumerate(given.splitlines(), 1))
    return f"   * O   R   C   A *\n{echo}{body}   ****ORCA TERMINATED NORMALLY****\n"


def gaussian_step(angle, energy, after=""):
    rows = "".join(
        f" {a.index + 1:6} {a.number:10} {0:11} {a.x:15.6f} {a.y:11.6f} {a.z:11.6f}\n"
        for a in turned(angle)
    )
    return (
        f"   Standard orientation:   \n{DASHES} Center\n Number\n{DASHES}{rows}{DASHES}"
        f" Standard basis: def2SVP (5D, 7F)\n SCF Done:  E(UB2PLYP) =  -150.0  A.U.\n"
        f" E2(B2PLYP) =    -0.1D+00 E(B2PLYP) =    {energy / 1000:.12f}D+03\n{after}"
    )


def gaussian(body, route="b2plyp/def2svp"):
    return (
        f" Entering Gaussian System\n{DASHES} #p {route}\n{DASHES} Charge =  1 Multiplicity = 2\n"
        f"{body} Normal termination of Gaussian 16\n"
    )


def frames(path, files=None, **options):
    for name, text in (files or {}).items():
        (path / name).parent.mkdir(exist_ok=True)
        (path / name).write_text(text)
    return load_frames(str(path), "energies", None, ReadOptions(**options))


def found(data):
    """Return each frame's dihedral and energy. All are of the radical cation."""
    assert {(each.start.charge, each.start.multiplicity) for each in data.conformers} == {(1, 2)}
    return [
        (
            round(Atoms(each.start.numbers, each.start.positions).get_dihedral(2, 0, 1, 3)),
            round(each.energy / HARTREE, 8),
        )
        for each in data.conformers
    ]


POINTS = [(60, -151.301), (110, -151.304), (160, -151.302)]
DONE = " Optimization completed.\n"
SCANS = {
    "orca": orca(
        "".join(f"* RELAXED SURFACE SCAN STEP *\n{orca_optimization(*each)}" for each in POINTS),
        "! B3LYP def2-SVP Opt\n%geom Scan\nD 2 0 1 3 = 60, 160, 3\nend end",
    ),
    "gaussian": gaussian(
        " ! D1    D(3,1,2,4)   60.0   Scan   !\n Step number 1 on scan point 1\n"
        + "".join(gaussian_step(a + 9, e + 0.1) + gaussian_step(a, e, DONE) for a, e in POINTS),
        "b2plyp/def2svp opt=modredundant",
    ),
}


@pytest.mark.parametrize("program", SCANS)
def test_a_relaxed_scan_gives_each_converged_point(tmp_path, program):
    data = frames(tmp_path, {"turn.out": SCANS[program]})
    assert found(data) == POINTS
    assert {(c.keys["scan"], c.keys["dihedral"]) for c in data.conformers} == {("turn", "2 0 1 3")}


@pytest.mark.parametrize("program", SCANS)
def test_a_scan_that_was_cut_short_is_refused_or_gives_its_finished_points(tmp_path, program):
    text = SCANS[program]
    cut = {"turn.out": text[: max(text.rfind("*** THE OPT"), text.rfind(DONE))]}
    with pytest.raises(InputError, match="did not end normally"):
        frames(tmp_path, cut)
    assert found(frames(tmp_path, cut, skip_invalid=True)) == POINTS[:2]


@pytest.mark.parametrize("folder", ["", "peroxide/"])
def test_a_folder_is_read_without_its_side_files(tmp_path, folder):
    files = {f"{folder}c{n}.out": orca(orca_optimization(*p)) for n, p in enumerate(POINTS)}
    rows = (f"{chemical_symbols[a.number]} {a.x} {a.y} {a.z}" for a in turned(10))
    files |= {f"{folder}c0.xyz": "4\n\n" + "\n".join(rows), f"{folder}c0.inp": "! B3LYP"}
    data = frames(tmp_path, files)
    assert found(data) == POINTS and data.info.level == "b3lyp-d3bj/def2-svp"
    assert any("c0.xyz" in note and "c0.inp" in note for note in data.notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (orca(orca_step(9, -151), "! B3LYP def2-SVP"), "its level is b3lyp/def2-svp, and the set"),
        (orca(orca_step(9, -151), "! B3LYP D3BJ def2-TZVP"), "its level is b3lyp-d3bj/def2-tzvp"),
        (orca("  Epsilon   ...  80.4\n" + orca_step(9, -151)), r"cpcm\(eps=80.4\)"),
        (orca(orca_step(9, -151), "! B3LYP\n%tddft nroots 1 end"), "only ground-state"),
        (orca(orca_step(9, -151), "! B3LYP\n* xyz 0 1\nH: 0 0 9"), "ghost atoms"),
        (orca("GEOMETRY OPTIMIZATION CYCLE\n" + orca_step(9, -151)), "did not converge"),
        (orca(orca_step(9, -151) + "(SCF not fully converged!)\n"), "did not converge"),
        (orca(orca_step(9, -151))[:-30], "did not end normally"),
        (orca(orca_step(9, -151).replace("  O ", "  O x ")), "cclib cannot read"),
        (gaussian(gaussian_step(9, -151), "b2plyp opt"), "did not converge"),
        (gaussian(gaussian_step(9, -151, " 1\\1\\HF=-150.0\\MP2=-151.5\\\\@\n")), "its summary"),
        (gaussian(" O-Bq 0. 0. 9.\n" + gaussian_step(9, -151)), "ghost atoms"),
    ],
    ids=lambda value: value[:20].strip(),
)
def test_an_output_whose_energy_does_not_compare_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"b\.out.*{cause}"):
        frames(tmp_path, {"a.out": orca(orca_step(*POINTS[0])), "b.out": text})


def test_a_failed_first_output_does_not_decide_the_level(tmp_path):
    files = {f"c{n}.out": orca(orca_step(*point)) for n, point in enumerate(POINTS)}
    data = frames(tmp_path, files | {"a.out": files["c0.out"][:-30]}, skip_invalid=True)
    assert found(data) == POINTS and data.info.level == "b3lyp-d3bj/def2-svp"


def test_of_several_jobs_those_at_the_last_level_are_read_once(tmp_path):
    early = gaussian(gaussian_step(30, -150.5).replace("def2SVP", "STO-3G"))
    optimized = gaussian(gaussian_step(*POINTS[0], DONE), "b2plyp/def2svp opt")
    text = early + optimized + "".join(gaussian(gaussian_step(*each)) for each in POINTS)
    data = frames(tmp_path, {"a.log": text})
    assert found(data) == POINTS and any("earlier job at b2plyp/sto-3g" in n for n in data.notes)


def test_outputs_of_two_programs_get_a_warning(tmp_path):
    files = {
        "a.out": orca(orca_step(*POINTS[0]), "! B2PLYP def2-SVP"),
        "b.log": gaussian(gaussian_step(*POINTS[1])),
    }
    assert (
        told(frames(tmp_path, files).warnings)["levels-mixed.programs"]["programs"]
        == "Gaussian and ORCA"
    )


def test_a_level_without_an_oracle_serves_only_as_a_start(tmp_path):
    text = orca(orca_step(*POINTS[0]), "! DLPNO-CCSD(T) cc-pVTZ cc-pVTZ/C")
    assert "dlpno-ccsd(t)/cc-pvtz, which no oracle" in refusal(tmp_path / "a.out", text)
    assert load(tmp_path / "a.out", energy_unit="ignore").conformers[0].energy is None


def test_the_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cclib.parser", None)
    assert "pip install cclib" in refusal(tmp_path / "a.out", orca(orca_step(*POINTS[0])))


@pytest.mark.parametrize(
    ("call", "level"),
    [
        ("optimize('hf')", "hf/sto-3g"),
        ("energy('b2plyp')", "b2plyp/sto-3g"),
        ("energy('mp2')", "mp2/sto-3g"),
    ],
)
def test_psi4s_output_gives_what_psi4_returned(psi4, tmp_path, call, level):
    (tmp_path / "a.in").write_text(
        "import json\nset basis sto-3g\nmolecule water {\nO\nH 1 1.0\nH 1 1.0 2 100\n}\n"
        f"value = {call}\n"
        "json.dump([value, water.geometry().np.tolist()], open('returned.json', 'w'))\n"
    )
    program = os.environ.get("OPTBENCH_PSI4", "psi4")
    subprocess.run([program, "a.in", "a.out"], cwd=tmp_path, check=True, capture_output=True)
    energy, positions = json.loads((tmp_path / "returned.json").read_text())
    reading = ReadingState(frames=True)
    (record,) = records_in(tmp_path / "a.out", reading)
    assert record.header.level == level
    assert float(record.values["energy"]) == pytest.approx(energy, abs=1e-9)
    assert pdist(record.positions) == pytest.approx(pdist(np.array(positions) * BOHR), abs=1e-6)


def psi4_output(given):
    rows = "".join(f"   {a.symbol} {a.x:.6f} {a.y:.6f} {a.z:.6f} 1.0\n" for a in turned(60))
    return (
        f"Psi4: An Open-Source Ab Initio\n==> Input File <==\n{'-' * 30}\n{given}\n{'-' * 30}\n"
        f"Geometry (in Angstrom), charge = 1, multiplicity = 2:\n\n Center\n ---\n{rows}\n"
        "Basis Set: STO-3G\n MP2 Total Energy = -151.3\nPsi4 exiting successfully\n"
    )


JOBS = {
    "psi4": lambda more: psi4_output(f"set basis sto-3g\n{more}\nenergy('mp2')"),
    "gaussian": lambda more: gaussian(gaussian_step(60, -151.3), f"mp2/def2svp {more}"),
    "orca": lambda more: orca(orca_step(60, -151.3), f"! MP2 def2-SVP {more}\n* xyz 1 2"),
}


@pytest.mark.parametrize(
    ("program", "more", "setting"),
    [
        ("psi4", "set freeze_core true", "freeze_core=true"),
        ("psi4", "set scf dft_omega = 0.2", "dft_omega=0.2"),
        ("psi4", "set {\n print 2\n perturb_dipole [0, 0, 1]\n}", "perturb_dipole=[0,0,1]"),
        ("psi4", "psi4.set_options({'maxiter': 9, 'relativistic': 'x2c'})", "relativistic=x2c"),
        ("psi4", "psi4.set_global_option_python('EXTERN', q.extern)", "extern=q.extern"),
        ("psi4", "memory 2 gb\nset reference uhf\nset guess sad\nset freeze_core false", ""),
        ("gaussian", "field=x+50", "field=x+50"),
        ("gaussian", "iop(3/33=1, 3/76=0500005000)", "iop=3/76=0500005000"),
        ("gaussian", "mp2(full)", "full"),
        ("gaussian", "Pop=(Full, NO) scf=xqc nosymm guess=read", ""),
        ("orca", "Unheard", "unheard"),
        ("orca", "\n%scf maxiter 99\n efield 0, 0, 0.1\nend", "scf.efield=0,0,0.1"),
        ("orca", "TightSCF SlowConv\n%pal nprocs 2 end\n%scf maxiter 99 end", ""),
    ],
)
def test_any_setting_but_a_harmless_one_is_part_of_the_level(tmp_path, program, more, setting):
    levels = []
    for given in ("", more):
        (tmp_path / "a.out").write_text(JOBS[program](given))
        (record,) = records_in(tmp_path / "a.out", ReadingState(frames=True))
        levels.append(record.header.level)
    assert " " not in levels[0] and levels[1] == f"{levels[0]} {setting}".strip()


def test_outputs_with_different_grids_get_a_warning(tmp_path):
    files = {"a.out": orca(orca_step(*POINTS[0]), "! PBE def2-SVP")}
    files["b.out"] = orca(orca_step(*POINTS[1]), "! PBE def2-SVP DefGrid3")
    assert told(frames(tmp_path, files).warnings)["levels-mixed.settings"]["settings"] == "defgrid3"


def test_an_output_is_never_a_drawing(tmp_path, monkeypatch):
    flat = Atoms("C2H2", [(0, 0, 0), (1.2, 0, 0), (-1.2, 0, 0), (2.4, 0, 0)])  # one bond length
    monkeypatch.setitem(globals(), "turned", lambda _: flat)
    (tmp_path / "a.out").write_text(orca(orca_step(0, -77)))
    assert len(load(tmp_path / "a.out", energy_unit="ignore").conformers) == 1


def test_a_psi4_option_that_changes_between_energies_is_refused(tmp_path):
    text = psi4_output("energy('mp2')\nset freeze_core true\nenergy('mp2')")
    with pytest.raises(InputError, match="freeze_core=true for only some of its energies"):
        frames(tmp_path, {"a.out": text + text[text.index("Geometry") :]})
