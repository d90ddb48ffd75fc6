"""Change one value that a file states: the conformers change, or a message names the value."""

import json
import random
import re
from dataclasses import dataclass, field

import h5py
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms

from optbench import InputError
from optbench.datasets import readers
from optbench.datasets.frames import load_frames
from optbench.datasets.load import load_set
from optbench.datasets.options import ReadOptions
from optbench.units import BOHR
from tests.datasets import samples
from tests.datasets.formats import test_published_layouts as published
from tests.datasets.samples import atoms, frame, geometry, mol2, pdb, record
from tests.tasks.scans import frame as turned

SEEDS = range(3)
# What each kind of value may be. A case draws all its values, and then one of them again.
DRAWS = {
    "energy": lambda r: round(r.uniform(-115.9, -115.1), 4),
    "real": lambda r: round(r.uniform(0.1, 0.9), 4),
    "charge": lambda r: r.choice([0, 2, -2]),
    "spin": lambda r: r.choice([1, 3, 5]),
    "unit": lambda r: r.choice(["hartree", "ev", "kcal/mol"]),
    "word": lambda r: "".join(r.choices("bcdfgh", k=6)),
}


@dataclass
class Case:
    """A writer of one format, and the values that it states: for each a name, and its kind.

    A name is what a message must show. Only a "word" may be used as a mere key of the conformer.
    """

    write: object
    values: dict
    options: dict = field(default_factory=lambda: {"energy_unit": "hartree"})
    frames: bool = False


CASES = {}


def case(name, values, **settings):
    def register(write):
        CASES[name] = Case(write, values, **settings)
        return write

    return register


