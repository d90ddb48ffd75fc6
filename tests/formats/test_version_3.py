"""Strain and minima, as release 0.3.0 stored them in `v3`. Never make one of those files anew."""

import shutil
from pathlib import Path

import pytest

from optbench import check, load_runs, run_metrics, score
from optbench.runs.cache import OracleCache
from optbench.store.sqlite import writing


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("v3"), tmp_path / "v3"))


@pytest.mark.quick
def test_the_stores_open_whole():
    (strained,), (minima,) = load_runs("strain"), load_runs("minima")
    strain = strained.outcomes[0].strain
    assert strained.complete and strain.energy > 0 and strain.terms[0].group in ("O–H", "H–O–H")
    figures = run_metrics(minima)
    assert minima.complete and figures["dde_mae_kcal"] > 0 and figures["bond_rms_mean"] > 0


def test_the_cached_descent_spares_every_gradient(monkeypatch):
    monkeypatch.setenv("OPTBENCH_CACHE", str(Path("cache").resolve()))
    monkeypatch.setattr(OracleCache, "put_descent", lambda *_: pytest.fail("a new gradient"))
    (old,) = load_runs("strain")
    shutil.copytree("strain", "again")
    with writing(Path("again")) as store:
        for kind in ("strain", "descent"):
            store.remove(kind, *store.scopes(kind), "water")
        store.commit()
    (new,) = score("again", workers=1)
    assert new.outcomes[0].strain.energy == pytest.approx(old.outcomes[0].strain.energy, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "metric"), [("strain", "strain_kcal"), ("minima", "dde_mae_kcal")]
)
def test_the_baselines_still_gate(name, metric):
    found = check(f"{name}.json", max={metric: 0}, workers=1)
    assert [finding.rule for finding in found.findings if finding.failed] == ["at most 0"]
    assert sum(finding.metric == metric for finding in found.findings) == 2
