"""Version 1 of the suite, the result, and the scorecard's JSON and baseline. Never remake them."""

from pathlib import Path

import pytest

import optbench

FOLDER = Path(__file__).with_name("scorecard-v1")


@pytest.mark.parametrize("name", ["mmff.json.gz", "scorecard.json"])
def test_a_result_is_still_ranked(name):
    (row,) = optbench.scorecard(suite=FOLDER / "small.toml", with_=FOLDER / name).rows
    assert row.calculator == "mmff" and row.paper["pct_T"] == pytest.approx(88.72, abs=0.01)
    assert row.measures == pytest.approx({"relaxation": 0.391, "forces": 5.704}, abs=1e-3)


def test_the_baseline_still_passes_and_fails():
    passed, failed = (optbench.check(FOLDER / "baseline.json", calc) for calc in ("mmff", "uff"))
    assert (passed.status, failed.status) == ("passed", "failed")
    assert list(passed.parts) == ["relaxation", "forces"]