def save(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def moved(v):
    molecule = atoms("CO")
    molecule.positions[0, 0] += v["x"] / 20
    return molecule


def with_columns(text, *columns):
    count, comment, *rows = text.splitlines()
    return "\n".join([count, comment, *(" ".join(map(str, [row, *columns])) for row in rows), ""])


NAMED = {
    "energy": "energy", "total_energy": "energy", "dft_energy": "energy", "E_rel": "real",
    "charge": "charge", "mol_charge": "charge", "multiplicity": "spin", "spin_state": "spin",
    "units": "unit", "split": "word", "name": "word",
}  # fmt: skip


def named(v):
    return {key: v[key] for key in NAMED}


@case("plain.xyz", {"x": "real", "energy": "energy", "gnorm": "real", "columns": "real",
                    "charge": "charge", "# charge": "charge", "by": "word"})  # fmt: skip
def plain_xyz(path, v):
    comment = f"energy: {v['energy']} gnorm: {v['gnorm']} charge {v['charge']} by {v['by']}"
    save(path, f"# charge {v['# charge']}\n" + with_columns(frame(moved(v), comment), v["columns"]))


@case("a.extxyz", NAMED | {"x": "real", "forces": "real", "mulliken": "real", "Lattice": "real",
                           "two energy": "energy", "relaxed": "word"})  # fmt: skip
def extended_xyz(path, v):
    comment = "Properties=species:S:1:pos:R:3:forces:R:3:mulliken:R:1 pbc=F "
    comment += f'Lattice="{v["Lattice"]} 0 0 0 9 0 0 0 9" energy={v["two energy"]} '
    comment += " ".join(f"{k}={x}" for k, x in named(v).items()) + f" relaxed {v['relaxed']}"
    save(path, with_columns(frame(moved(v), comment), v["forces"], 0, 0, v["mulliken"]))


@case("a.sdf", NAMED | {"remark": "word", "two split": "word", "initial_charges": "charge"})
def sdf(path, v):
    fields = {"split ": v["two split"], "initial_charges": v["initial_charges"]} | named(v)
    title, stamp, _, rest = record("CO", fields.pop("name"), **fields).split("\n", 3)
    save(path, "\n".join([title, stamp, f"remark {v['remark']}", rest]))


@case("a.mol2", {"name": "word", "dock_energy": "energy", "# spin": "spin", "remark": "word",
                 "CRYSIN": "real", "partial charges": "real"})  # fmt: skip
def tripos(path, v):
    text = mol2("CO", v["name"], 0).replace("CHARGES\n", f"CHARGES\nremark {v['remark']}\n")
    text = text.replace("LIG 0.1000", f"LIG {0.25 + v['partial charges'] / 2}")
    head = f"########## Energy: {v['dock_energy']}\n# spin {v['# spin']}\n"
    save(path, f"{head}{text}@<TRIPOS>CRYSIN\n{v['CRYSIN']} 9 9 90 90 90 1 1\n")


@case("a.pdb", {"name": "word", "ENERGY": "energy", "CRYST1": "real"})
def protein_data_bank(path, v):
    head = f"REMARK by hand\nREMARK ENERGY {v['ENERGY']}\nCRYST1 {v['CRYST1']} 9 9 90 90 90\n"
    save(path, head + pdb("CO", v["name"]))


@case("coord", {"x": "real", "energy": "energy", "charge": "charge", "$fix": "real"})
def turbomole(path, v):
    rows = "".join("{} {} {} ".format(*a.position / BOHR) + f"{a.symbol}\n" for a in moved(v))
    save(path, f"$coord\n{rows}$eht charge={v['charge']}\n$fix\n{v['$fix']}\n$end\n")
    save(path.with_name("energy"), f"$energy\n1 {v['energy']} 0 0\n$end\n")


@case("a.smi", {"name": "word", "column_3": "word", "# charge": "charge"})
def smiles_list(path, v):
    save(path, f"# charge {v['# charge']}\nCO {v['name']}\t{v['column_3']}\n")


@case("a.csv", NAMED | {"column 1": "word", "Charge is": "charge"})
def smiles_table(path, v):
    cells = {"": v["column 1"], "smiles": "CO"}
    rows = zip(*(cells | named(v)).items(), strict=True)
    save(
        path, f"Charge is {v['Charge is']}\n" + "".join(f"{','.join(map(str, r))}\n" for r in rows)
    )


@case("a.db", {"x": "real", "energy": "energy", "dft_energy": "energy", "total_charge": "charge",
               "split": "word", "hessian": "real", "masses": "real", "constraints": "spin",
               "dipole": "real", "calculator": "energy", "basis": "word"})  # fmt: skip
def ase_database(path, v):
    molecule = moved(v)
    molecule.set_masses([v["masses"]] * 6)
    molecule.set_constraint(FixAtoms([v["constraints"]]))
    results = {"energy": v["calculator"], "dipole": np.full(3, v["dipole"])}
    molecule.calc = SinglePointCalculator(molecule, **results)
    keys = {key: v[key] for key in ("dft_energy", "total_charge", "split")}
    data = {"energy": v["energy"], "hessian": np.full((2, 2), v["hessian"])}
    samples.write_database(path, [(molecule, keys, data)], {"basis": v["basis"]})


@case("a.npz", {"Etot": "energy", "Edisp": "real"})
def vqm24(path, v):
    energies = np.array([v["Etot"], *published.ENERGIES[1:]])
    published.vqm24(path, Etot=energies, Edisp=np.full(3, v["Edisp"]))


@case("a.parquet", {"energy": "real", "homo": "real"}, options={})
def qm1b(path, v):
    published.qm1b(path, energy=[v["energy"] - 3100, -4800, -4800], homo=[v["homo"]] * 3)


@case("yammbs.json", {"final_energy": "real", "charge": "charge", "method": "word"}, options={})
def yammbs(path, v):
    entry = {"mapped_smiles": geometry("CO").mapped_smiles, "id": 1, "charge": v["charge"]}
    entry |= {"coordinates": atoms("CO").positions.tolist()}
    entry |= {"final_energy": v["final_energy"] - 72_000}
    save(path, json.dumps({"method": v["method"], "qm_molecules": [entry]}))


@case("behara.json", {"total energies": "energy", "mol_charge": "charge", "final_energies": "real"},
      frames=True)  # fmt: skip
def behara(path, v):
    facts = {"mapped_smiles": geometry("FCCF").mapped_smiles, "dihedral scanned": [[0, 1, 2, 3]]}
    facts |= {"mol_charge": v["mol_charge"], "mol_multiplicity": 1}
    shapes = [(turned("FCCF", a).positions / BOHR).tolist() for a in (60, 180)]
    scan = {"metadata": facts, "angles": [60, 180], "final_geometries": shapes}
    save(path, json.dumps({"0": scan | {"final_energies": [v["final_energies"], 0]}}))
    energies = {"angles": [60, 180], "total energies": [v["total energies"], -115.5]}
    save(path.with_name("ccsd_single_points_data.json"), json.dumps({"0": energies}))


@case("audit.json", {"dft_energy_profile": "real", "charge": "charge", "basis": "word"}, options={},
      frames=True)  # fmt: skip
def mlipaudit(path, v):
    entry = {"molecule_name": "m", "atom_symbols": list(atoms("CO").symbols), "basis": v["basis"]}
    entry |= {"conformer_coordinates": [atoms("CO").positions.tolist()] * 2, "charge": v["charge"]}
    save(path, json.dumps([entry | {"dft_energy_profile": [v["dft_energy_profile"], 0]}]))


@case("a.h5", {"dft_total_energy": "energy", "dft_total_gradient": "real", "total_charge": "charge",
               "formation_energy": "real", "spin_state": "spin", "split": "word"})  # fmt: skip
def spice(path, v):
    with h5py.File(path, "w") as file:
        group = file.create_group("m")
        group["atomic_numbers"] = atoms("CO").numbers
        group["conformations"] = [atoms("CO").positions / BOHR]
        group["dft_total_gradient"] = np.full((1, 6, 3), v["dft_total_gradient"])
        for key in ("dft_total_energy", "total_charge", "formation_energy"):
            group[key] = [v[key]]
        group.attrs.update({key: v[key] for key in ("spin_state", "split")})


ORCA = """* O   R   C   A *
|  1> ! {method} def2-SVP
 Total Charge           Charge          ....    {charge}
 Multiplicity           Mult            ....    {multiplicity}
CARTESIAN COORDINATES (ANGSTROEM)
---------------------------------
{atoms}
FINAL SINGLE POINT ENERGY      {energy}
"""


@case("job.out", {"x": "real", "energy": "energy", "charge": "charge", "multiplicity": "spin",
                  "pbe": "energy"}, frames=True)  # fmt: skip
def orca_outputs(path, v):
    job = {"atoms": frame(moved(v)).split("\n", 2)[2], "method": "B3LYP"} | v
    other = {"atoms": frame(moved({"x": 0})).split("\n", 2)[2], "energy": -115.5}
    jobs = [job | {"method": "PBE", "energy": v["pbe"]}, job, job | other]
    text = "".join(f"$ JOB NUMBER {n} $\n{ORCA.format(**j)}" for n, j in enumerate(jobs, 1))
    save(path, f"{text}ORCA TERMINATED NORMALLY\n")


@case("folder", {"energy": "real", "energy_mmff": "real", "multiplicity": "spin", "split": "word",
                 ".CHRG": "charge", "own file": "real", "a.mol": "word", "gone": "real",
                 "energy_unit": "unit", "first": "word"}, options={}, frames=True)  # fmt: skip
def folder(path, v):
    columns = ("energy_mmff", "multiplicity", "split", "energy_unit")
    rest = ",".join(str(v[column]) for column in columns)
    rows = [f"m/a,{v['energy']},{rest}", f"m/b,0.0,{rest}", f"m/gone,{v['gone']},{rest}"]
    save(path / "Energies.csv", "\n".join([f"file,energy,{','.join(columns)}", *rows]))
    save(path / "m/a.xyz", frame("CO", f"energy={v['own file']}"))
    save(path / "m/b.xyz", frame("CO", f"first-{v['first']}"))
    save(path / "m/a.mol", record("CO", v["a.mol"]))
    save(path / "m/.CHRG", str(v[".CHRG"]))


@case(
    "gmtkn55", {"reaction": "real", "gone": "real", "own file": "energy"}, options={}, frames=True
)
def gmtkn55(path, v):
    reactions = {"b": v["reaction"], "gone": v["gone"]}
    save(path / ".res", "".join(f"$tmer a/$f {n}/$f x -1 1 $w {e}\n" for n, e in reactions.items()))
    for name in "ab":
        save(path / name / "struc.xyz", frame("CO", f"energy={v['own file']}"))


@case("folmsbee", {"ccsdt": "energy", "gone": "energy", "CHG": "charge", "mp2.txt": "energy",
                   "energy": "energy"}, frames=True)  # fmt: skip
def folmsbee(path, v):
    rows = {"a": v["ccsdt"], "b": -115.5, "gone": v["gone"]}
    save(path / "energies/ccsdt.txt", "".join(f"m {n}.out {e}\n" for n, e in rows.items()))
    save(path / "energies/mp2.txt", f"m a.out {v['mp2.txt']}\n")
    save(path / "geometries/CHG-charges.txt", f"m charge={v['CHG']}\n")
    for name in "ab":
        save(path / f"geometries/m/{name}.xyz", frame("CO", f"energy={v['energy']}"))


def outcome(folder, name, values):
    """Return what the conformers hold apart from their keys, their keys, and the messages."""
    folder.mkdir()
    each, path = CASES[name], folder / name
    each.write(path, values)
    options = ReadOptions(**each.options)
    if each.frames:
        data = load_frames(str(path), "task", None, options)
    else:
        data = load_set(str(path), options=options)
    facts = [
        (c.id, c.start.species, c.start.positions.tolist(), c.energy, str(c.forces))
        for c in data.conformers
    ]
    messages = " ".join([*data.notes, *data.warnings]).replace(str(path), "")
    return facts, [dict(c.keys) for c in data.conformers], messages


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", CASES)
def test_a_changed_value_changes_the_conformers_or_is_named(tmp_path, name, seed):
    draws, kinds = random.Random(seed), CASES[name].values
    # Neutral singlets are right in every format, so the first reading must not be refused.
    first = {key: {"charge": 0, "spin": 1}.get(k, DRAWS[k](draws)) for key, k in kinds.items()}
    facts, keys, _ = outcome(tmp_path / "first", name, first)
    for number, (key, kind) in enumerate(kinds.items()):
        while (other := DRAWS[kind](draws)) == first[key]:
            pass
        try:
            new_facts, new_keys, told = outcome(tmp_path / str(number), name, first | {key: other})
        except InputError as error:
            assert kind in ("charge", "spin"), key
            assert "charge" in str(error) or "multiplicit" in str(error), key
            continue
        is_named = re.search(rf"(?<![\w`]){re.escape(key)}(?![\w`])", told)
        assert new_facts != facts or is_named or (kind == "word" and new_keys != keys), key


def test_every_reader_has_a_case(tmp_path):
    tables = [table for name, table in vars(readers).items() if name.endswith("READERS")]
    found = set()
    for name, each in CASES.items():
        values = {key: DRAWS[kind](random.Random(0)) for key, kind in each.values.items()}
        each.write(tmp_path / name, values)
        found.add(readers.reader_of(tmp_path / name))
    assert found >= {reader for table in tables for reader in table.values()}


@pytest.mark.parametrize("name", [*samples.clean_files(), "demo"])
def test_a_set_that_is_used_whole_gets_no_such_note(tmp_path, name):
    data = (
        load_set(name)
        if name == "demo"
        else samples.load(tmp_path / name, samples.clean_files()[name])
    )
    assert not [note for note in data.notes if note.code == "values-unused"]


def test_one_note_names_the_unused_values_of_all_the_records(tmp_path):
    text = record("CO", "a", dft_energy=-1.5, split="x") + record("CO", "b", mol_charge=1)
    (note,) = samples.load(tmp_path / "a.sdf", text).notes
    assert "record 1 at line 1 (a): 'dft_energy', 'mol_charge'." in note
