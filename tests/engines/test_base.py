import numpy as np

from optbench.engines.base import wreckage
from tests.support import embed


def test_destroyed_geometries_are_not_worth_dft():
    water = embed("O")
    assert wreckage(water, 0.4) is None
    assert wreckage(water.moved_to(water.positions * np.nan), 0.4) == "non-finite positions"
    assert "atoms 2 and 3 overlap" in wreckage(water.moved_to(water.positions[[0, 1, 1]]), 0.4)
