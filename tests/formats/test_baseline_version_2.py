"""A baseline of version 2 keeps its best figures. Never write `v2/baseline.json` anew.

It is xTB on `v1/built.db`, let through at an fmax of 0.04 by a tolerance of 2 points of pct_T.
"""

import json
from importlib.util import find_spec
from pathlib import Path

from optbench.gate.baseline_file import read_baseline, to_baseline
from tests.support import optbench

BASELINE = Path(__file__).with_name("v2") / "baseline.json"


def test_its_best_figures_are_read_whole():
    old, new = json.loads(BASELINE.read_text()), json.loads(to_baseline(read_baseline(BASELINE)))
    assert old["best"]["marks"]["pct_T"] and new["best"] == old["best"]


def test_its_loss_still_counts_in_any_file_until_it_is_accepted(tmp_path):
    def check(baseline, *flags, expect=0):
        done = optbench("check", "--baseline", baseline, "--workers", 1, *flags, expect=expect)
        return " ".join(done.stdout.split())

    other = tmp_path / "other.json"
    said = check(BASELINE, "--tolerance", "pct_T=2", "--new-baseline", other)
    assert "Reused the baseline's score" in said
    assert "No DFT" in said or not find_spec("xtb")  # tblite's relaxations end elsewhere
    said = check(other, expect=1)
    assert "Losses add up" in said and "FAILED: pct_T." in said
    assert "accepted" in check(other, "--accept", "--new-baseline", other)
    assert not json.loads(other.read_text())["best"]["marks"]
