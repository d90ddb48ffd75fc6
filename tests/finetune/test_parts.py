"""The parts of fine-tuning that need no workers."""

from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rdkit import Chem

from optbench.chem.bond_orders import graph_of, recanonicalized
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer
from optbench.datasets.options import ReadOptions
from optbench.engines import registry
from optbench.engines.base import GIB, EngineSpec, Failure, Result
from optbench.engines.neural.learner import Learner
from optbench.errors import InputError
from optbench.files import digest
from optbench.finetune import jobs, selection
from optbench.finetune.batch_sampler import BatchSampler
from optbench.finetune.data_split import read_data, read_replay, split
from optbench.finetune.distillation import distillation_geometry
from optbench.finetune.evaluation import regressions
from optbench.finetune.examples import EnergyTargets
from optbench.finetune.loss import loss_of
from optbench.finetune.repulsion import repulsion_examples
from optbench.finetune.schedule import Example, Schedule
from optbench.finetune.trainer import Trainer
from optbench.finetune.training_state import open_training_state
from optbench.levels import DEFAULT_LEVEL, find_level
from optbench.store.schema import pack
from optbench.units import HARTREE
from tests.engines.neural.invented import BY_NAME, tame
from tests.support import embed

LEVEL = find_level(DEFAULT_LEVEL)


def train(name, folder, examples, cores=1, **chosen):
    """Return the learner after a round, what each update said, and whether it was fit."""
    if not (folder / "a.pt").exists():
        torch.save(tame(name), folder / "a.pt")
    learner = Learner(EngineSpec("test", "neural", file=folder / "a.pt"))
    schedule = Schedule.of(0, 1, 0, {"updates": 8, "learning_rate": 3e-3} | chosen)
    trainer, said = Trainer(learner, schedule, cores, 8 * GIB), []

    def updates():
        said.append((yield from trainer.run(0, BatchSampler([], examples, [], []))))

    return learner, list(updates()), said[0]


@pytest.fixture(scope="module")
def examples():
    starts = [embed(smiles) for smiles in ("O", "C=O", "NF")]
    answers = registry.create(registry.resolve("xtb")).compute(starts)
    return [Example(g, None, a.forces) for g, a in zip(starts, answers, strict=True)]


@pytest.mark.parametrize("name", BY_NAME)
def test_every_architecture_trains_alike_on_one_core_and_two(name, examples, tmp_path):
    def error(learner):
        forces = learner.predict([each.geometry for each in examples])[1].detach().numpy()
        return np.linalg.norm(forces - np.vstack([each.forces for each in examples]), axis=1).mean()

    one, finite, usable = train(name, tmp_path, examples, updates=4)
    two, *_ = train(name, tmp_path, examples, cores=2, updates=4)
    assert finite == [True] * 4 and usable
    assert error(one) < error(Learner(EngineSpec("test", "neural", file=tmp_path / "a.pt")))
    assert all(map(torch.equal, one.parameters, two.parameters))


def test_an_update_whose_loss_is_not_finite_is_skipped(examples, tmp_path):
    spoilt = examples[0]._replace(forces=np.full((3, 3), np.inf))
    learner, finite, _ = train("SchNet", tmp_path, [*examples, spoilt], batch=1)
    assert finite.count(False) == 2
    assert all(parameter.isfinite().all() for parameter in learner.parameters)
    assert not train("SchNet", tmp_path, [spoilt])[2]


@given(st.integers(0, 10**5), st.none() | st.integers(1, 50), st.none() | st.integers(1, 99))
def test_the_rounds_spend_every_label_and_update(labels, rounds, updates):
    chosen = {key: value for key, value in (("rounds", rounds), ("updates", updates)) if value}
    schedule = Schedule.of(labels, 1, 0, chosen)
    spent = [schedule.labels_before(n) for n in range(schedule.rounds + 1)]
    made = [schedule.updates_before(n) for n in range(schedule.rounds + 1)]
    assert (spent[0], spent[-1], made[0], made[-1]) == (0, labels, 0, schedule.updates)
    assert min(np.diff(spent)) >= bool(labels) and max(np.diff(spent)) == spent[1]
    assert min(np.diff(made)) >= 1


