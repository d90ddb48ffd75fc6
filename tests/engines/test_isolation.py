"""Each relaxation gives what it would alone, whatever its plug-in remembers."""

import functools

import ase.db
import numpy as np
import pytest

import optbench as api
from tests.runs.support import results, write_set

PLUGINS = """
import pathlib, threading
import numpy as np
from ase.calculators.calculator import Calculator

class Springs(Calculator):
    '''Like GFN-FF, it finds its bonds when it first sees a formula.'''
    implemented_properties = ("energy", "forces")

    def __init__(self, memory=None, handle=None):
        super().__init__()
        self.own, self.memory, self.handle = {}, memory, handle
        self.weights = np.zeros(10**6)
        with pathlib.Path("loads").open("a") as file:
            print(file=file)

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        arms = atoms.positions[:, None] - atoms.positions
        lengths = atoms.get_all_distances() + np.eye(len(atoms))
        memory = self.own if self.memory is None else self.memory()
        bonded = memory.setdefault(atoms.numbers.tobytes(), (lengths < 1.6) & (lengths != 1))
        stretch = (lengths - 1.2) * bonded
        forces = -((stretch / lengths)[..., None] * arms).sum(axis=1)
        self.results = {"energy": (stretch**2).sum() / 4, "forces": forces}

def forgetful():
    return Springs(dict)

def in_itself():
    return Springs()

def behind_a_handle():
    return Springs(handle=threading.Lock())

def in_a_closure():
    kept = {}
    return Springs(lambda: kept)

def in_its_module(kept={}):
    return Springs(lambda: kept)
"""
ISOMERS = ("CC(C)O isopropanol", "CCCO propanol")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "springs.py").write_text(PLUGINS)
    (tmp_path / "isomers.smi").write_text("\n".join(ISOMERS))
    return tmp_path


def relaxed(factory):
    options = {"oracle": "none", "workers": 1, "steps": 5}
    return results(*api.run(f"springs:{factory}", "isomers.smi", out=factory, **options))


@functools.cache
def relaxed_alone():
    """The results of a calculator that remembers nothing, computed once for all the tests."""
    return relaxed("forgetful")


@pytest.mark.parametrize(
    ("factory", "remedy"),
    [
        ("in_itself", "new copy"),
        ("behind_a_handle", "from its factory"),
        ("in_a_closure", "from its factory"),
        ("in_its_module", "new process"),
    ],
)
def test_an_isomer_is_relaxed_as_if_alone_and_the_doctor_tells(factory, remedy):
    assert relaxed(factory) == relaxed_alone()
    (check,) = (row for row in api.doctor(f"springs:{factory}") if row[0] == "memory")
    assert check[1] == "differs" and remedy in check[2]


@pytest.mark.parametrize("factory", ["forgetful", "in_itself"])
def test_weights_are_loaded_once(folder, factory):
    assert len(relaxed(factory)) == 2
    assert (folder / "loads").read_text() == "\n"


def test_accuracy_is_of_each_conformer_alone(folder):
    data = write_set(folder / "isomers.db", ("CC(C)O", "CCCO") * 2)
    with ase.db.connect(data) as rows:
        for row in list(rows.select()):
            rows.update(row.id, data={"forces": np.zeros((row.natoms, 3))})
    errors = [
        api.accuracy(f"springs:{name}", data, workers=1) for name in ("in_itself", "forgetful")
    ]
    assert errors[0]["forces_mae"] == errors[1]["forces_mae"] > 0


KEEPS_CHARGE = """
import optbench
FIRST = []

class KeepsCharge(optbench.Engine):
    def compute(self, geometries, *, forces=True):
        FIRST.append(geometries[0].charge)
        centred = [each.positions - each.positions.mean(axis=0) for each in geometries]
        return [optbench.Result((each**2).sum() + FIRST[0] * (each**2).sum() / 2,
                                -(2 + FIRST[0]) * each) for each in centred]
"""


def test_a_process_that_keeps_its_first_charge_is_renewed(tmp_path):
    (file := tmp_path / "charge.py").write_text(KEEPS_CHARGE)
    calc, keywords = f"{file}:KeepsCharge", {"oracle": "none", "steps": 0, "workers": 1}
    (run,) = api.run(calc, ["O", "[OH-]"], out=tmp_path, **keywords)
    for outcome, factor in zip(run.outcomes, (1, 0.5), strict=True):
        spread = outcome.conformer.start.positions - outcome.conformer.start.positions.mean(axis=0)
        assert outcome.relaxation.energy == pytest.approx(factor * (spread**2).sum())
