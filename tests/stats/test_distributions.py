import numpy as np
import pytest
from scipy import stats

from optbench.stats.distributions import critical_t, two_sided_p


def test_the_critical_t_is_scipys():
    degrees = np.geomspace(1, 1e5, 200).reshape(2, 100)
    assert critical_t(degrees) == pytest.approx(stats.t.ppf(0.975, degrees), rel=1e-8)


def test_the_two_sided_p_is_scipys():
    z = np.array([-2, 0, 0.5, 1.96, 10, 1e150])
    assert two_sided_p(z) == pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-12, abs=0)