@pytest.mark.quick
def test_a_path_is_cut_where_the_molecule_breaks_or_collapses():
    start, random = embed("CS"), np.random.default_rng(0)
    along = np.zeros((6, 3))
    along[5] = start.positions[5] - start.positions[1]
    for steps in ([0, -0.1, -0.2, -0.5, -0.2], [0, 0.1, 0.2, 2.0, 0.2], [0, 0.1, 0.2, np.nan]):
        frames = np.array([start.positions + step * along for step in steps])
        assert np.array_equal(selection.end_and_neighbour(start, frames, random)["end"], frames[2])


@pytest.mark.quick
def test_the_end_that_xtb_doubts_is_labelled_first_but_not_for_ever():
    surrogate, candidates = registry.create(registry.resolve("xtb")), []
    for name, squeeze in (("sound", 0.0), ("squeezed", 0.2)):
        start = embed("CS")
        start.positions[5] -= squeeze * (start.positions[5] - start.positions[1])
        exploration = selection.Exploration(name, Conformer(name, name, start), False, (0,))
        found = selection.LabelCandidate(
            {"end": start.positions}, selection.estimate_error(start, surrogate)
        )
        candidates.append((exploration, found))
    assert selection.choose(candidates, 1, Counter())[0].conformer == "squeezed"
    assert selection.choose(candidates, 1, Counter(squeezed=50))[0].conformer == "sound"


def test_one_minimum_is_not_labelled_twice_in_a_round():
    start = embed("CS")
    exploration = selection.Exploration("a", Conformer("a", "a", start), False, (0,))
    ends = start.positions, 1 - start.positions[[0, 1, 3, 4, 2, 5]]
    candidates = [(exploration, selection.LabelCandidate({"end": end}, 1.0)) for end in ends]
    first, second = selection.choose(candidates, 2, Counter())
    assert first.positions is ends[0] and 0.02 < abs(second.positions - ends[1]).max() < 0.15


def test_a_start_that_is_used_up_gives_way_to_another_conformer_of_the_same_isomer():
    start = embed("C/C=C/[C@H](F)CCS")
    explorations = selection.plan_explorations({"a": [Conformer("a", "a", start)]}, 4, 0, 0)
    made = [
        selection.start_of(exploration, np.random.default_rng(exploration.seed))
        for exploration in explorations
    ]
    assert made[0] is start and len({each.positions.tobytes() for each in made}) == 4
    assert not any(stereo_changed(start, each.positions) for each in made)


def test_the_repulsion_penalty_asks_for_less_than_the_true_force_and_costs_only_what_is_lacking():
    made = repulsion_examples([embed("SCC(=O)NO")], 40, np.random.default_rng(0))
    schedule, surrogate = Schedule.of(1, 0, 0, {}), registry.create(registry.resolve("xtb"))
    assert len({int(each.forces.any(1).argmax()) for each in made}) == 5
    for example in made:
        true = torch.from_numpy(surrogate.compute([example.geometry])[0].forces)
        assert loss_of(torch.zeros(1), true, [example], schedule) == 0
        lacking = loss_of(torch.zeros(1), 0 * true, [example], schedule)
        assert lacking == pytest.approx(15 * example.weight)
    assert repulsion_examples([embed("FC(F)(F)Cl")], 2, np.random.default_rng(0)) == []


def test_distillation_geometries_are_neutral_distinct_and_seeded():
    made = [distillation_geometry(0, number) for number in range(20)]
    assert len(set(map(graph_of, made))) == 20
    assert {(each.charge, each.multiplicity) for each in made} == {(0, 1)}
    assert np.array_equal(distillation_geometry(0, 3).positions, made[3].positions)
    assert graph_of(distillation_geometry(1, 3)) != graph_of(made[3])


