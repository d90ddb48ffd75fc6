"""What the tests on fake CUDA tensors share with those on a real GPU."""

import numpy as np

from optbench.engines.base import GIB
from optbench.engines.neural.learner import Learner
from optbench.finetune.batch_sampler import BatchSampler
from optbench.finetune.schedule import Example, Schedule
from optbench.finetune.trainer import Trainer
from tests.support import embed

MOLECULES = [embed(smiles) for smiles in ("CCO", "O", "NC=O")]
#: How often the host waits in a call: for two copies in and one out, for the length of each
#: neighbour list, and for the width of each padded table.
WAITS = {
    "SchNet": 4,
    "PaiNN": 4,
    "PaiNN-OC": 4,
    "DimeNet++": 6,
    "GemNet-OC": 11,
    "eSCN": 4,
    "EquiformerV2": 5,
    "Graphormer3D": 3,
}


def forces_of(answers):
    return np.vstack([answer.forces for answer in answers])


def training(spec, device, updates):
    """Return a learner, and the round that trains it by one update at each step."""
    learner = Learner(spec, device)
    examples = [Example(each, 0.0, each.positions - each.positions.mean(0)) for each in MOLECULES]
    schedule = Schedule.of(0, 1, 0, {"updates": updates})
    sampler = BatchSampler([], examples[:1], [], examples)
    return learner, Trainer(learner, schedule, 1, 8 * GIB).run(0, sampler)


def gradient_of(learner):
    """Return the last update's gradient as one vector."""
    return np.concatenate([each.grad.cpu().numpy().ravel() for each in learner.parameters])


def assert_close(found, wanted, share=1e-4):
    """Compare to within a share of the largest value."""
    np.testing.assert_allclose(found, wanted, rtol=0, atol=share * np.abs(wanted).max())
