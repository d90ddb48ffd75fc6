"""Whatever commands and faults came before, a report shows what a clean run would.

Seeded sequences of what users do are applied to one folder, through the real pipeline.
OPTBENCH_TEST_HISTORIES=20 runs that many.
"""

import os
import random
import shutil

import pytest

import optbench as api
from optbench.store.shards import work_order
from tests.runs.editable import EDITS, write_model
from tests.runs.support import interrupted, results, write_folder

SMILES = ("CO", "CS", "FB(F)F", "CCF", "SCF", "NC=O", "CCl", "O", "S", "N")
COMMANDS = 10


class User:
    """Works in one folder, and knows what each command gives in a clean one."""

    def __init__(self, seed, folder, monkeypatch):
        self.dice, self.folder, self.monkeypatch = random.Random(seed), folder, monkeypatch
        self.molecules = dict(zip("bdfhjl", SMILES, strict=False))
        self.scales, self.broken = {}, False
        self.flags = {"calc": "model:make", "steps": 6, "limit": None, "precision": None}
        self.flags |= {"level": "gfn2-xtb", "score_at": ()}
        self.clean = {}
        self.write()

    def write(self):
        write_model(self.folder, self.monkeypatch, **self.scales)
        shutil.rmtree("set", ignore_errors=True)
        write_folder(self.folder / "set", self.molecules)

    # What changes between commands.

    def edit_calculator(self):
        edit = self.dice.choice(EDITS)
        self.scales[edit] = 3 - self.scales.get(edit, 1)

    def rename_files(self):
        names = sorted(self.dice.sample("bcdefghijkl", len(self.molecules)))
        self.molecules = dict(zip(names, self.molecules.values(), strict=True))

    def edit_data(self):
        self.molecules[self.dice.choice([*self.molecules][1:])] = self.dice.choice(SMILES)

    def lose_or_mend_a_file(self):
        self.broken = not self.broken

    def change_flag(self):
        choices = {"calc": ["mmff", "model:make"], "steps": [6, 9], "score_at": [(), (2,)]}
        choices |= {"limit": [None, 2, 4], "precision": [None, 30]}
        name = self.dice.choice([*choices, "limit", "precision"])
        self.flags[name] = self.dice.choice([v for v in choices[name] if v != self.flags[name]])

    def change_nothing(self):
        pass

    # The commands. Each returns the clean run that the folder must now hold, if any.

    def run(self):
        expected = self.truth()
        (got,) = self.command()
        assert got.complete and self.same(got, expected)
        return expected

    def relax_then_score(self):
        (got,) = self.command(oracle="none", precision=None)
        assert got.complete and len(results(got)) == len(got.outcomes)
        if self.dice.random() < 0.5:
            return None
        for shard in self.dice.choice([[None], ["2/2", "1/2"]]):
            api.score("runs", shard=shard, workers=1)
        sampled = any(run.precision for run in api.load_runs("runs"))  # `score` keeps to a sample
        return None if sampled else self.truth(precision=None)

    def run_shards(self):
        expected = self.truth(precision=None)
        shards = self.dice.sample(["1/2", "2/2"], self.dice.choice([1, 2]))
        for shard in shards:
            self.command(shard=shard, precision=None)
        return expected if len(shards) == 2 else None

    def interrupt(self):
        self.truth()
        with interrupted(self.dice.choice(["score", "relaxation"]), self.dice.randint(1, 4)):
            self.command()

    def command(self, **flags):
        if self.broken:
            (self.folder / "sulfur.prm").unlink(missing_ok=True)
        return api.run(data="set", workers=1, **self.flags | flags)

    def truth(self, **flags):
        """Return the clean run, with nothing broken."""
        flags = self.flags | flags
        scales = sorted(self.scales.items()) if flags["calc"] != "mmff" else None
        key = repr([self.molecules, scales, flags])
        if key not in self.clean:
            self.write()
            out = f"clean/{len(self.clean)}"
            (self.clean[key],) = api.run(data="set", out=out, workers=1, **flags)
        return self.clean[key]

    def same(self, got, expected):
        if any(o.relaxation and o.relaxation.raised for o in got.outcomes):
            return self.broken and (got.precision or expected.precision or within(got, expected))
        return facts(got) == facts(expected) and figures(got) == figures(expected)


def facts(run):
    """Return what a run says of each conformer, but for errors that will be tried again."""
    known, found = results(run), {}
    for o in run.outcomes:
        found[o.conformer.id, "is"] = o.conformer.smiles, o.conformer.optimal_energy
        if o.relaxation and not o.relaxation.raised:
            found[o.conformer.id, "ends"] = known[o.conformer.id][:3]
            scores = {"last": o.score, **o.step_scores}
            found |= {(o.conformer.id, k): (s.energy, s.failure) for k, s in scores.items() if s}
    return found


def figures(run):
    return {name: value for name, value in api.run_metrics(run).items() if name != "seconds_mean"}


def within(run, *truths):
    """Whether all that a run says is said by one of the clean runs."""
    said = facts(run)
    return any(
        all(facts(truth).get(key) == value for key, value in said.items()) for truth in truths
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("OPTBENCH_TEST_HISTORIES", "1"))))
def test_every_report_is_that_of_a_clean_run(seed, tmp_path, monkeypatch):
    user = User(seed, tmp_path, monkeypatch)
    changes = [user.edit_calculator, user.rename_files, user.edit_data, user.lose_or_mend_a_file]
    changes += [user.change_flag, user.change_flag, user.change_flag, user.change_nothing]
    commands = [user.run, user.run, user.relax_then_score, user.run_shards, user.interrupt]
    for _ in range(COMMANDS):
        change, command = user.dice.choice(changes), user.dice.choice(commands)
        change()
        user.write()
        print(change.__name__, command.__name__, user.flags, user.molecules, user.scales)
        user.truth(precision=None)
        expected = command()
        stored = api.load_runs("runs")
        assert expected is None or any(r.complete and user.same(r, expected) for r in stored)
        for run in stored:
            assert within(run, *user.clean.values()), run.id
            if run.oracle and not run.missing_shards and run.precision:
                scored = {o.conformer.id for o in run.outcomes if o.score}
                assert scored == set(
                    work_order(o.conformer.id for o in run.outcomes)[: len(scored)]
                )
