import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.vibrations import Vibrations

import optbench
from optbench.chem.molecule import to_atoms
from optbench.engines import registry
from optbench.geomopt import vibrations
from optbench.tasks.frequencies.measure import STEPS, measure
from tests import support
from tests.geomopt.test_batch import STARTS, BatchedMmff
from tests.geomopt.test_nonconvergence import Altered

WATER = [[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]]
MOLECULES = {
    "atom": Atoms("Ne"),
    "diatomic": Atoms("N2", [[0, 0, 0], [0.6, 0.6, 0.7]]),
    "linear": Atoms("CO2", [[0, 0.05, 0], [1.2, 0, 0], [-1.2, 0, 0]]),
    "water": Atoms("OH2", WATER),
    "straight_water": Atoms("OH2", [[0, 0, 0], [0.95, 0, 0], [-0.95, 0, 0]]),
    "flat_ammonia": Atoms("NH3", [[0, 0, 0], [1, 0, 0], [-0.5, 0.866, 0], [-0.5, -0.866, 0]]),
    "far_apart": Atoms("OH2OH2", [*WATER, *(np.array(WATER) + 25)]),
}
QUICK = {"oracle": "none", "fmax": 2e-3, "workers": 1}


def write(folder, *names):
    folder.mkdir()
    for name in names:
        ase.io.write(folder / f"{name}.xyz", MOLECULES[name], format="xyz")
    return folder