def test_a_stored_graph_is_known_in_any_spelling():
    graph = graph_of(embed("O=[N+]([O-])c1ccc(S)cc1"))
    mol = Chem.MolFromSmiles(graph, sanitize=False)
    other = Chem.MolToSmiles(mol, canonical=False, rootedAtAtom=5)
    assert other != graph and recanonicalized(other) == recanonicalized(graph) == graph
    assert graph != graph_of(embed("O=[N+]([O-])c1cccc(S)c1"))


@pytest.mark.quick
def test_labels_are_put_on_the_networks_zero():
    forces = np.zeros((3, 3))
    water, phosphine = (
        Conformer(s, s, embed(s), energy=-76 * HARTREE, forces=forces) for s in "OP"
    )
    formation, lacking = EnergyTargets(LEVEL, "formation").examples([water, phosphine])
    assert formation.energy / HARTREE == pytest.approx(-76 + 74.976678 + 2 * 0.502493, abs=1e-5)
    assert lacking.energy is None
    assert EnergyTargets(LEVEL, "total").examples([water])[0].energy == water.energy
    assert EnergyTargets(LEVEL, "own").examples([water])[0].energy is None


def split_of(data, replay=None, level=LEVEL, labels=10, holdout=None, seen=lambda g: False):
    found, free = read_data(data, None, None, ReadOptions(), level)
    rows = read_replay(replay, False, level, 0)
    return split(found, free, rows, {}, labels=labels, holdout=holdout, seed=0, seen=seen)


def test_nothing_of_a_held_out_molecule_is_trained_on():
    data_split = split_of("demo", replay="demo")
    held = {each.id for each in data_split.held_out}
    trained = {each.id for each in (*data_split.free.conformers, *data_split.replay.conformers)}
    assert len(held) == 2 and len(trained) == 4 and not held & trained
    assert not {graph_of(each.start) for each in data_split.held_out} & data_split.graphs()

    graphs = {graph_of(each.start) for each in data_split.held_out}
    again = split_of("demo", seen=lambda geometry: graph_of(geometry) in graphs)
    assert not held & {each.id for each in again.held_out}


def test_labels_at_another_level_are_not_used():
    other = find_level("gfn2-xtb")
    data_split = split_of("demo", level=other)
    assert not data_split.free.conformers and data_split.held_out[0].energy is None
    with pytest.raises(InputError, match="no forces at gfn2-xtb"):
        split_of("demo", level=other, labels=0)
    with pytest.raises(InputError, match="leaves none of the 6 molecules"):
        split_of("demo", holdout=6)


@pytest.mark.parametrize(
    ("drop", "changes", "wanted"),
    [
        (9.9, {}, None),
        (9.0, {}, "end 1.00 kcal/mol higher"),
        (None, {}, "now diverges on a"),
        (10.0, {"forces_mae": 1.2}, "starts is 1.20 times"),
        (10.0, {"replay_forces_mae": 1.3, "drift": 1.0}, "replayed set is 1.30 times"),
        (10.0, {"replay_forces_mae": None, "drift": 2e-3}, "probably forgotten"),
    ],
)
@pytest.mark.quick
def test_each_way_of_getting_worse_is_named(drop, changes, wanted):
    def figures(drop):
        conformers = [{"id": "a", "energy_drop_kcal": drop, "diverged": drop is None}]
        replay = changes.get("replay_forces_mae", 1.0) and 1.0
        return {
            "conformers": conformers,
            "forces_mae": 1.0,
            "replay_forces_mae": replay,
            "drift": 0,
        }

    found = list(regressions(figures(10.0), figures(drop) | changes))
    assert [wanted in sentence for sentence in found] == ([True] if wanted else [])


def held_out(*ends):
    """Return a network's figures. An end is an energy drop, perhaps with a key that is true."""
    conformers = []
    for name, end in zip("abcd", ends, strict=False):
        drop, *keys = end if isinstance(end, tuple) else (end,)
        flags = dict.fromkeys(keys, True)
        conformers.append({"id": name, "energy_drop_kcal": drop, "diverged": drop < 0} | flags)
    return {"conformers": conformers, "forces_mae": None, "replay_forces_mae": None, "drift": 0}


