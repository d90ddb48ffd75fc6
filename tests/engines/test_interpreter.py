"""Plug-ins under a card's `python`, in a real second environment that lacks optbench.

OPTBENCH_TEST_PYTHON names its interpreter, such as a Python 3.9 with NumPy and ASE. Without it,
the tests make a virtual environment that holds those two, and SciPy for ASE.
"""

import ast
import importlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import venv
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from ase.calculators.emt import EMT

import optbench as api
from optbench import cards
from optbench.chem.atoms import to_atoms
from optbench.engines import cuda, environments, interpreter, registry
from optbench.engines.base import Failure, Hardware, PluginFailure
from optbench.engines.options import with_options
from optbench.engines.specs import fingerprint, resolve
from optbench.errors import InputError, MachineError
from optbench.notices import notice
from optbench.report.listing import print_listing
from optbench.workers.agreement import trial_results
from optbench.workers.pool import Pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from tests.support import ROOT, embed

ETHANE, AMMONIA, WATER = map(embed, ("CC", "N", "O"))
SITE = f"lib/python3.{sys.version_info.minor}/site-packages"


def make_environment(folder, modules=("numpy", "scipy", "ase")):
    venv.create(folder, symlinks=True)
    for module in modules:
        source = Path(importlib.import_module(module).__file__).parent
        for each in (source, *source.parent.glob(f"{module}[-.]*")):
            (folder / SITE / each.name).symlink_to(each)
    return folder / "bin/python"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    found = os.environ.get("OPTBENCH_TEST_PYTHON") or make_environment(tmp_path_factory.mktemp("e"))
    code = "import importlib.util as u; assert not any(map(u.find_spec, ['optbench', 'rdkit']))"
    subprocess.run([found, "-c", code], cwd=Path(found).parent, check=True)
    return Path(found)


