"""An option that is given twice."""

import pytest

from optbench.cli import main
from optbench.cli.repeats import repeated_options
from tests.support import optbench


def test_the_last_value_wins_with_a_warning(tmp_path):
    flags = "--calc", "mmff", "--oracle", "none", "--limit", 1, "--out", tmp_path
    done = optbench("run", "--data", "drugs", *flags, "--data=demo")
    assert "--data takes one value, but was given 2. The last is used: 'demo'." in done.stderr
    assert done.stdout.startswith("demo, 1 conformer")


@pytest.mark.parametrize(
    ("line", "repeated"),
    [
        ("run --calc a --calc b --no-cache --no-cache", []),
        ("dataset build a.smi --level x --seed 1 --level y", ["--level"]),
        ("check --max a=1 --max b=1 --min a=1 --min a=2", ["--min"]),
        ("run --data a --data b --unknown", []),
        ("run --calc-option a=1 --calc-option a=2", []),
    ],
)
def test_only_a_value_that_is_replaced_is_named(line, repeated):
    assert [note.split()[0] for note in repeated_options(main, line.split())] == repeated


def test_looking_for_them_leaves_the_short_help_flag():
    assert "--conformers" in optbench("dataset", "build", "-h").stdout
