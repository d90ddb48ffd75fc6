import json

import numpy as np
import pytest

from optbench.report.grouping import summarize
from optbench.report.influence import influence_notices
from optbench.report.json_report import to_json
from optbench.report.tables import leaderboard
from optbench.stats.influence import influential_molecules
from optbench.tasks.relaxation.metrics import RESIDUAL
from tests.made_up import run

EVEN = list(np.linspace(0.1, 0.3, 18))


@pytest.mark.parametrize(
    ("terms", "ruling"),
    [
        (EVEN, []),
        ([0.1] * 20, []),
        ([*EVEN, 9], [18]),
        ([*EVEN, np.nan, -9], [19]),
        ([8, *EVEN, 9], [19, 0]),
        ([*EVEN, 9, 9, 9, 9], []),
        ([0.1, 0.2, 9], []),
        ([np.nan] * 9, []),
    ],
)
def test_the_molecules_that_rule_a_mean_are_found(terms, ruling):
    for conformers in (1, 3):
        molecules = np.arange(len(terms)).repeat(conformers)
        assert influential_molecules(np.repeat(terms, conformers), molecules) == ruling


def test_the_table_and_the_json_name_them():
    report = summarize([run([*EVEN, 9.0])])
    (found,) = (
        n for n in leaderboard(report.groups[0]).notices if n.code == "influential-molecules"
    )
    assert found.values["molecules"] == "c18" and found in json.loads(to_json(report))["notes"]
    assert found.values["changes"] == "pct_T is 98.0, not 93.4; residual is 0.20, not 0.66"


def test_a_molecule_that_dominates_a_mean_of_the_ranking_is_more_than_a_detail():
    (group,) = summarize([run([*EVEN, 9.0])]).groups
    group.ranking = [RESIDUAL]
    (found,) = influence_notices(group, [RESIDUAL])
    assert (found.code, found.kind.severity) == ("ranked-mean-dominated", "note")


@pytest.mark.parametrize(("molecules", "said"), [(5, True), (6, False)])
def test_intervals_of_a_few_molecules_are_said_to_be_too_narrow(molecules, said):
    (group,) = summarize([run(EVEN[:molecules])]).groups
    assert any(each.code == "few-molecules" for each in leaderboard(group).notices) == said
