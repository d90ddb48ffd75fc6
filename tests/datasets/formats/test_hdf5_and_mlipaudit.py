"""HDF5 in the layouts of SPICE, ANI and DipCONFS, and MLIPAudit's JSON."""

import json
import random
import sys
import tracemalloc

import h5py
import numpy as np
import pytest

import optbench as api
from optbench.datasets.frames import load_frames
from optbench.datasets.options import ReadOptions
from optbench.errors import InputError
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.datasets.samples import load, refusal, told
from tests.support import ROOT, embed, optbench

INPUTS = ROOT / "tests/inputs"
STARTS = [embed("CCO", seed) for seed in (1, 2, 3)]
NUMBERS, POSITIONS = STARTS[0].numbers, np.array([start.positions for start in STARTS])
ENERGIES = np.array([-155.001, -155.003, -155.002])  # Hartree
FORCES = np.random.default_rng(0).normal(0, 0.01, POSITIONS.shape)  # Hartree/Å
LAYOUTS = {
    "spice": {
        "ethanol/atomic_numbers": NUMBERS,
        "ethanol/conformations": POSITIONS / BOHR,
        "ethanol/dft_total_energy": ENERGIES,
        "ethanol/dft_total_gradient": -FORCES * BOHR,
        "ethanol/formation_energy": ENERGIES + 154,
        "ethanol/smiles": [STARTS[0].mapped_smiles],
        "ethanol/subset": ["made up"],
    },
    "ani-1": {
        "gdb/gdb-0/species": np.array(list("CCOHHHHHH"), "S1"),
        "gdb/gdb-0/coordinates": POSITIONS,
        "gdb/gdb-0/energies": ENERGIES,
        "gdb/gdb-0/energiesHE": np.zeros(0),
        "gdb/gdb-0/smiles": np.array(list("CCO"), "S1"),
    },
    "ani-1x": {
        "C2H6O/atomic_numbers": NUMBERS.astype("u1"),
        "C2H6O/coordinates": POSITIONS,
        "C2H6O/wb97x_dz.energy": ENERGIES,
        "C2H6O/wb97x_dz.forces": FORCES,
        "C2H6O/ccsd(t)_cbs.energy": [-154.801, np.nan, -154.802],
    },
    "ani-2x": {
        "009/species": [NUMBERS] * 3,
        "009/coordinates": POSITIONS,
        "009/energies": ENERGIES,
        "009/forces": FORCES,
    },
    "dipconfs": {
        f"ethanol/{n}/{name}": value
        for n in range(3)
        for name, value in {
            "atomic_numbers": NUMBERS,
            "coordinates": POSITIONS[n] / BOHR,
            "total_energy": ENERGIES[n],
            "gradients": -FORCES[n] * BOHR,
        }.items()
    },
}


