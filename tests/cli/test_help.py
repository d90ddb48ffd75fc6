"""Every command's help is made of whole sentences, and ends with an example that is valid."""

import dataclasses
import shlex

import click
import pytest
from click.testing import CliRunner

import optbench
from optbench.cli import COMMANDS, main
from optbench.datasets.options import ReadKeywords

pytestmark = pytest.mark.quick

PATHS = [[name] for name in COMMANDS if name != "dataset"] + [["dataset", "build"]]


def command_at(path):
    command = main
    for name in path:
        command = command.get_command(None, name)
    return command


def help_of(*path):
    return CliRunner().invoke(main, [*path, "--help"], terminal_width=80).output


@pytest.mark.parametrize("path", PATHS, ids=" ".join)
def test_each_option_has_a_sentence_and_each_example_parses(path):
    command, text = command_at(path), help_of(*path)
    for option in (each for each in command.params if isinstance(each, click.Option)):
        assert option.help[0].isupper() and option.help.endswith("."), option.name
        assert option.opts[0] in text
    assert text.splitlines()[-1] == f"  optbench {command.examples[-1]}"
    for example in command.examples:
        words = shlex.split(example)
        assert words[: len(path)] == path
        command.make_context(path[-1], words[len(path) :])


def test_no_summary_is_cut_off():
    for text in (help_of(), help_of("dataset")):
        assert "..." not in text.partition("Commands:")[2] and "Example: optbench" in text


def test_the_options_of_run_are_grouped():
    titles = [line for line in help_of("run").splitlines() if line.endswith(":") and line[0] != " "]
    assert titles[:3] == ["What to run:", "What to measure:", "The optimizer:"]


def test_every_reading_option_is_a_keyword_and_no_other_word_is():
    fields = {field.name for field in dataclasses.fields(optbench.ReadOptions)}
    assert fields == ReadKeywords.__annotations__.keys()
    with pytest.raises(TypeError, match="energy_unit"):
        optbench.dataset_build("a.smi", "a.db", energy_unit="ev")
