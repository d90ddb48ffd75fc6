"""The rule and the SCF budget for geometries with changed bonds, against DFT and in whole runs."""

import json

import ase
import ase.io
import numpy as np
import pytest

import optbench as api
from optbench.chem.connectivity import bonds_changed
from optbench.chem.embedding import embed_one
from optbench.engines import registry
from optbench.engines.base import Failure, Result
from optbench.geomopt.evaluations import Evaluation
from optbench.levels import DEFAULT_LEVEL
from optbench.runs.broken_geometry import BROKEN, certain_rise, least_rise
from optbench.runs.cache import OracleCache
from optbench.tasks.strain import measure
from optbench.units import KCAL_PER_MOL
from tests.runs.changed_bonds import REACTIONS, ase_path, built, pulled
from tests.runs.support import notices_in
from tests.support import ROOT, embed, optbench


@pytest.mark.parametrize("reaction", [each for kind in REACTIONS.values() for each in kind[::2]])
def test_a_reaction_to_sound_molecules_is_never_skipped(reaction):
    start, end = map(built, reaction.split(">"))
    assert bonds_changed(start, end.positions)
    assert certain_rise(start, start.moved_to(end.positions)) is None


def test_a_bond_that_breaks_from_a_strained_start_is_not_skipped():
    whole = built("NCCS")
    broken = pulled(whole, 4)
    assert certain_rise(whole, broken).reason.startswith(BROKEN)
    assert certain_rise(whole.moved_to(0.75 * whole.positions), broken) is None


def test_dft_rises_on_what_the_rule_skips_of_a_weak_networks_path(shared):
    weights = shared / "checkpoints/golf/schnet-2k/NNP_checkpoint_actor"
    network = registry.create(registry.resolve(str(weights)))
    start = embed_one("FC(F)(F)CCl", 1)
    frames = map(start.moved_to, ase_path(network, start))
    changed = [each for each in frames if bonds_changed(start, each.positions)]
    skipped = [each for each in changed[:4] if certain_rise(start, each)]
    nearest = sorted(skipped, key=lambda each: least_rise(start, each))[:2]
    dft = registry.create(registry.oracle_spec("pyscf", DEFAULT_LEVEL))
    before, *after = (dft.compute_with_budget(each, False) for each in (start, *nearest))
    rises = [each.energy - before.energy for each in after if isinstance(each, Result)]
    assert rises and min(rises) > 50 * KCAL_PER_MOL


@pytest.fixture(scope="module")
def molecules(tmp_path_factory):
    """A set, and a card whose calculator tears one molecule, breaks one, and improves one."""
    folder = tmp_path_factory.mktemp("broken")
    methanol, chloride = built("CO"), built("Cl")
    pairs = {
        "torn": (methanol, 3 * methanol.positions),
        "stretched": (chloride, 1.7 * chloride.positions),
        "tautomer": (built("[C-]#[NH+]"), built("C#N").positions),
    }
    for name, (start, _) in pairs.items():
        atoms = ase.Atoms(start.numbers, start.positions, info={"name": name})
        ase.io.write(folder / "set.xyz", atoms, append=True)
    ends = {len(start): end.tolist() for start, end in pairs.values()}
    (folder / "ends.json").write_text(json.dumps(ends))
    (folder / "towards.toml").write_text(
        f'factory = "{ROOT}/tests/runs/towards.py:Towards"\n'
        f'[settings]\nends = "{folder}/ends.json"\n'
    )
    return folder / "towards.toml", folder / "set.xyz"


def test_a_run_skips_a_torn_molecule_and_scores_a_tautomer(molecules, tmp_path):
    card, data = molecules
    options = {"workers": 1, "strain": "estimate", "score_at": [1, 12]}
    (run,) = api.run(card, data, out=tmp_path / "first", **options)
    torn, stretched, tautomer = run.outcomes
    assert run.complete and all(each.relaxation.bonds_changed for each in run.outcomes)
    assert "DFT was skipped" in torn.score.failure and torn.strain.gradients == 0
    assert torn.step_scores[1].energy and "DFT was skipped" in torn.step_scores[12].failure
    assert stretched.score.energy > stretched.conformer.energy and stretched.strain.gradients == 0
    assert tautomer.score.energy < tautomer.conformer.energy and tautomer.strain.energy > 0
    figures = api.run_metrics(run)
    assert [figures[name] for name in ("n_diverged", "n_broken", "n_failed")] == [2, 1, 0]
    assert notices_in(tmp_path / "first")["broken-geometry"].values["ids"] == [torn.conformer.id]

    (again,) = api.run(card, data, out=tmp_path / "second", **options)
    assert all(each.score.reused for each in again.outcomes)
    assert [each.score.failure for each in again.outcomes] == [torn.score.failure, None, None]
    end = torn.conformer.start.moved_to(torn.relaxation.positions)
    assert OracleCache(registry.oracle_spec("pyscf", DEFAULT_LEVEL)).get(end) is None

    optbench("baseline", tmp_path / "first", "--output", tmp_path / "baseline.json")
    checked = optbench("check", "--baseline", "baseline.json", "--calc", card, cwd=tmp_path)
    assert "PASSED" in checked.stdout


def test_the_xtb_oracle_skips_nothing(molecules, tmp_path):
    (run,) = api.run(*molecules, out=tmp_path, level="gfn2-xtb", workers=1)
    assert api.run_metrics(run)["n_broken"] == 0


@pytest.mark.parametrize("estimate", [True, False])
def test_a_descent_from_changed_bonds_ends_at_the_first_scf_over_budget(estimate):
    start, spec = embed("C#N"), registry.oracle_spec("pyscf", DEFAULT_LEVEL)
    engine, budgeted = registry.create(spec), []
    compute = engine.compute_with_budget

    def failing_third(geometry, forces):
        budgeted.append(geometry)
        return Failure("over budget") if len(budgeted) == 3 else compute(geometry, forces)

    engine.compute_with_budget = failing_third
    start = start.moved_to(1.1 * start.positions)
    items = list(measure.measure(start, spec, lambda _: engine, (), estimate, limited=True))
    calls, strain = [each for each in items if isinstance(each, Evaluation)], items[-1]
    assert len(budgeted) == strain.gradients == 3 and strain.failure == f"{BROKEN}over budget"
    assert strain.lower_bound and np.isclose(strain.energy, calls[0].energy - calls[1].energy)
    *_, replayed = measure.measure(start, spec, lambda _: engine, calls, estimate, limited=True)
    assert len(budgeted) == 3 and replayed.energy == strain.energy
