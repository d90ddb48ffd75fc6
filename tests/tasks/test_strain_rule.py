"""When an estimate stops. GFN1-xTB stands in for DFT."""

import pytest

from optbench.engines import registry
from optbench.engines.base import EngineSpec, Failure, SerialEngine
from optbench.records import Strain
from optbench.tasks.strain import measure as strain
from tests.support import embed

ORACLE = registry.oracle_spec("pyscf", "wb97x-d/def2-svp")
GFN1 = EngineSpec(
    "gfn1", "ase", {"method": "GFN1-xTB", "verbosity": 0}, factory="tblite.ase:TBLite"
)


class Failing(SerialEngine):
    def __init__(self, answers):
        self.inner, self.answers = registry.create(GFN1), answers

    def compute_one(self, geometry, forces):
        self.answers -= 1
        return self.inner.compute([geometry])[0] if self.answers >= 0 else Failure("no SCF")


def measured(estimate, engine=None):
    engine = engine or registry.create(GFN1)
    *_, last = strain.measure(embed("OCC=O"), ORACLE, lambda spec: engine, (), estimate)
    assert isinstance(last, Strain)
    return last


@pytest.fixture(scope="module")
def full():
    return measured(estimate=False)


def test_an_estimate_that_runs_out_of_steps_is_a_lower_bound(full, monkeypatch):
    monkeypatch.setattr(strain, "MOST_GRADIENTS", 2)
    short = measured(estimate=True)
    assert short.lower_bound and short.gradients == 2 and 0 < short.energy < full.energy


def test_without_the_guide_it_is_converged_or_a_bound(full, monkeypatch):
    monkeypatch.setattr("optbench.geomopt.guided.GUIDE", EngineSpec("xtb", "xtb", {"no": 1}))
    found = measured(estimate=True)
    assert found.converged != found.lower_bound and found.gradients <= strain.MOST_GRADIENTS
    assert found.energy == pytest.approx(full.energy, rel=0.1)


def test_an_scf_that_fails_leaves_a_bound_or_nothing(full):
    late, at_once = measured(False, Failing(2)), measured(False, Failing(0))
    assert late.lower_bound and "no SCF" in late.failure and 0 < late.energy < full.energy
    assert at_once.energy is None and "no SCF" in at_once.failure
