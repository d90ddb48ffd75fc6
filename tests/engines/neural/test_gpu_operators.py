"""The networks ask of a GPU only what it can do. This is read from PyTorch, not run on one."""

import functools
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

from optbench.engines.base import Hardware
from tests.engines.neural.invented import BY_NAME, engine_for
from tests.support import embed

# The installed release may have these on MPS, but 2.4.0 has not.
TOO_NEW = {"index_copy", "index_copy_", "index_copy.out"}


@functools.cache
def operators():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def runs_on_mps(name):
    entry = operators()[name]
    backends = " ".join(entry.get("dispatch", {}))
    if "MPS" in backends or "Composite" in backends:
        return name not in TOO_NEW
    if "structured_delegate" in entry:
        return runs_on_mps(entry["structured_delegate"])
    return not backends


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.sorted_types = set(), set()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name = function.name().removeprefix("aten::")
        if not name.endswith("_for_cpu"):  # attention, for which each device picks its own
            self.names.add(name)
        if name.startswith(("sort", "argsort")):
            self.sorted_types.add(arguments[0].dtype)
        return function(*arguments, **(keywords or {}))


@pytest.mark.parametrize("name", BY_NAME)
def test_mps_has_every_operator_of_a_pass(name, tmp_path):
    engine = engine_for(name, tmp_path)
    engine.batch_atoms = 100
    with Recorder() as seen:
        engine.compute([embed("CCO"), embed("NC=O")])
    assert len(seen.names) > 20
    assert not [operator for operator in seen.names if not runs_on_mps(operator)]
    assert torch.int64 not in seen.sorted_types


def test_free_memory_is_asked_for_as_pytorch_2_4_accepts(tmp_path, monkeypatch):
    def mem_get_info(device=None):
        assert device is None or isinstance(device, int)
        return 2 * 3 * engine._working_bytes(50), 2**40

    engine = engine_for("SchNet", tmp_path)
    monkeypatch.setattr(torch.cuda, "mem_get_info", mem_get_info)
    engine._hardware = Hardware("cuda")
    assert engine._atoms_that_fit() == 3 * 50
