import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import optbench
from optbench.engines.base import EngineSpec, Result
from optbench.records import Relaxation
from optbench.runs.cache import OracleCache
from optbench.store.facts import Facts
from optbench.store.sqlite import STORE_NAME, Store
from tests.runs.support import results
from tests.support import ROOT, embed

VERSION_1 = ROOT / "tests" / "store" / "store-v1"


@pytest.mark.quick
def test_a_version_1_store_opens_whole_and_resumes(tmp_path):
    """The folder was written by 0.1.0. Never make it anew: it stands for users' stores."""
    folder = shutil.copytree(VERSION_1, tmp_path / "runs")
    (run,) = optbench.load_runs(folder)
    assert run.complete and run.protocol.score_at == (3,)
    assert [o.score.failure for o in run.outcomes] == [
        None,
        "MMFF has no parameters for this molecule",
    ]
    assert optbench.run_metrics(run)["pct_div"] == 50
    (again,) = optbench.run("mmff", folder / "set.db", out=folder, score_at=[3], workers=1)
    assert again.id == run.id and results(again) == results(run)
    assert again.outcomes[0].relaxation.seconds == run.outcomes[0].relaxation.seconds


@settings(max_examples=300)
@given(st.floats(0, 1, exclude_max=True), st.binary(max_size=8))
def test_a_damaged_store_gives_our_error_or_the_right_results(tmp_path_factory, where, noise):
    whole = (VERSION_1 / STORE_NAME).read_bytes()
    used = np.flatnonzero(np.frombuffer(whole, np.uint8))
    at = used[int(where * len(used))]
    folder = tmp_path_factory.mktemp("damaged")
    harmed = whole[:at] + noise + whole[at + len(noise) :] if noise else whole[:at]
    (folder / STORE_NAME).write_bytes(harmed)
    try:
        (run,) = optbench.load_runs(folder)
    except optbench.InputError as error:
        assert STORE_NAME in str(error)
    else:
        assert results(run) == results(optbench.load_runs(VERSION_1)[0])
    assert (folder / STORE_NAME).read_bytes() == harmed


@given(st.text(), arrays(float, (4, 3), elements=st.floats(allow_nan=False)))
def test_any_text_and_number_comes_back_exactly(tmp_path_factory, text, positions):
    folder = tmp_path_factory.mktemp("store")
    relaxation = Relaxation(positions, 1, 2, True, 0.1, text, {1: positions})
    with Store(folder, write=True) as store:
        Facts(store, "relaxation", text, Relaxation)[text] = relaxation
        store.commit()
    with Store(folder) as store:
        found = Facts(store, "relaxation", text, Relaxation)[text]
    assert found.failure == text
    assert found.positions.tobytes() == found.snapshots[1].tobytes() == positions.tobytes()


def oracle_cache(engine="pyscf", level="wb97x-d/def2-svp"):
    return OracleCache(EngineSpec(engine, engine, {"level": level}))


def test_the_cache_tells_geometry_charge_level_and_engine_apart():
    water = embed("O")
    oracle_cache().put(water, Result(-1.5))
    assert oracle_cache().get(water).energy == -1.5
    assert oracle_cache().get(water, forces=True) is None
    assert oracle_cache().get(water.moved_to(water.positions + 1e-6)) is None
    assert oracle_cache().get(optbench.Geometry(water.numbers, water.positions, 2)) is None
    assert oracle_cache("psi4").get(water) is None
    assert oracle_cache(level="b3lyp/sto-3g").get(water) is None


def test_a_version_1_cache_entry_is_found(monkeypatch):
    monkeypatch.setenv("OPTBENCH_CACHE", str(VERSION_1 / "cache"))
    hydrogen = optbench.Geometry(np.array([1, 1]), np.array([[0, 0, 0], [0, 0, 0.75]]))
    assert oracle_cache().get(hydrogen).energy == pytest.approx(-31.9, abs=0.1)


@pytest.mark.parametrize("text", [b"", b"[]", b"{}", b"3", b"\xff\xfe", b'{"checksum": 1}'])
def test_a_damaged_cache_entry_is_a_miss(cache, text):
    oracle_cache().put(embed("O"), Result(-1.5))
    (entry,) = cache.rglob("*.json")
    entry.write_bytes(text)
    assert oracle_cache().get(embed("O")) is None
