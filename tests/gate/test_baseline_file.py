import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optbench.conformer import Skipped
from optbench.errors import InputError, MachineError
from optbench.gate import results
from optbench.gate.baseline_file import read_baseline, to_baseline
from optbench.gate.eligibility import choose_run
from optbench.gate.rerun import as_next_baseline
from optbench.gate.rules import Rules, compare
from optbench.notices import notice
from optbench.records import Protocol, Score
from optbench.tasks.stored import run_metrics
from tests.made_up import outcome, run
from tests.support import embed

NO_SCF = replace(outcome(0, id="no scf"), score=Score(None, "the SCF did not converge"))
FIRST = run([outcome(0.5, start=embed("CO")), 20, "no parameters", NO_SCF])
LATER = (outcome(0.6, start=embed("CO"), positions=embed("CO", 2).positions), *FIRST.outcomes[1:])
RUN = as_next_baseline(FIRST, run(LATER, skipped=(Skipped("record 3", "no atoms"),)))
TEXT = to_baseline(RUN)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("baseline") / "baseline.json"


def places(value, trail=()):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    return [place for key in keys for place in [(*trail, key), *places(value[key], (*trail, key))]]


def edited(place, value):
    document = part = json.loads(TEXT)
    for key in place[:-1]:
        part = part[key]
    if value is ...:
        del part[place[-1]]
    else:
        part[place[-1]] = value
    return json.dumps(document)


def test_a_baseline_reads_back_with_exact_starts_and_the_same_metrics(path):
    path.write_text(TEXT)
    read = read_baseline(path)
    assert to_baseline(read) == TEXT
    assert run_metrics(read) == run_metrics(RUN) | {"seconds_mean": 0}
    starts = (side.outcomes[0].conformer.start.positions for side in (read, RUN))
    assert np.array_equal(*starts)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_baseline_saved_on_windows_reads_the_same(path, encoding):
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert to_baseline(read_baseline(path)) == TEXT


def test_times_and_dates_make_no_diff():
    assert to_baseline(run([outcome(1, seconds=9)], created="x")) == to_baseline(run([outcome(1)]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:500], "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ('{"runs": []}', "not a baseline"),
        (edited(["format_version"], 5), "Upgrade optbench"),
        (edited(["format_version"], "1"), "not a number"),
        (edited(["conformers"], []), "no conformers"),
        (edited(["conformers", 1, "id"], "c"), "two with one id"),
        (edited(["conformers", 1, "start", "atoms", 0], "O 0 nan 0"), "conformer 2.*out of range"),
        (edited(["conformers", 1, "mapped_smiles"], "[S:1]([H:2])[H:3]"), "other atoms"),
        (edited(["conformers", 1, "charge"], "0\nimport os"), "Expected `int`, got `str`.*charge"),
        (edited(["oracle", "engine"], "ase"), "oracle cannot compute"),
        (edited(["best", "marks", "pct_T", "gone"], {"term": 1, "energy": None}), "`best` names"),
    ],
    ids=lambda value: value[:20],
)
def test_a_damaged_baseline_is_refused_with_the_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_baseline(path)


@settings(max_examples=400)
@given(
    st.sampled_from(places(json.loads(TEXT))),
    st.sampled_from(
        [..., None, True, -1, 0, 10**400, float("nan"), "", "C", "\ud800", [], [1], {}]
    ),
)
def test_any_edit_gives_a_usable_baseline_or_our_own_error(path, place, value):
    path.write_text(edited(place, value))
    try:
        read = read_baseline(path)
    except InputError as error:
        assert str(path) in str(error) or "level" in str(error)
    else:
        answer = results.to_summary(compare(read, read, Rules()))
        assert "PASSED" in answer or "Losses add up" in answer


def test_one_of_several_runs_is_chosen_by_name_label_or_id():
    runs = [run([1], "a"), run([1], "b"), run([1], "b", id="x", protocol=Protocol("FIRE"))]
    assert [choose_run(runs, name).id for name in ("a", "b, FIRE", "x")] == ["run-a", "x", "x"]
    with pytest.raises(InputError, match=r"several runs(.|\n)*run-a"):
        choose_run(runs, None)
    with pytest.raises(InputError, match="No run is of 'c'"):
        choose_run(runs, "c")


def test_only_a_finished_run_makes_a_baseline():
    with pytest.raises(MachineError, match="incomplete"):
        choose_run([run([1, None])], None)
    with pytest.raises(InputError, match="no scores"):
        choose_run([run([None], oracle=None)], None)
    with pytest.raises(InputError, match="cannot be a baseline"):
        choose_run([run([1], doubts=(notice("corrected-potential", case="so3lr"),))], None)
    assert len(choose_run([run([1, None], precision=3)], None).outcomes) == 1
