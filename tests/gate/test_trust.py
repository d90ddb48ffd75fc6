import pytest

from optbench.errors import InputError
from optbench.gate.trust import calculator_for, protocol_for
from optbench.records import Protocol

pytestmark = pytest.mark.quick

CARDS = {
    "factory.toml": 'factory = "plugin.py:make"',
    "program.toml": 'engine = "psi4"\n[settings]\nprogram = "./mine"',
    "download.toml": 'url = "file:///no/weights.ckpt"',
    "weights.toml": 'checkpoint = "weights.ckpt"',
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {**CARDS, "plugin.py": "", "weights.ckpt": ""}.items():
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize(
    "spec", ["plugin.py:make", "os:getcwd", "factory.toml", "program.toml", "download.toml"]
)
def test_a_baseline_cannot_name_code_a_program_or_a_download(spec):
    with pytest.raises(InputError, match="If you trust it, give it with --calc"):
        calculator_for(spec, None)


def test_the_command_line_can_name_code():
    assert calculator_for("mmff", "factory.toml").engine == "ase"


@pytest.mark.parametrize("spec", ["mmff", "weights.ckpt", "weights.toml"])
def test_a_baseline_can_name_a_built_in_or_weights(spec):
    assert calculator_for(spec, None).text == spec


@pytest.mark.parametrize("spec", ["gone.ckpt", "a\0b", "x" * 5000, "~nobody-at-all/x"])
def test_a_calculator_that_is_not_here_asks_for_calc(spec):
    with pytest.raises(InputError, match="give --calc"):
        calculator_for(spec, None)


def test_an_outside_optimizer_needs_the_command_line():
    stored = Protocol("plugin.py:Mine", options={"rate": 2})
    with pytest.raises(InputError, match="give it with --optimizer"):
        protocol_for(stored)
    assert protocol_for(stored, optimizer="plugin.py:Mine") == stored
    assert protocol_for(stored, optimizer="fire", steps=5) == Protocol("FIRE", steps=5)


def test_an_option_that_could_name_a_file_needs_the_command_line():
    stored = Protocol(options={"memory": 5, "where": "x"})
    with pytest.raises(InputError, match="give it with --optimizer-option"):
        protocol_for(stored, optimizer="LBFGS")
    assert protocol_for(stored, options={"where": "y"}).options == {"memory": 5, "where": "y"}
    with pytest.raises(InputError, match="logfile"):
        protocol_for(Protocol(options={"logfile": 1}))
