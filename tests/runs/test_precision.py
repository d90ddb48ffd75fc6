from types import SimpleNamespace

import numpy as np
import pytest

from optbench.runs.sampling import batches
from optbench.tasks.relaxation.metrics import PCT_SUCCESS
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.stored import summary_of
from tests.made_up import ORACLE, outcome, run


def sample(molecules, conformers, points):
    """Return the order, what is taken of it, and its interval. Every fourth molecule fails."""
    outcomes = {
        f"{m}_{c}": outcome(0.5 if m % 4 else 3, id=f"{m}_{c}", molecule=str(m))
        for m in range(molecules)
        for c in range(conformers)
    }
    order = np.random.default_rng(0).permutation(list(outcomes)).tolist()
    by_id = {key: each.conformer for key, each in outcomes.items()}
    stored = SimpleNamespace(oracle=ORACLE, outcome=outcomes.get, order=order, conformers=by_id)
    plan = SimpleNamespace(precision=points, tasks=[RELAXATION])
    taken = [key for batch in batches(stored, plan) for key in batch]
    return order, taken, summary_of(run([outcomes[key] for key in taken])).interval(PCT_SUCCESS)


@pytest.mark.parametrize("conformers", [1, 20])
def test_it_stops_at_a_prefix_whose_reported_interval_is_narrow_enough(conformers):
    order, taken, ends = sample(200, conformers, 10)
    assert taken == order[: len(taken)] and len(taken) < 200
    assert 15 < np.ptp(ends) <= 20


@pytest.mark.quick
def test_no_number_of_conformers_makes_up_for_few_molecules(capsys):
    order, taken, ends = sample(10, 20, 10)
    assert taken == order and np.ptp(ends) > 40
    assert "too few molecules" in capsys.readouterr().err
