"""Forces where the principal axes, which orient the grid, are ill defined."""

from dataclasses import replace

import numpy as np
import pytest

import optbench
from optbench.build.journal import open_journal
from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Result
from optbench.engines.registry import create, oracle_spec
from optbench.geomopt.evaluations import START, Evaluation, Recipe, Termination
from optbench.geomopt.relaxation import ReferenceRelaxation
from optbench.levels import DEFAULT_LEVEL
from optbench.runs.cache import OracleCache
from optbench.store import catalog
from optbench.units import HARTREE
from tests.support import embed

ORACLE = oracle_spec("pyscf", DEFAULT_LEVEL)
TOP, ASYMMETRIC = embed("C"), embed("CCO")
# Chloromethane's positions in Å, and its forces in Hartree/Å by PySCF's own (150, 974) grid.
CHLOROMETHANE = np.array(
    [
        [-0.1178, -0.0002, -0.0065, -0.03985, 0.00552, -0.00219],
        [1.6528, -0.0321, -0.0130, 0.00280, -0.00411, -0.00218],
        [-0.5156, -0.4761, 0.9093, 0.01108, 0.00349, -0.00501],
        [-0.5573, -0.5513, -0.8753, 0.01897, 0.01493, 0.01365],
        [-0.4621, 1.0597, -0.0145, 0.00700, -0.01983, -0.00426],
    ]
)


def forces(geometry, **settings):
    return create(EngineSpec("pyscf", "pyscf", settings)).compute([geometry])[0].forces / HARTREE


def test_chloromethane_has_the_forces_of_a_fine_grid():
    positions, expected = np.hsplit(CHLOROMETHANE, 2)
    found = forces(Geometry(np.array([6, 17, 1, 1, 1]), positions))
    assert found == pytest.approx(expected, abs=2e-4)  # the axes' own response makes it 1.2e-3
    assert np.cross(positions, found).sum(axis=0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("geometry", "settings"),
    [
        (embed("N"), {"tuned": False}),
        (Geometry(np.array([1, 6, 7]), np.outer([-1.1, 0, 1.2], [0, 0, 1])), {}),
    ],
)
def test_the_stock_scf_and_a_linear_molecule_have_them_too(geometry, settings):
    fine = forces(geometry, grid=[150, 974])
    assert forces(geometry, **settings) == pytest.approx(fine, abs=2e-4)


def test_methane_converges_in_a_few_steps_and_replays_no_outdated_call():
    wrong = Evaluation(0, START, TOP.positions, 0.0, np.zeros((5, 3)))
    *calls, end = filter(None, ReferenceRelaxation(TOP, Recipe(ORACLE), create, [wrong]))
    assert calls[0].index == 0 and end.passes == 1 and end.calls <= 6
    assert list(filter(None, ReferenceRelaxation(TOP, Recipe(ORACLE), create, calls))) == [end]


@pytest.mark.quick
@pytest.mark.parametrize(("geometry", "kept"), [(TOP, False), (ASYMMETRIC, True)])
def test_earlier_releases_forces_are_kept_except_on_a_top(geometry, kept, tmp_path):
    zeros, cache = np.zeros_like(geometry.positions), OracleCache(ORACLE)
    cache._write(cache._key(geometry), {"energy": 1.0, "forces": zeros.tolist()})
    assert cache.get(geometry).energy == 1.0 and bool(cache.get(geometry, forces=True)) == kept
    cache.put(geometry, Result(1.0, zeros))
    assert cache.get(geometry, forces=True)

    call = Evaluation.of(0, START, geometry.positions, Result(1.0, zeros))
    for stored, is_resumed in ((replace(call, force_revision=1), kept), (call, True)):
        with open_journal(tmp_path / "set.db", Recipe(ORACLE)) as journal:
            journal.put_call(journal.key(geometry), stored)
            journal.put_termination(journal.key(geometry), Termination(1))
            journal.commit()
        with open_journal(tmp_path / "set.db", Recipe(ORACLE)) as journal:
            assert bool(journal.termination(journal.key(geometry))) == is_resumed


def test_an_earlier_releases_dft_relaxation_of_a_top_is_not_resumed(tmp_path, monkeypatch, capsys):
    (tmp_path / "top.smi").write_text("C methane\n")

    def run():
        options = {"out": tmp_path, "oracle": "none", "steps": 1, "workers": 1}
        return optbench.run("pyscf", tmp_path / "top.smi", **options)[0].id

    with monkeypatch.context() as earlier:
        earlier.setattr(catalog, "FORCE_REVISION", 1)
        old = run()
    assert old != run() == run()
    assert capsys.readouterr().err.count("forces on near-symmetric tops") == 1
