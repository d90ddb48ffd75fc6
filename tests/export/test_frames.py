"""Exports of the runs that compare relative energies."""

import ase.io
import pytest

import optbench as api
from optbench.datasets.file_record import ReadingState
from optbench.datasets.readers import records_in
from optbench.errors import InputError
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.tasks import scans


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    data = scans.write(folder / "scan.xyz", scans.scan("FCCF", scan="a", dihedral="0 1 2 3"))
    api.run("mmff", data, task="energies", out=folder / "energies", **scans.OPTIONS)
    api.run("mmff", data, task="torsions", out=folder / "torsions", fmax=0.01, **scans.OPTIONS)
    return folder


@pytest.mark.parametrize("suffix", [".sdf", ".xyz", ".db"])
def test_a_frame_has_the_sets_energy_and_the_calculators(folder, tmp_path, suffix, capfd):
    output = tmp_path / f"a{suffix}"
    assert api.export(folder / "energies", output=output) == 4
    assert "No " not in capfd.readouterr().err
    frames, records = ase.io.read(folder / "scan.xyz", ":"), records_in(output, ReadingState())
    for angle, frame, record in zip((0, 60, 120, 180), frames, records, strict=True):
        assert not record.values.keys() & {"oracle_energy_hartree", "level"}
        reference = float(record.values["reference_energy_hartree"]) * HARTREE / KCAL_PER_MOL
        assert reference == pytest.approx(frame.info["relative_energy"])
        own = float(record.values["calc_energy_ev"]) / KCAL_PER_MOL
        assert own == pytest.approx(scans.mmff_kcal(scans.turned("FCCF", angle)), abs=1e-4)


def test_a_held_relaxation_has_the_calculators_energy_at_its_end(folder, tmp_path):
    assert api.export(folder / "torsions", output=tmp_path / "a.xyz") == 8
    infos = [atoms.info for atoms in ase.io.read(tmp_path / "a.xyz", ":")]
    (run,) = api.load_runs(folder / "torsions")
    for start, end, outcome in zip(infos[::2], infos[1::2], run.outcomes, strict=True):
        assert "calc_energy_ev" not in start and "reference_energy_hartree" not in end
        assert end["calc_energy_ev"] == pytest.approx(outcome.relaxation.energy)


@pytest.mark.parametrize(
    ("task", "keywords", "cause"),
    [
        ("energies", {"only": "terminal"}, "--task energies has none"),
        ("energies", {"paths": True}, "--paths needs relaxations"),
        ("energies", {"dft_forces": True}, "--dft-forces needs relaxations"),
        ("torsions", {"only": "reference"}, "--task torsions has none"),
        ("torsions", {"dft_forces": True}, "none that an oracle computes"),
    ],
)
def test_what_a_task_lacks_is_refused_with_that_cause(folder, tmp_path, task, keywords, cause):
    with pytest.raises(InputError, match=cause):
        api.export(folder / task, output=tmp_path / "a.db", **keywords)
