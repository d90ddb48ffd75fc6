"""GOLF-10k through the workers, on the device and on the CPU."""

from dataclasses import replace

import ase.db
import numpy as np
import pytest
import torch

import optbench
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.engines.base import Hardware
from optbench.engines.neural.lineage import write_checkpoint
from optbench.finetune.batch_sampler import BatchSampler
from optbench.finetune.examples import force_error
from optbench.finetune.model_runner import ModelRunner
from optbench.finetune.schedule import Example, Schedule
from optbench.log import Log
from optbench.progress import Progress
from optbench.tasks.frequencies.measure import measure, steps_for
from optbench.units import HARTREE, KCAL_PER_MOL
from optbench.workers.pool import Pool
from optbench.workers.resources import Resources

EARLY = 5  # a step before which rounding cannot have led to another minimum


@pytest.fixture(scope="module")
def relax(golf, starts_file, device, tmp_path_factory):
    size = {"limit": 1, "steps": 20} if device == "cpu" else {"limit": 16}

    def run(place, **options):
        out = tmp_path_factory.mktemp("runs")
        options |= {"oracle": "none", "device": place, "score_at": [EARLY], **size}
        (done,) = optbench.run(str(golf), starts_file, out=out, **options)
        assert done.complete and not any(each.relaxation.failure for each in done.outcomes)
        return done

    return run


@pytest.fixture(scope="module")
def on_device(relax, device):
    return relax(device, frequencies=True)


def test_a_relaxation_follows_the_cpus(on_device, relax, device):
    recorded = on_device.versions["device"], on_device.versions.get("tf32")
    assert recorded == (("cuda:0", "off") if device == "cuda" else ("cpu", None))
    assert on_device.versions.get("gpu") == (
        torch.cuda.get_device_name() if device == "cuda" else None
    )
    errors = []
    for ours, cpus in zip(on_device.outcomes, relax("cpu").outcomes, strict=True):
        early = (each.relaxation.snapshots[EARLY] for each in (ours, cpus))
        np.testing.assert_allclose(*early, rtol=0, atol=1e-3)
        errors.append(abs(ours.relaxation.energy - cpus.relaxation.energy))
    # Rounding alone, as from turning a start, takes a few conformers to another minimum.
    assert np.median(errors) < 0.02 * KCAL_PER_MOL, errors


def test_a_run_repeats_to_the_bit_so_that_the_gate_reuses_every_score(on_device, relax, device):
    for first, again in zip(on_device.outcomes, relax(device).outcomes, strict=True):
        assert np.array_equal(first.relaxation.positions, again.relaxation.positions)


def test_frequencies_match_the_cpus_at_the_same_geometry(on_device, golf):
    outcome = min(on_device.outcomes, key=lambda each: len(each.conformer.start))
    end = outcome.conformer.start.moved_to(outcome.relaxation.positions)
    engine = registry.create(registry.resolve(str(golf)), Hardware())
    *_, wanted = measure(engine, end, steps_for(registry.traits("neural")), 0)
    found = outcome.results["frequencies"]
    errors = np.abs(np.subtract(found.wavenumbers, wanted.wavenumbers))
    # On the CPU, turning the molecule changes the rounding enough to move a mode by 1.3 cm⁻¹.
    assert errors[np.abs(wanted.wavenumbers) > 100].max() < 5 and errors.max() < 25  # cm⁻¹
    assert found.asymmetry < 2 * wanted.asymmetry + 2e-3


def test_a_few_updates_in_a_worker_lower_the_error(golf, starts_file, device, tmp_path):
    examples = [
        Example(Geometry(row.numbers, row.positions), None, HARTREE * np.array(row.data["forces"]))
        for row in ase.db.connect(starts_file).select(limit=1 if device == "cpu" else 6)
    ]
    spec = registry.resolve(str(golf))
    schedule = Schedule.of(0, 1, 0, {"updates": 5 if device == "cpu" else 20})
    with Pool(Resources(device=device, workers=1)) as pool, Progress() as progress:
        runner = ModelRunner(pool, spec, examples[0].geometry, progress, Log(tmp_path))
        weights, not_finite = runner.train(spec, schedule, 0, BatchSampler([], examples, [], []))
        assert weights.storages and not not_finite
        write_checkpoint(golf, tmp_path / "tuned.pt", weights.storages, None)
        tuned = replace(spec, file=tmp_path / "tuned.pt", sha256=None)
        assert force_error(runner, tuned, examples) < force_error(runner, spec, examples)