@pytest.fixture
def card(tmp_path, python):
    """Write a card beside the plug-ins, with a relative path to the second environment."""
    shutil.copy(Path(__file__).with_name("hosted_plugins.py"), tmp_path / "mine.py")
    (tmp_path / "scale.txt").write_text("1")

    def write(factory="Noisy", python=python, **settings):
        lines = [f'python = "{os.path.relpath(python, tmp_path)}"'] if python else []
        lines += [f'factory = "mine.py:{factory}"', "[settings]"]
        lines += [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
        (tmp_path / "mine.toml").write_text("\n".join(lines))
        return str(tmp_path / "mine.toml")

    return write


def relax(card, smiles="CC", **options):
    data = Path(card).with_name("in.smi")
    data.write_text("\n".join(smiles.split()))
    options = {"device": "cpu", "oracle": "none", "steps": 3, "workers": 1, **options}
    (run,) = api.run(card, data, out=data.with_name("runs"), **options)
    return run


def processes(diary):
    return [json.loads(line)[0] for line in diary.read_text().splitlines()]


def emt(geometry):
    atoms = to_atoms(geometry)
    atoms.calc = EMT()
    return atoms.get_potential_energy(), atoms.get_forces()


def test_a_noisy_plugin_gives_its_own_numbers_and_gets_the_bond_orders(card, tmp_path):
    engine = registry.create(resolve(card(diary=str(tmp_path / "diary"), on_nitrogen="raise")))
    acetate = embed("CC(=O)[O-]")
    answer, raised = engine.compute([acetate, AMMONIA])
    assert answer.energy == pytest.approx(emt(acetate)[0], abs=1e-9)
    assert answer.forces == pytest.approx(emt(acetate)[1], abs=1e-9)
    assert isinstance(raised, PluginFailure) and "KeyError" in raised.log
    process, info = json.loads((tmp_path / "diary").read_text().splitlines()[0])
    assert info == {"charge": -1, "spin": 1, "mult": 1, "mapped_smiles": acetate.mapped_smiles}
    del engine
    assert not psutil.pid_exists(process)


def test_a_batch_crosses_whole_and_is_halved_if_it_raises(card):
    engine = registry.create(resolve(card("Springs")))
    assert (engine.batch_atoms, engine.energy_zero) == (100, "total")
    first, refused, _ = engine.compute([ETHANE, AMMONIA, ETHANE])
    assert first.notes == ("3 at once",) and refused == Failure("nitrogen")
    assert np.array_equal(first.forces, -ETHANE.positions.astype(np.float32))
    first, raised = engine.compute([ETHANE, WATER])
    assert first.notes == ("1 at once",) and isinstance(raised, PluginFailure)


def test_the_call_after_a_crash_or_an_interruption_gets_its_own_answer(card, monkeypatch):
    def interrupted(connection):
        raise KeyboardInterrupt

    engine = registry.create(resolve(card(on_nitrogen="crash")))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("multiprocessing.connection.Connection.recv", interrupted)
        engine.compute([ETHANE])
    with pytest.raises(MachineError, match="signal 11"):
        engine.compute([AMMONIA])
    assert engine.compute([WATER])[0].energy == pytest.approx(emt(WATER)[0], abs=1e-9)


def test_a_hang_leaves_one_conformer_unscored_and_no_process(card, tmp_path, monkeypatch):
    monkeypatch.setattr("optbench.runs.preflight._MOST_MOLECULES", 1)
    monkeypatch.setattr("optbench.runs.preflight._features", lambda start: set())
    monkeypatch.setattr("optbench.runs.preflight._element_pairs", lambda start: set())
    hanging = card(on_nitrogen="hang", diary=str(tmp_path / "diary"))
    run = relax(hanging, "C CN", timeout=1)
    assert not run.complete
    assert [each.relaxation is None for each in run.outcomes] == [False, True]
    for process in processes(tmp_path / "diary"):
        assert not psutil.pid_exists(process) or psutil.Process(process).status() == "zombie"


def test_a_worker_that_starts_afresh_leaves_no_interpreter_behind(card, tmp_path):
    spec = replace(resolve(card(diary=str(tmp_path / "diary"))), renewal="process")
    with Pool(Resources(workers=1)) as pool:
        for _ in range(2):
            call(pool, Job(trial_results, (spec, WATER), 60))
        first, *_, last = processes(tmp_path / "diary")
        assert first != last and not psutil.pid_exists(first)


def test_a_run_resumes_until_a_file_that_the_plugin_reads_changes(card, python, tmp_path, capsys):
    first = relax(card())
    release = subprocess.check_output([python, "-V"], text=True).split()[1]
    assert first.complete and first.versions["python in its environment"] == release
    assert relax(card()).id == first.id
    (tmp_path / "scale.txt").write_text("1.0000001")  # too little to show in the forces
    capsys.readouterr()
    assert relax(card()).id != first.id
    assert "scale.txt" in capsys.readouterr().err


def test_doctor_checks_the_forces(card):
    assert {state for _, state, _ in api.doctor(card())} == {"ok"}


def test_the_gpu_is_given_to_the_interpreter_and_checked_against_the_cpu(card, monkeypatch):
    """The driver is the stand-in of tests/workers. An unused GPU would go unchecked."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests/workers/fake_gpus"))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(cuda, "_driver", object)
    with pytest.raises(InputError, match="cannot be trusted on cuda:0"):
        relax(card("Springs", on_gpu=1.5), device="cuda")


def test_the_interpreters_use_of_the_gpu_is_seen(card, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests/workers/fake_gpus"))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    spec = resolve(card("Springs"))
    engine = registry.create(spec, Hardware("cuda"))
    assert engine.batch_atoms and interpreter.gpu_state(spec)[:2] == (True, 4)


def test_a_wrong_interpreter_is_one_message(card, python, tmp_path):
    (tmp_path / "text").write_text("not a program")
    for wrong, words in [
        (tmp_path / "absent", "no interpreter"),
        (python.parents[1], "is a folder"),
        (tmp_path / "text", "cannot be run"),
        (shutil.which("false"), "exited at once"),
        (make_environment(tmp_path / "bare", ["numpy"]), "No module named 'ase'"),
    ]:
        with pytest.raises(InputError, match=words):
            registry.create(resolve(card(python=wrong)))
    with pytest.raises(InputError, match="unexpected keyword argument 'colour'"):
        registry.create(resolve(card(colour="red")))
    (tmp_path / "xtb.toml").write_text(f'engine = "xtb"\npython = "{python}"')
    with pytest.raises(InputError, match="goes with a `factory`"):
        resolve(str(tmp_path / "xtb.toml"))


def test_the_interpreter_imports_only_what_python_3_9_can_read(python, card, tmp_path):
    """That includes the factories of the named calculators."""
    factories = [
        each.get("factory", str, "") for each in cards.bundled_cards("calculators").values()
    ]
    modules = {text.partition(":")[0] for text in factories if text.startswith("optbench.")}
    with (tmp_path / "mine.py").open("a") as file:
        print(f"import {', '.join(modules)}", file=file)
        print("found = [m.__file__ for n, m in sys.modules.items() if 'optbench.' in n]", file=file)
        print("Path(__file__).with_name('found').write_text(json.dumps(found))", file=file)
    registry.create(resolve(card("Springs")))
    paths = json.loads((tmp_path / "found").read_text())
    assert len(paths) > len(modules) > 1
    for path in paths:
        ast.parse(Path(path).read_text("utf-8"), path, feature_version=(3, 9))


@pytest.fixture
def named(tmp_path, monkeypatch):
    """Add a named calculator, whose package `absent` is not installed."""
    path = tmp_path / "named.toml"
    path.write_text('factory = "absent:EMT"\nrequires = { absent = "absent>=2" }')
    monkeypatch.setitem(cards.bundled_cards("calculators"), "named", cards.read_card(path))
    return lambda: next(row[1:] for row in api.list()["calc"] if row[0] == "named")


def test_a_named_calculator_is_found_in_the_environment_that_list_describes(named, capsys):
    state, detail = named()
    commands = detail.splitlines()[1]
    print_listing(("", "", ""), [("named", state, detail)])
    assert state == "missing" and commands in capsys.readouterr().out.splitlines()
    create, install = map(shlex.split, commands.split(" && "))
    python = make_environment(Path(create[-1]))
    assert create[:-1] == [sys.executable, "-m", "venv"]
    assert install == [str(python), "-m", "pip", "install", "absent>=2", "ase"]
    with pytest.raises(InputError, match="environment is incomplete"):
        resolve("named")
    (python.parents[1] / SITE / "absent.py").write_text("from ase.calculators.emt import EMT")
    assert named()[0] == "ready"
    (answer,) = registry.create(resolve("named")).compute([WATER])
    assert answer.energy == pytest.approx(emt(WATER)[0], abs=1e-9)


def test_a_version_that_a_package_rules_out_is_a_conflict(named, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "absent.py").touch()
    about = tmp_path / "absent-2.dist-info/METADATA"
    about.parent.mkdir()
    about.write_text("Name: absent\nVersion: 2\nRequires-Dist: numpy<1; extra == 'old'\n")
    importlib.invalidate_caches()
    assert named()[0] == "ready"
    about.write_text("Name: absent\nVersion: 2\nRequires-Dist: numpy<1\n")
    state, detail = named()
    assert state == "conflict" and np.__version__ in detail and "-m venv" in detail
    assert environments.missing_packages(cards.named_card("calculators", "named")) is None


def test_a_path_in_the_settings_is_found_beside_the_card(card, tmp_path, monkeypatch, capsys):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    path = card(python=None, weights="scale.txt")
    monkeypatch.chdir(tmp_path)
    at_home = resolve(path)
    hashed = fingerprint(at_home)
    monkeypatch.chdir(elsewhere)
    away = resolve(path)
    assert at_home.settings == away.settings == {"weights": str(tmp_path / "scale.txt")}
    assert fingerprint(away) == hashed
    (elsewhere / "scale.txt").write_text("1")
    nearer = {"weights": str(elsewhere / "scale.txt")}  # even if the plug-in changes directory
    assert with_options(at_home, {"weights": "scale.txt"}).settings == nearer
    assert resolve(path).settings == nearer and not capsys.readouterr().err
    (elsewhere / "scale.txt").write_text("2")
    assert resolve(path).settings == nearer
    files = {"here": elsewhere / "scale.txt", "beside": tmp_path / "scale.txt"}
    assert notice("setting-two-files", card=path, key="weights", **files) in capsys.readouterr().err


def test_other_text_in_the_settings_is_left_alone(card, tmp_path, capsys):
    (tmp_path / "medium").mkdir()
    words = {"model": "medium", "none": "", "up": "..", "long": "x" * 5000, "null": "\0", "n": 1}
    path = card(python=None, members=["./medium", "scale.txt", "absent.txt"], **words)
    members = [str(tmp_path / "medium"), str(tmp_path / "scale.txt"), "absent.txt"]
    assert resolve(path).settings == {"members": members, **words}
    said = notice("setting-bare-name", case="folder", card=path, key="model", value="medium")
    assert capsys.readouterr().err.splitlines() == [said]
