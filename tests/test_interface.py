"""The functions of `optbench`: one for each command, explained, with examples that run."""

import doctest
import inspect
import re
import subprocess
import sys

import click
import pytest
import torch

import optbench
from optbench.cli import COMMANDS, main
from tests.engines.neural.invented import tame

FUNCTIONS = [name for name in dir(optbench) if name.islower() and not name.startswith("_")]


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.quick
def test_a_command_is_a_function_with_its_flags_as_keywords(name):
    command = main.get_command(None, name)
    parts = {f"{name}_{k}": v for k, v in getattr(command, "commands", {}).items()}
    for function, each in (parts or {name: command}).items():
        keywords = set(inspect.signature(getattr(optbench, function)).parameters)
        assert {parameter.name for parameter in each.params} == keywords - {"reading", "name"}
        for option in each.params:
            if isinstance(option, click.Option):
                assert option.opts[0][2:].replace("-", "_") in (option.name, option.name[:-1])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_explains_each_argument_and_has_an_example(name):
    function = getattr(optbench, name)
    text = inspect.getdoc(function)
    labels = re.findall(r"^    ([\w, ]+):", text, re.MULTILINE) + re.findall(r"`(\w+)`", text)
    assert set(inspect.signature(function).parameters) <= set(", ".join(labels).split(", "))
    assert f"optbench.{name}(" in text


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "molecules.smi").write_text("O water\n")
    torch.save(tame("SchNet"), tmp_path / "model.ckpt")
    runner = doctest.DocTestRunner()
    for name in dict.fromkeys(["run", "baseline", *FUNCTIONS]):
        text = getattr(optbench, name).__doc__
        runner.run(doctest.DocTestParser().get_doctest(text, {"optbench": optbench}, name, "", 0))
    assert runner.failures == 0 and runner.tries >= len(FUNCTIONS)
    assert not optbench.check("baseline.json", min={"pct_T": 101})
    assert "<html" in (tmp_path / "report.html").read_text("utf-8")


def test_a_folder_never_hides_the_function_of_its_name():
    script = (
        "import optbench.report.terminal, optbench.doctor, optbench.export.api, optbench.accuracy\n"
        "from optbench import *\n"
        "print(*map(callable, (report, doctor, optbench.export, optbench.accuracy)), list('a'))"
    )
    said = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert said == "True True True True ['a']\n"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: optbench.score(workers=0), "`workers` must be above 0"),
        (lambda: optbench.run("mmff", energy_unit="joule"), "Unknown --energy-unit"),
        (lambda: optbench.export(output="a.sdf", only="end"), "start, terminal, reference"),
        (lambda: optbench.dataset_build("a.smi", "a.db", conformers=0), "`conformers`"),
    ],
)
def test_a_wrong_keyword_is_an_input_error(call, message):
    with pytest.raises(optbench.InputError, match=message):
        call()