def written(path, datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def frames(path, **options):
    return load_frames(str(path), "energies", None, ReadOptions(**options))


@pytest.mark.parametrize(
    ("name", "flags", "mae"),
    [
        ("audit-scans.json", {}, 2.192),
        ("conformers.h5", {"energy_unit": "hartree", "length_unit": "bohr"}, 0.969),
    ],
)
def test_the_samples_have_their_right_values(tmp_path, name, flags, mae):
    api.run("mmff", INPUTS / name, task="energies", out=tmp_path, **flags)
    (row,) = json.loads(optbench("report", tmp_path, "--format", "json").stdout)["runs"]
    assert row["relative_mae_kcal"] == pytest.approx(mae, abs=0.002)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_conformers(tmp_path, layout):
    path = written(tmp_path / "a.h5", LAYOUTS[layout])
    conformers = load(path, level="wb97x/6-31g*").conformers
    assert np.allclose([each.start.positions for each in conformers], POSITIONS)
    assert [each.energy / HARTREE for each in conformers] == pytest.approx(ENERGIES, abs=1e-9)
    if layout != "ani-1":
        assert np.allclose([each.forces / HARTREE for each in conformers], FORCES)
    assert len({each.molecule for each in frames(path).conformers}) == 1


def outcome(path):
    """Return all that a user gets from a file."""
    try:
        data = frames(path)
    except InputError as error:
        return None, str(error)
    rows = [
        (c.molecule, c.energy, c.start.numbers.tolist(), c.start.positions.tolist(), c.keys)
        for c in data.conformers
    ]
    return rows, " ".join(data.notes + data.warnings)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_changed_dataset_changes_the_conformers_or_is_named(tmp_path, layout):
    datasets, generator = LAYOUTS[layout], random.Random(0)
    before, _ = outcome(written(tmp_path / "a.h5", datasets))
    for name in [*datasets, "notes", next(iter(datasets)) + "_again"]:
        value = np.array(datasets.get(name, [1.0]))
        if value.dtype.kind in "SU":
            value = np.full(value.shape, b"N")
        elif value.size:
            value.flat[generator.randrange(value.size)] += 1
        after, said = outcome(written(tmp_path / "a.h5", datasets | {name: value}))
        assert after != before or name.rpartition("/")[2] in said, name


def test_level_picks_one_of_several_energies_and_rows_without_it_are_left_out(tmp_path):
    path = written(tmp_path / "a.h5", LAYOUTS["ani-1x"])
    data = frames(path)
    assert data.info.level == "wb97x/6-31g*"
    chosen = told(data.notes)["energies-read-as.dataset"]
    assert (chosen["energy"], chosen["levels"]) == ("wb97x_dz.energy", "ccsd(t)/cbs")
    data = frames(path, level="CCSD(T)/CBS")
    assert [each.energy / HARTREE for each in data.conformers] == pytest.approx(
        [-154.801, -154.802]
    )
    assert "records-left-out.nan" in told(data.notes)


def test_a_stated_unit_beats_the_layouts(tmp_path):
    path = written(tmp_path / "a.h5", LAYOUTS["spice"] | {"ethanol/conformations": POSITIONS})
    with h5py.File(path, "a") as file:
        file["ethanol/conformations"].attrs["units"] = "angstrom"
    assert np.allclose(frames(path).conformers[0].start.positions, POSITIONS[0])
    assert "states the unit angstrom" in refusal(path, length_unit="bohr")


def test_a_huge_file_needs_a_limit_and_is_streamed(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, value in LAYOUTS["ani-2x"].items():
            shape = (10**8, *np.shape(value)[1:])
            file.create_dataset(name, shape, np.array(value).dtype, chunks=(8, *shape[1:]))[:3] = (
                value
            )
    assert "100,000,000 rows" in refusal(path)
    tracemalloc.start()
    count, peak = len(load(path, limit=2).conformers), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2 and peak < 20 * 2**20


def test_wrong_hdf5_is_refused_with_its_cause(tmp_path, monkeypatch):
    path, good = tmp_path / "a.h5", LAYOUTS["ani-2x"]
    assert "has the shape (2,)" in refusal(written(path, good | {"009/energies": ENERGIES[:2]}))
    assert "not in the layout of SPICE" in refusal(written(path, {"a/coordinates": POSITIONS}))
    link = h5py.ExternalLink(written(tmp_path / "b.h5", good), "009")
    data = frames(written(path, good | {"010": link}))
    assert len(data.conformers) == 3 and any("the link 010" in note for note in data.notes)
    assert "truncated or damaged" in refusal(path, path.read_bytes()[:2000])
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install h5py" in refusal(path)


def test_mlipaudits_conformers(tmp_path):
    entry = {
        "molecule_name": "ethanol",
        "dft_energy_profile": (ENERGIES * HARTREE / KCAL_PER_MOL).tolist(),
        "atom_symbols": list("CCOHHHHHH"),
        "conformer_coordinates": POSITIONS.tolist(),
        "solvent": "water",
    }
    (path := tmp_path / "a.json").write_text(json.dumps([entry]))
    data = frames(path)
    assert [each.energy / HARTREE for each in data.conformers] == pytest.approx(ENERGIES, abs=1e-9)
    assert data.conformers[0].molecule == "ethanol" and "solvent" in " ".join(data.notes)
    short = json.dumps([entry | {"dft_energy_profile": [0.0]}])
    assert "not lists of one length" in refusal(path, short)


def json_files():
    """Return a scan in each layout of JSON. The file that is read comes first."""
    audit = json.loads((INPUTS / "audit-scans.json").read_text())["rotor_0"]
    mapped = embed("CCCF").mapped_smiles
    angles, energies = map(list, zip(*audit["dft_energy_profile"], strict=True))
    geometries = audit["conformer_coordinates"]
    scan = {
        "id": 7,
        "mapped_smiles": mapped,
        "dihedral_indices": [0, 1, 2, 3],
        "coordinates": dict(zip(angles, geometries, strict=True)),
        "energies": dict(zip(angles, energies, strict=True)) | {999: 1.5},
        "other": 1,
    }
    metadata = {"mapped_smiles": mapped, "dihedral scanned": [[0, 1, 2, 3]], "mol_charge": 0}
    behara = {"metadata": metadata | {"other": 1}, "angles": angles, "final_energies": energies}
    behara["final_geometries"] = (np.array(geometries) / BOHR).tolist()
    totals = {"angles": angles, "total energies": [e / 627.5 - 200 for e in energies], "basis": 1}
    return {
        "mlipaudit": {"a.json": {"rotor": audit | {"other": 1}}},
        "yammbs": {"a.json": {"qm_torsions": [scan], "author": 1}},
        "behara": {"a.json": {"0": behara}, "ccsd_single_points_data.json": {"0": totals}},
    }


def leaves(value, generator, keys=()):
    """Yield the place of one value under each key: its container, its index and the keys above."""
    for key in value if isinstance(value, dict) else [generator.randrange(len(value))]:
        above = (*keys, key) if isinstance(value, dict) else keys
        if isinstance(value[key], dict | list):
            yield from leaves(value[key], generator, above)
        else:
            yield value, key, above


@pytest.mark.parametrize("layout", ["mlipaudit", "yammbs", "behara"])
def test_a_changed_json_value_changes_the_conformers_or_is_named(tmp_path, layout):
    files = json.loads(json.dumps(json_files()[layout]))

    def read():
        for name, content in files.items():
            (tmp_path / name).write_text(json.dumps(content))
        return outcome(tmp_path / "a.json")

    before, said = read()
    assert before, said
    for container, key, above in list(leaves(files, random.Random(0))):
        old = container[key]
        container[key] = old + ("N" if isinstance(old, str) else 1)
        after, said = read()
        container[key] = old
        assert after != before or str(above[-1]) in said, above


def test_a_groups_units_are_used_and_no_note_names_others(tmp_path):
    datasets = {"ethanol/conformations": POSITIONS, "ethanol/dft_total_energy": ENERGIES * HARTREE}
    path = written(tmp_path / "a.h5", LAYOUTS["spice"] | datasets)
    with h5py.File(path, "a") as file:
        file.attrs.update(energy_unit="eV", length_unit="angstrom")
    data = frames(path)
    assert [each.energy / HARTREE for each in data.conformers] == pytest.approx(ENERGIES, abs=1e-9)
    assert np.allclose(data.conformers[0].start.positions, POSITIONS[0])
    assert "hartree" not in " ".join(data.notes)


def test_mlipaudits_stated_unit_is_used(tmp_path):
    entry = json_files()["mlipaudit"]["a.json"]["rotor"]
    (path := tmp_path / "a.json").write_text(json.dumps({"a": entry | {"energy_unit": "kJ/mol"}}))
    energies = [each.energy / KCAL_PER_MOL * 4.184 for each in frames(path).conformers]
    assert energies == pytest.approx([energy for _, energy in entry["dft_energy_profile"]])


@pytest.mark.parametrize("layout", ["mlipaudit", "yammbs", "behara"])
def test_json_that_states_another_unit_is_refused(tmp_path, layout):
    for name, content in json_files()[layout].items():
        (tmp_path / name).write_text(json.dumps(content | {"units": {"energy": "kJ/mol"}}))
    with pytest.raises(InputError, match="kJ/mol"):
        frames(tmp_path / "a.json")
