"""Models that are given as Python objects: never a stale result, and no trace left behind."""

import os
import random
import re
import threading
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from ase.build import molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator

import optbench
from optbench.notices import codes_of, kinds
from tests.support import ROOT

WATER, AMMONIA = molecule("H2O"), molecule("NH3")
GLOBAL = {}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def told(monkeypatch):
    """The codes of the notices that the preflight tells."""
    codes = []
    monkeypatch.setattr(
        "optbench.runs.live_preflight.tell", lambda *n: codes.extend(e.code for e in n)
    )
    return codes


def relax(model, data=(WATER,), **keywords):
    (run,) = optbench.run(model, list(data), **{"oracle": "none", "fmax": 1e-7} | keywords)
    return run


def bond(run, index=0):
    positions = run.outcomes[index].relaxation.positions
    return float(np.linalg.norm(positions[0] - positions[1]))


class Springs(torch.nn.Module):
    """Every pair of atoms wants a length that depends on the molecule's first element."""

    def __init__(self):
        super().__init__()
        self.lengths = torch.nn.Parameter(torch.ones(10, dtype=torch.float64))
        self.dropout, self.frozen = torch.nn.Dropout(0.5), torch.nn.Dropout(0.5).eval()

    def forward(self, numbers, positions):
        return self.dropout(5 * (torch.pdist(positions) - self.lengths[numbers[0]]) ** 2).sum()


class Wrapped(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, network=None):
        super().__init__()
        self.network = network

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        positions = torch.tensor(atoms.positions, requires_grad=True)
        energy = (self.network or GLOBAL["network"])(atoms.numbers, positions)
        energy.backward()
        self.results = {"energy": energy.item(), "forces": -positions.grad.numpy()}


class Batched(optbench.Engine):
    batch_atoms = 100

    def __init__(self, sizes):
        self.note_size = lambda size: sizes.append(size)

    def compute(self, geometries, *, forces=True):
        self.note_size(len(geometries))
        centred = [each.positions - each.positions.mean(axis=0) for each in geometries]
        return [optbench.Result((each**2).sum(), -2 * each, ("a note",)) for each in centred]


class Remembering(Calculator):
    """Its springs keep the lengths of the first geometry with these elements, through `reset`."""

    implemented_properties = ("energy", "forces")

    def __init__(self, memory=None):
        super().__init__()
        self.memory = memory or (lambda own: vars(own).setdefault("lengths", {}))

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        positions = torch.tensor(atoms.positions, requires_grad=True)
        now = torch.pdist(positions)
        lengths = self.memory(self).setdefault(str(atoms.symbols), 0.9 * now.detach())
        (energy := ((now - lengths) ** 2).sum()).backward()
        self.results = {"energy": energy.item(), "forces": -positions.grad.numpy()}


@pytest.mark.quick
def test_a_tiny_change_to_one_late_element_under_the_same_name_is_a_new_run():
    calculator = Wrapped(network := Springs())
    first = relax(calculator, [WATER, AMMONIA], name="mine")
    with torch.no_grad():
        network.lengths[7] += 1e-6
    second = relax(calculator, [WATER, AMMONIA], name="mine")
    assert bond(second, 1) - bond(first, 1) == pytest.approx(1e-6, abs=1e-7)
    assert [run.id for run in optbench.load_runs()] == [first.id, second.id]
    assert first.calculator.name == "mine" and first.created < second.created
    assert first.versions["device"] == "cpu"


def test_a_result_that_an_inner_calculator_cached_is_not_reused_and_is_put_back():
    inner, atoms = Wrapped(network := Springs().eval()), WATER.copy()
    atoms.calc = SumCalculator([inner])
    atoms.get_forces()
    cached = inner.results
    network.lengths.data += 0.5
    run = relax(atoms.calc, [atoms], steps=0)
    assert run.outcomes[0].conformer.energy is None  # the model's own result is no label
    assert run.outcomes[0].relaxation.energy == Wrapped(network).get_potential_energy(WATER)
    assert inner.results is cached and inner.atoms == WATER


