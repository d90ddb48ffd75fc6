"""Only a failed check exits with 1."""

import signal

import pytest
from click.testing import CliRunner

from optbench.cli import main
from optbench.cli.list import command


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (MemoryError(), "Error: Out of memory"),
        (KeyError("gone"), "KeyError: 'gone'"),
        (EOFError(), "failed unexpectedly"),
        (SystemExit(1), "failed unexpectedly"),
        (SystemExit("a library's last words"), "a library's last words"),
    ],
)
def test_an_unexpected_failure_is_not_the_gates_verdict(monkeypatch, error, told):
    def fail(**_):
        raise error

    monkeypatch.setattr(command, "callback", fail)
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # pytest keeps its own handlers
    done = CliRunner().invoke(main, ["list"])
    assert done.exit_code == 3 and told in done.output