def as_json(folder):
    (run,) = json.loads(optbench.report(folder, format="json"))["runs"]
    return run, {each["id"]: each for each in run["conformers"]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder in which frequencies were added to a finished run."""
    folder = tmp_path_factory.mktemp("frequencies")
    flags = "run", "--calc", "xtb", "--data", write(folder / "set", *MOLECULES), "--oracle", "none"
    flags += "--fmax", 2e-3, "--workers", 1, "--out", folder / "runs"
    support.optbench(*flags)
    assert as_json(folder / "runs")[0]["pct_true_minimum"] is None
    added = support.optbench(*flags, "--frequencies")
    assert "Relaxing" not in added.stderr and "True minima" in added.stdout
    assert "Frequencies of" not in support.optbench(*flags).stderr
    return folder / "runs"


def outcomes_in(folder):
    (run,) = optbench.load_runs(folder)
    return {outcome.conformer.id: outcome for outcome in run.outcomes}


def test_saddle_points_are_told_from_minima(finished):
    run, conformers = as_json(finished)
    saddles = {"straight_water": 2, "flat_ammonia": 1}
    assert {
        id: c["n_imaginary"] for id, c in conformers.items() if c["n_imaginary"] != 0
    } == saddles
    assert (run["pct_converged"], run["n_saddle"]) == (100, 2)
    assert run["pct_true_minimum"] == pytest.approx(100 * 5 / 7)
    assert conformers["flat_ammonia"]["lowest_frequency"] < -500
    assert (conformers["atom"]["lowest_frequency"], conformers["atom"]["asymmetry"]) == (None, None)
    assert run["asymmetry_mean"] < 1e-4


def test_only_translations_and_rotations_are_left_out(finished):
    found = {id: o.result("frequencies").wavenumbers for id, o in outcomes_in(finished).items()}
    expected = {"atom": 0, "diatomic": 1, "linear": 4, "water": 3, "far_apart": 12}
    assert {id: len(found[id]) for id in expected} == expected
    assert found["linear"][0] == pytest.approx(found["linear"][1], abs=1)
    assert found["far_apart"][:6] == pytest.approx([0] * 6, abs=20)
    assert found["far_apart"][6:] == pytest.approx(np.repeat(found["water"], 2), abs=2)


@pytest.mark.parametrize("name", ["water", "linear", "flat_ammonia"])
def test_frequencies_agree_with_ase(finished, tmp_path, name):
    outcome = outcomes_in(finished)[name]
    atoms = to_atoms(outcome.conformer.start.moved_to(outcome.relaxation.positions))
    atoms.calc = optbench.calculator("xtb")
    theirs = Vibrations(atoms, name=str(tmp_path / name), delta=0.005)
    theirs.run()
    ours = outcome.result("frequencies").wavenumbers
    largest = sorted(theirs.get_frequencies(), key=abs)[-len(ours) :]  # ASE keeps the rigid motions
    assert ours == pytest.approx(sorted(f.real - f.imag for f in largest), abs=2)


def test_the_page_and_json_say_which_atoms_a_mode_moves(finished):
    (mode,) = as_json(finished)[1]["flat_ammonia"]["imaginary_modes"]
    assert sorted(mode["atoms"]) == [1, 2, 3]
    assert "cm⁻¹ moves H2, H3, H4" in json.dumps(
        json.loads(
            optbench.report(finished, format="html").split('id="data">')[1].split("</script>")[0]
        ),
        ensure_ascii=False,
    )


def test_a_planted_curl_is_measured_and_gated(small_set, tmp_path):
    curl, options = 0.5, {"limit": 1, "frequencies": True, "steps": 0, "workers": 1}
    (sound,) = optbench.run("xtb", small_set, out=tmp_path / "sound", **options)
    card, plugin = tmp_path / "curled.toml", Path(__file__).with_name("curled.py")
    card.write_text(f"factory = '{plugin}:Curled'\n[settings]\ncurl = {curl}\n")
    (curled,) = optbench.run(card, small_set, out=tmp_path / "curled", **options)
    start, engine = sound.outcomes[0].conformer.start, registry.create(registry.resolve("xtb"))
    answers = engine.compute([start.moved_to(p) for p in vibrations.displaced(start.positions)])
    symmetric = np.linalg.norm(vibrations.hessian_from([answer.forces for answer in answers]))
    antisymmetric = curl * np.sqrt(2 * (len(start) - 1))
    expected = antisymmetric / np.hypot(symmetric, antisymmetric)
    assert optbench.run_metrics(curled)["asymmetry_mean"] == pytest.approx(expected, rel=0.01)

    baseline = tmp_path / "baseline.json"
    optbench.baseline(tmp_path / "sound", output=baseline)
    assert optbench.check(baseline, max={"asymmetry_mean": 0.001}, workers=1)
    checked = optbench.check(baseline, calc=card, min={"pct_true_minimum": 50}, workers=1)
    failed = {finding.metric for finding in checked.findings if finding.failed}
    assert failed >= {"asymmetry_mean", "pct_true_minimum"}


def test_displaced_geometries_come_in_batches():
    engine = BatchedMmff()
    *_, found = measure(engine, STARTS[0], STEPS, batch_atoms=90)
    assert list(map(len, engine.batches)) == [10] * 5 + [4] and len(found.wavenumbers) == 21
    *_, failed = measure(BatchedMmff(fail_at=2), STARTS[0], STEPS, batch_atoms=90)
    assert "gave up" in failed.failure and not failed.wavenumbers


def test_a_shorter_step_is_taken_only_for_an_asymmetry_that_the_step_makes():
    def asymmetry(*steps, curl=0.0):
        engine = Altered(lambda positions, forces: forces + np.cross([0, 0, curl], positions))
        *_, found = measure(engine, STARTS[0], steps, batch_atoms=0)
        return found.asymmetry, len(engine.batches)

    (coarse, _), (fine, calls) = asymmetry(0.1), asymmetry(STEPS[0])
    assert fine < 1e-3 < 2e-3 < coarse
    assert asymmetry(0.1, STEPS[0]) == (fine, 2 * calls + 2)
    assert asymmetry(0.1, 0.2) == (coarse, 2 * calls + 2)
    assert asymmetry(*STEPS) == (fine, calls)
    real, cost = asymmetry(*STEPS, curl=1.0)
    assert real > 0.01 and cost == calls + 2


def test_a_failed_relaxation_stays_in_the_denominator(tmp_path):
    data = write(tmp_path / "set", "water")
    ase.io.write(data / "uranium.xyz", Atoms("U2", [[0, 0, 0], [0, 0, 2.5]]), format="xyz")
    (run,) = optbench.run("xtb", data, level="gfn2-xtb", frequencies=True, out=tmp_path, **QUICK)
    assert run.complete and optbench.run_metrics(run)["pct_true_minimum"] == 50


def test_float32_neither_makes_a_mode_imaginary_nor_passes_for_asymmetry(shared, tmp_path):
    weights = shared / "checkpoints/golf/GOLF-10k/NNP_checkpoint_actor"
    (tmp_path / "set.smi").write_text("NC(=O)c1nc(F)cnc1O favipiravir\n")  # it ends on a kink
    (run,) = optbench.run(weights, tmp_path / "set.smi", frequencies=True, out=tmp_path, **QUICK)
    metrics = optbench.run_metrics(run)
    assert metrics["pct_true_minimum"] == 100 and metrics["asymmetry_mean"] < 2e-3


def test_the_cost_is_stated_before_dft(tmp_path):
    ase.io.write(tmp_path / "h2.xyz", Atoms("H2", [[0, 0, 0], [0, 0, 0.73]]), format="xyz")
    flags = "--data", tmp_path / "h2.xyz", "--level", "b3lyp/sto-3g", "--oracle", "none"
    flags += "--fmax", 0.05, "--workers", 1, "--out", tmp_path, "--frequencies"
    said = support.optbench("run", "--calc", "pyscf", *flags).stderr
    assert said.index("will add 12 DFT gradients") < said.index("Relaxing")
    assert said.index("need 12 DFT gradients: about") < said.index("Frequencies of")
    assert as_json(tmp_path)[0]["pct_true_minimum"] == 100


@pytest.mark.parametrize("numbers", [[1, 1], [1, 9], [8, 6, 8], [1, 6, 6, 1]])
def test_a_linear_molecule_has_its_modes_whichever_way_it_points(numbers):
    random, count = np.random.default_rng(0), len(numbers)
    springs = np.eye(count - 1, count, 1) - np.eye(count - 1, count)
    found = []
    for tilt in 10.0 ** np.arange(-16, 1, 0.25):
        axis = np.array([0, 0, 1]) + tilt * random.normal(size=3)
        axis /= np.linalg.norm(axis)
        positions = np.outer(np.arange(count) * random.uniform(0.7, 1.3), axis)
        hessian = 30 * np.kron(springs.T @ springs, np.outer(axis, axis))
        modes = vibrations.normal_modes(np.array(numbers), positions, hessian)
        found.append([wavenumber for wavenumber, _ in modes])
    assert np.shape(found)[1] == 3 * count - 5
    assert np.ptp(found, axis=0).max() < 0.01
    if numbers == [1, 1]:  # √(k/μ) / 2πc, with k = 480.65 N/m and μ = 0.504 amu
        assert found[0][0] == pytest.approx(4023.2, abs=0.1)