@pytest.mark.parametrize("how", ["held", "global", "factory", "proxy"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_is_scored_in_evaluation_mode_and_training_goes_on_as_before(how, mode, monkeypatch):
    network, folder = Springs(), Path.cwd()
    network.lengths.grad = gradient = torch.ones(10, dtype=torch.float64)
    threads = torch.get_num_threads()

    def factory():
        random.random(), np.random.rand(), torch.rand(1)
        os.chdir(folder.parent)
        torch.set_num_threads(threads + 1)
        torch.set_default_dtype(torch.float64)
        return Wrapped(network.requires_grad_(False))

    if how == "global":
        monkeypatch.setitem(GLOBAL, "network", network)
    proxy = Wrapped(lambda *given, weak=weakref.proxy(network): weak(*given))  # noqa: B008
    model = {"held": Wrapped(network), "global": Wrapped(), "factory": factory, "proxy": proxy}[how]

    def random_state():
        numpy_state = np.random.get_state()
        return random.getstate(), *numpy_state[1], numpy_state[2], torch.get_rng_state().tolist()

    before = random_state()
    with mode():
        run = relax(model)
        assert not torch.is_grad_enabled()
    assert run.force_problem is None and bond(run) == pytest.approx(1.0, abs=1e-6)
    assert (network.training, network.dropout.training, network.frozen.training) == (1, 1, 0)
    assert network.lengths.requires_grad and network.lengths.grad is gradient
    assert gradient.tolist() == [1] * 10 and random_state() == before
    assert (Path.cwd(), torch.get_num_threads()) == (folder, threads)
    assert torch.get_default_dtype() == torch.float32


def test_an_interrupted_run_restores_the_model_and_is_not_said_to_resume():
    network = Springs()

    def interrupt(module, arguments):
        if arguments[0][0] == 8 and Path("runs/optbench.log").exists():  # after the preflight
            raise KeyboardInterrupt

    network.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        relax(Wrapped(network))
    assert network.training
    assert kinds()["incomplete"].remedy["live"] in optbench.to_dataframe("runs").warnings[0]


def test_a_calculator_that_allows_no_copy_still_works_for_its_owner():
    atoms, fresh = AMMONIA.copy(), AMMONIA.copy()
    atoms.calc, fresh.calc = EMT(), EMT()
    atoms.calc.handle = (each for each in ())
    atoms.get_forces()
    assert bond(relax(atoms.calc, steps=5)) == bond(relax(EMT, steps=5))
    for each in (atoms, fresh):
        each.rattle(0.01)
    assert atoms.get_forces() == pytest.approx(fresh.get_forces())


def test_a_factory_in_the_main_module_may_be_named(monkeypatch):
    monkeypatch.setattr("__main__.make", lambda: Wrapped(Springs()), raising=False)
    assert bond(relax("__main__:make")) == pytest.approx(1.0, abs=1e-6)


def test_numpys_numbers_are_stored_as_numbers():
    relax(EMT(), steps=np.int64(2), optimizer_options={"memory": np.int64(5)})
    (stored,) = optbench.load_runs()
    assert (stored.protocol.steps, stored.protocol.options) == (2, {"memory": 5})


def test_an_engine_gets_batches_and_its_notes_are_kept():
    run = relax(Batched(sizes := []), [WATER, AMMONIA], steps=2)
    assert max(sizes) == 2 and run.complete
    assert "a note" in optbench.report(run)


def test_a_calculator_that_remembers_is_renewed_or_warned_of(told):
    wide = WATER.copy()
    wide.positions[1] *= 1.1
    expected = [0.9 * atoms.get_distance(0, 1) for atoms in (WATER, wide)]
    for model, codes in ((Remembering, []), (Remembering(), ["live-remembers"])):
        run = relax(model, [wide, WATER])
        assert [bond(run, 1), bond(run, 0)] == pytest.approx(expected, abs=1e-6)
        assert told == codes and run.force_problem is None
    shared = {}
    assert relax(lambda: Remembering(lambda _: shared), [wide]).force_problem


class KeepsElements(Calculator):
    """It reads the elements only when the number of atoms changes."""

    implemented_properties = ("energy", "forces")
    numbers = ()

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        if len(self.numbers) != len(atoms):
            self.numbers = atoms.numbers.copy()
        arms = atoms.positions[:, None] - atoms.positions
        lengths, radii = atoms.get_all_distances(), 0.5 + self.numbers / 50
        stretch = (lengths - radii - radii[:, None]) * (lengths > 0)
        forces = -((stretch / (lengths + np.eye(len(atoms))))[..., None] * arms).sum(axis=1)
        self.results = {"energy": (stretch**2).sum() / 4, "forces": forces}


def test_a_calculator_that_keeps_its_elements_is_right_or_has_a_stored_warning():
    halides = [molecule("HF"), molecule("HCl")]
    fresh, used, locked = KeepsElements(), KeepsElements(), KeepsElements()
    used.get_forces(halides[0])
    locked.lock = threading.Lock()
    for model in (KeepsElements, fresh, lambda: fresh):
        run = relax(model, halides)
        assert [bond(run, 0), bond(run, 1)] == pytest.approx([1.2, 1.36], abs=1e-5)
        assert run.force_problem is None
    for model in (used, lambda: used, locked, lambda: locked):
        assert relax(model, halides, steps=0).force_problem
    assert ("memory", "differs") in [row[:2] for row in optbench.doctor(locked)]


@pytest.mark.parametrize("fault", ["leak", "reversed", "energy", None])
@pytest.mark.parametrize("data", [[WATER], [WATER, molecule("SH2")]])
def test_answers_that_change_in_a_batch_get_a_stored_warning_and_rounding_none(fault, data):
    class Faulty(Batched):
        def compute(self, geometries, *, forces=True):
            more = len(geometries) - 1
            shift = -5e4 + more * (0.5 if fault == "energy" else 0.008)  # two float32 steps
            scale = 1 + more * (0.1 if fault == "leak" else 1e-5)
            found = super().compute(geometries)[:: -1 if fault == "reversed" else 1]
            return [optbench.Result(each.energy + shift, each.forces * scale) for each in found]

    assert bool(relax(Faulty([]), data, steps=0).force_problem) == bool(fault)
    assert relax(Faulty([]), data, steps=0, batch_atoms=1).force_problem is None


def test_a_baseline_is_found_by_its_label_or_path_and_check_lists_a_dropped_option():
    def make(weights=None):
        return EMT()

    options = {"weights": ["a/best.txt", "b/best.txt"]}
    runs = optbench.run(
        make, [WATER], calc_options=options, steps=0, level="gfn2-xtb", oracle="xtb", workers=1
    )
    for choice in (
        {"calc": runs[0].calculator.short_hash},
        {"calc_options": {"weights": "./a/best.txt"}},
    ):
        assert optbench.baseline(runs, output="b.json", **choice).id == runs[0].id
    assert "options-dropped" in codes_of(optbench.check("b.json", make, workers=1).warnings)


def test_a_factory_gets_its_options_and_device_and_an_instance_says_what_it_cannot_use(told):
    def make(device, length):
        assert device == "cpu"
        (network := Springs()).lengths.data *= length
        return Wrapped(network)

    keywords = {"oracle": "none", "device": "cpu", "calc_options": {"length": [1.1, 1.2]}}
    runs = optbench.run(make, [WATER], **keywords)
    assert [run.calculator.name for run in runs] == ["make length=1.1", "make length=1.2"]
    assert list(map(bond, runs)) == pytest.approx([1.1, 1.2], abs=1e-3) and not told
    relax(EMT(), steps=0, device="cuda", timeout=1)
    assert told == ["live-keyword"] * 2


def test_check_and_doctor_take_a_live_model():
    calculator = Wrapped(network := Springs())
    assert {state for _, state, _ in optbench.doctor(calculator)} == {"ok"}
    run = relax(calculator, level="gfn2-xtb", oracle="xtb", workers=1)
    optbench.baseline(run, output="baseline.json")
    with pytest.raises(optbench.InputError, match="Give the calculator"):
        optbench.check("baseline.json")
    assert optbench.check("baseline.json", calculator, name="same", workers=1)
    network.lengths.data *= 0.8
    assert optbench.check("baseline.json", calculator, workers=1).status == "failed"


@pytest.mark.parametrize(
    ("calc", "keywords", "message"),
    [
        (3, {}, "type int"),
        ([EMT(), None], {}, "NoneType"),
        (Springs(), {}, "wrapped in a calculator"),
        (WATER, {}, "atoms.calc"),
        (Springs, {}, "must return an ASE calculator"),
        (lambda needed: None, {}, "raised TypeError"),
        (EMT(), {"name": 3}, "`name` must be text"),
        ([EMT(), EMT()], {"name": "one"}, "as many names"),
        (EMT(), {"calc_options": {"a": 1}}, "already made"),
        (EMT(), {"shard": "1/2"}, "Drop `shard`"),
        (EMT(), {"optimizer": EMT}, "`optimizer`"),
        (EMT(), {"steps": True}, "`steps`"),
        (EMT(), {"out": None}, "`out`"),
        (EMT(), {"steps": "5"}, "`steps`"),
        (EMT(), {"limit": 2.5}, "`limit`"),
        (EMT(), {"score_at": 3}, "`score_at`"),
        (EMT(), {"level": 3}, "`level`"),
        ({"mine": EMT()}, {}, "type dict"),
    ],
)
def test_a_wrong_argument_is_an_input_error(calc, keywords, message):
    with pytest.raises(optbench.InputError, match=message):
        optbench.run(calc, [WATER], oracle="none", **keywords)


def test_the_guides_training_loop_learns_and_plots():
    page = (ROOT / "docs/guide/training.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {"__name__": "__main__"})
    table = names["table"]
    assert list(table.calculator) == ["epoch 1", "epoch 2", "epoch 3"] and table.complete.all()
    assert table.pct_div.iloc[-1] == 0 and names["network"].training
    assert table.energy_drop_kcal.iloc[-1] > table.energy_drop_kcal.iloc[0]
    assert Path("curve.png").stat().st_size > 5000
