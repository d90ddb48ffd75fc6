"""`--calc-option`: a run for each value, and the same options again in `check`."""

import json

import pytest

import optbench
from optbench import InputError
from optbench.engines.options import combinations, spelled, split, with_options
from optbench.engines.registry import at_level, resolve
from optbench.engines.specs import fingerprint, level_on_own_card
from optbench.gate.trust import calculator_for
from tests import support


def test_each_value_is_a_run_that_a_baseline_picks_and_check_repeats(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.smi").write_text("NC=O\n")
    flags = ["--calc-option", "variant=MMFF94", "--calc-option", "variant=MMFF94s"]
    work = ["--data", "a.smi", "--level", "gfn2-xtb", "--workers", "1"]
    support.optbench("run", "--calc", "mmff", *flags, *work, cwd=tmp_path)
    plain, static = optbench.load_runs()
    assert static.calculator.name == "mmff variant=MMFF94s"
    assert plain.outcomes[0].relaxation.energy != static.outcomes[0].relaxation.energy
    optbench.baseline(output="b.json", calc="mmff", calc_options={"variant": "MMFF94s"})
    assert json.loads((tmp_path / "b.json").read_text())["calculator"]["spec"].endswith("94s")
    again = optbench.check("b.json", workers=1).run
    assert again.calculator.fingerprint == static.calculator.fingerprint


def test_values_of_several_keys_are_combined_and_a_repeated_one_counts_once():
    found = combinations({"a": [1, 2, 1], "b": "x", "c": [[3, 4]]})
    assert found == [{"a": a, "b": "x", "c": [3, 4]} for a in (1, 2)]


def test_the_stored_text_gives_back_each_value_with_its_type():
    options = {"a": "1", "b": 1, "c": "it's --calc-option x=1", "d": [True, None], "e": "True"}
    assert split(spelled("my model.py:make", options)) == ("my model.py:make", options)


def test_a_file_is_known_by_its_content(tmp_path):
    hashes = set()
    for weights in ("old", "new"):
        (file := tmp_path / "last.pt").write_text(weights)
        (options,) = combinations({"weights": file})
        hashes.add(fingerprint(with_options(resolve("my.module:make"), options)))
    assert len(hashes) == 2


def test_a_level_that_is_given_is_kept_and_any_other_option_leaves_it_to_the_set():
    given = with_options(resolve("pyscf"), {"level": "PBE/STO-3G"})
    assert at_level(given, "b3lyp/sto-3g").settings["level"] == level_on_own_card(given)
    assert level_on_own_card(given) == "pbe/sto-3g"
    other = with_options(resolve("pyscf"), {"other": 1})
    assert at_level(other, "b3lyp/sto-3g").settings["level"] == "b3lyp/sto-3g"


def test_check_keeps_the_baselines_options_only_for_its_calculator(monkeypatch):
    told = []
    monkeypatch.setattr("optbench.gate.trust.tell", told.append)
    stored = spelled("my.module:make", {"cutoff": 5, "weights": "old.pt"})
    found = calculator_for(stored, "my.module:make", {"weights": "new.pt"})
    assert found.settings == {"cutoff": 5, "weights": "new.pt"} and not told
    assert not calculator_for(stored, "mmff").settings
    assert [each.code for each in told] == ["options-dropped"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calculator_for("m:f --calc-option weights=a.pt", "m:f"), "If you trust it"),
        (lambda: calculator_for("psi4 --calc-option program=./mine", None), "If you trust it"),
        (lambda: optbench.doctor("mmff", calc_options={"variant": ["a", "b"]}), "one value"),
        (lambda: optbench.doctor("mmff", calc_options={"varient": "a"}), "unknown setting"),
        (lambda: optbench.doctor(calc_options={"a": 1}), "--calc"),
        (lambda: combinations({"a": object()}), "must be text"),
        (lambda: combinations({"a": []}), "empty"),
        (lambda: combinations("a=1"), "dictionary"),
    ],
)
def test_a_wrong_option_is_an_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()
