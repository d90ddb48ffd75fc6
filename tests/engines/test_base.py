import numpy as np

from optbench.engines.base import geometry_problem
from tests.support import embed


def test_destroyed_geometries_are_not_worth_dft():
    water = embed("O")
    assert geometry_problem(water, 0.4) is None
    assert geometry_problem(water.moved_to(water.positions * np.nan), 0.4) == "non-finite positions"
    assert "atoms 2 and 3 overlap" in geometry_problem(
        water.moved_to(water.positions[[0, 1, 1]]), 0.4
    )
