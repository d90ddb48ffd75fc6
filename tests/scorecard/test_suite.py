"""Suites' files, and the mistakes in them."""

import pytest

import optbench
from optbench.scorecard.suite import find_suite
from tests.scorecard.suites import forces_suite

pytestmark = pytest.mark.quick


def test_the_bundled_suites_have_the_defined_measures_and_only_full_downloads():
    full, quick = find_suite("full"), find_suite("QUICK")
    assert [(m.data, m.task, m.metric.name, m.statistic) for m in full.measures] == [
        ("drugs", "relaxation", "residual_kcal", "median"),
        ("drugs", "relaxation", "pct_true_minimum", "share"),
        ("drugs", "accuracy", "forces_mae_kcal", "mean"),
        ("drug-conformers", "minima", "dde_mae_kcal", "mean"),
        ("drug-torsions", "torsions", "relative_mae_kcal", "mean"),
        ("drugs-large", "relaxation", "residual_kcal", "median"),
        ("behara", "energies", "relative_mae_kcal", "mean"),
        ("folmsbee", "energies", "relative_mae_kcal", "mean"),
    ]
    identities = [measure.identity for measure in full.measures]
    assert [m.identity for m in quick.measures] == identities[:5] and len(set(identities)) == 8
    assert quick.measures[0].run_key == quick.measures[1].run_key
    assert optbench.fetch("quick") == []


def test_a_measure_is_known_by_what_it_measures_and_not_by_its_name(tmp_path):
    def identity(**keys):
        return find_suite(str(forces_suite(tmp_path, **keys))).measures[0].identity

    assert identity() == identity(name="other") == identity(level="WB97X-D/def2-SVP", steps=500)
    others = [{"limit": 3}, {"data": "drugs"}, {"metric": "energy_mae_kcal"}, {"charge": 0}]
    assert len({identity(), *(identity(**keys) for keys in others)}) == 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metric": None}, "measure 1: it needs `data` and `metric`"),
        ({"metric": "pct_T"}, "the task accuracy has no metric 'pct_T'"),
        ({"metric": "seconds_mean"}, "no metric 'seconds_mean' to rank by"),
        ({"data": "absent.xyz"}, "no file, folder or set called"),
        ({"task": "scans"}, "There is no task 'scans'"),
        ({"weight": 2}, "a measure has no key `weight`"),
        ({"limit": "3"}, "`limit` must be a number"),
        ({"statistic": "rms"}, "can only make a"),
        ({"energy_unit": "joule"}, "Unknown --energy-unit"),
    ],
)
def test_a_wrong_measure_is_refused_before_any_work(tmp_path, keys, message):
    with pytest.raises(optbench.InputError, match=message):
        optbench.scorecard("mmff", suite=forces_suite(tmp_path, **keys), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no measures"),
        ("measures = [1]", "lists no measures"),
        ('extends = "mine.toml"', "`extends` must be"),
        ('extends = "quick"\nname = "Full"', "a bundled suite is called"),
        ('extends = "quick"\nsets = []', "a suite has no key `sets`"),
        ("version = 2", "Upgrade optbench"),
        ('[[measures]]\ndata = "demo"\nmetric = "pct_T"\n' * 2, "two measures are called"),
    ],
)
def test_a_wrong_suite_is_refused(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(optbench.InputError, match=message):
        find_suite(str(tmp_path / "mine.toml"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"suite": "slow"}, "There is no suite 'slow'"),
        ({"output": "card.csv"}, "no format 'csv'"),
        ({"name": "mine"}, "Give --calc"),
        ({"calc": "pyscf"}, "a row is one method"),
    ],
)
def test_a_wrong_keyword_is_refused(keywords, message):
    with pytest.raises(optbench.InputError, match=message):
        optbench.scorecard(**keywords)
