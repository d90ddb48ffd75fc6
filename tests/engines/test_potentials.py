"""The potentials that have cards, against their own packages."""

import json
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from ase import Atoms

import optbench as api
from optbench.cards import bundled_cards
from optbench.engines.base import Failure
from optbench.engines.registry import create, resolve
from optbench.engines.specs import missing_packages
from tests.support import embed, lacking, optbench

ACETATE = embed("CC(=O)[O-]")


def installed(name):
    if advice := missing_packages(bundled_cards("calculators")[name]):
        lacking(advice)
    return name


def gfnff(atoms):
    from gfnff.ase_calculator import GFNFF

    return GFNFF(charge=-1).get_potential_energy(atoms)


def so3lr(atoms):
    from so3krates_torch.calculator.so3 import SO3LRCalculator

    atoms.info["charge"] = -1
    return SO3LRCalculator(r_max_lr=1000, default_dtype="float64").get_potential_energy(atoms)


def aimnet2(atoms):
    import torch

    folder = find_spec("Auto3D").submodule_search_locations[0]
    model = torch.jit.load(f"{folder}/models/aimnet2_wb97m-d3_0.jpt")
    positions, numbers = torch.tensor(atoms.positions).float(), torch.tensor(atoms.numbers)
    given = {"coord": positions[None], "numbers": numbers[None], "charge": -torch.ones(1)}
    atomic_energies = model.outputs.atomic_shift.shifts.weight.detach()
    total = atomic_energies[numbers].double().sum().item()
    atomic_energies.zero_()
    return total + model(given)["energy"].item()


@pytest.fixture
def float32():
    """SO3LR sets PyTorch's default type for the whole process."""
    import torch

    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("own", [gfnff, so3lr, aimnet2])
def test_an_ion_gets_its_packages_own_energy(own, float32):
    engine = create(resolve(installed(own.__name__)))
    step = 5e-3 * np.sin(ACETATE.positions)
    moved = [ACETATE.moved_to(ACETATE.positions + s) for s in (0, step, -step)]
    here, up, down, radical = engine.compute([*moved, embed("[CH3]")])
    assert here.energy == pytest.approx(own(Atoms(ACETATE.numbers, ACETATE.positions)), abs=1e-4)
    assert np.vdot(here.forces, step) == pytest.approx((down.energy - up.energy) / 2, abs=1e-4)
    assert isinstance(radical, Failure) and "closed shells only" in radical.reason


@pytest.mark.filterwarnings("ignore")
def test_aimnet2_has_a_smooth_energy_with_bromine():
    start, steps = embed("BrCCBr"), np.linspace(-0.01, 0.01, 11)
    line = [start.moved_to(start.positions + s * np.sin(7 * start.positions)) for s in steps]
    energies = [answer.energy for answer in create(resolve(installed("aimnet2"))).compute(line)]
    noise = energies - np.polynomial.Polynomial.fit(steps, energies, 4)(steps)
    assert np.ptp(noise) < 5e-5  # eV; float32 resolves bromine's atomic energy to 8e-3


@pytest.mark.filterwarnings("ignore")
def test_aimnet2_gives_a_padded_batch_what_it_gives_each_alone():
    engine = create(resolve(installed("aimnet2")))
    geometries = [embed("CCO"), ACETATE, embed("O"), embed("C[NH3+]")]
    for geometry, batched in zip(geometries, engine.compute(geometries), strict=True):
        (alone,) = engine.compute([geometry])
        assert batched.energy == pytest.approx(alone.energy, abs=2e-5) and engine.batch_atoms
        assert batched.forces == pytest.approx(alone.forces, abs=2e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"library": "torchani"}, "`library` is"),
        ({"weights": "old.jpt"}, "must be a .pt file"),
        ({"weights": "absent.pt"}, "aimnet"),  # and never the weights of Auto3D in their place
    ],
)
def test_aimnet2_refuses_settings_that_it_cannot_follow(settings, words):
    with pytest.raises(api.InputError, match=words):
        create(replace(resolve(installed("aimnet2")), settings=settings))


@pytest.mark.filterwarnings("ignore")
def test_aimnet2_comes_from_auto3d_where_aimnet_cannot_load_it(tmp_path, monkeypatch):
    (tmp_path / "aimnet.py").write_text("raise ConnectionError('no network')")
    monkeypatch.syspath_prepend(tmp_path)
    spec = resolve(installed("aimnet2"))
    assert "Auto3D" in create(spec).versions()
    with pytest.raises(api.InputError, match="no network"):
        create(replace(spec, settings={"library": "aimnet"}))


def test_gfnff_keeps_isomers_apart(tmp_path):
    (tmp_path / "both.smi").write_text("CC(C)O two\nCCCO one\n")
    options = {"level": "gfn2-xtb", "workers": 1, "out": tmp_path}
    (run,) = api.run(installed("gfnff"), tmp_path / "both.smi", **options)
    figures = api.run_metrics(run)
    assert (figures["pct_div"], figures["n_bonds_changed"]) == (0, 0)


def test_a_missing_package_is_one_message(tmp_path):
    card = tmp_path / "mine.toml"
    card.write_text('factory = "absent:make"\nrequires = { absent = "absent-one>=2" }')
    said = optbench("run", "--calc", card, "--out", tmp_path, expect=2).stderr
    assert said == "Error: mine is not installed. Run `pip install 'absent-one>=2'`.\n"
    rows = {name: (state, text) for name, state, text in api.list()["calc"]}
    for name in ("gfnff", "so3lr", "aimnet2", "ani2x", "mace-off", "uma"):
        assert (rows[name][0] == "missing") == ("pip install" in rows[name][1])


def test_another_level_than_the_models_own_is_noted(tmp_path):
    card, data = tmp_path / "mine.toml", tmp_path / "in.smi"
    card.write_text('engine = "mmff"\nlevel = "PBE0-D3(BJ)/def2-TZVP"')
    data.write_text("O water\n")

    def notes(data, out, **more):
        api.run(card, data, out=tmp_path / out, oracle="none", limit=1, workers=1, **more)
        return " ".join(json.loads(api.report(tmp_path / out, format="json"))["notes"])

    assert "`--level own` scores at its own" in notes(data, "a")
    assert "`--level own` scores at its own" in notes("demo", "b")
    assert "trained at" not in notes("demo", "c", level="own")
    assert "trained at" not in notes(data, "d", level="own")
    card.write_text('engine = "mmff"\nlevel = "pbe0/def2-tzpv"')
    with pytest.raises(api.InputError, match=r"mine.toml: Unknown level"):
        resolve(str(card))