@pytest.mark.parametrize(
    ("before", "after", "wanted"),
    [
        ((-40, 10, 10, 10), (9, 8, 8, 8), "end 2.00 kcal/mol higher"),
        ((-40, 10), (9, 9.9), None),
        ((-40, 10), (-5, 9), "end 1.00 kcal/mol higher"),
        ((-5, 10), (-9, 30), "still diverge end 4.00"),
        ((1, 10, 10, 10), (26, 9, 9, 9), "Of the 4 held-out molecules, 3 end over"),
        ((10, 10), ((30, "bonds_changed"), 10), "other bonds on a"),
        ((10, 10), (10, (10, "stereo_changed")), "other stereochemistry on b"),
        (((30, "bonds_changed"), 10), (10, 10), None),
        (((30, "bonds_changed"), 10), ((30, "bonds_changed"), 10), None),
    ],
)
def test_no_gain_hides_a_loss_and_another_molecule_is_no_gain(before, after, wanted):
    found = list(regressions(held_out(*before), held_out(*after)))
    assert [wanted in sentence for sentence in found] == ([True] if wanted else [])


@pytest.mark.parametrize(("smiles", "reused"), [("CBr", True), ("CI", False)])
def test_only_labels_that_release_0_4_got_right_are_reused(smiles, reused, tmp_path):
    oracle, geometry = registry.oracle_spec("pyscf", "b3lyp-d3bj/dzvp"), embed(smiles)
    scope = digest([oracle.engine, dict(oracle.settings), {}])  # as 0.4.0 filed them
    key = digest([geometry.numbers.tolist(), pack(geometry.positions), (0, 1)])
    with open_training_state(tmp_path / "tuned.pt") as state:
        state._store.put("label", scope, key, {"energy": -1.0, "forces": pack(np.zeros((5, 3)))})
        assert (state.label(oracle, geometry) is not None) == reused
        state.put_label(oracle, geometry, Result(-2.0, np.zeros((5, 3))))
        assert state.label(oracle, geometry).energy == -2


def test_training_refuses_a_checkpoint_that_has_changed(tmp_path):
    torch.save(tame("SchNet"), tmp_path / "a.pt")
    spec = EngineSpec("test", "neural", file=tmp_path / "a.pt", sha256="0" * 64)
    with pytest.raises(InputError, match="is not what it was"):
        next(jobs.train(spec, Schedule.of(0, 1, 0, {}), 0, BatchSampler([], [], [], []), 1, GIB))


@pytest.mark.quick
def test_the_training_state_is_stored_as_release_0_4_stored_it(tmp_path):
    oracle, water, ammonia = registry.oracle_spec("xtb", "gfn2-xtb"), embed("O"), embed("N")
    spec, forces = EngineSpec("test", "neural", file=tmp_path / "a.pt"), np.ones((3, 3))
    with open_training_state(tmp_path / "tuned.pt") as state:
        state.put_label(oracle, water, Result(-2.0, forces))
        state.put_label(oracle, ammonia, Failure("no SCF"))
        state.put_selections("t", 0, [selection.SelectedGeometry("a", "end", forces)])
        state.put_round("t", [{"kept": False}], spec, None)
        store = state._store
        labels = list(store.read("label", *store.scopes("label")).values())
        assert labels == [{"energy": -2.0, "forces": pack(forces)}, {"failure": "no SCF"}]
        assert store.read("picks", "t") == {"0": [["a", "end", pack(forces)]]}
        rounds = {"figures": [{"kept": False}], "file": None, "sha256": spec.sha256}
        assert store.read("rounds", "") == {"t": rounds}
        assert state.label(oracle, ammonia) == Failure("no SCF")
        assert np.array_equal(state.selections("t", 0)[0].positions, forces)


def test_advice_that_suits_only_run_is_not_passed_on(tmp_path, capsys):
    (tmp_path / "water.smi").write_text("O water\n")
    found, _ = read_data(tmp_path / "water.smi", None, None, ReadOptions(), LEVEL)
    assert found.notes[0].code == "smiles-embedded" and not capsys.readouterr().err
