"""What `finetune` does to GOLF-10k, beside the published method and beside plain DFT paths.

    python -m benchmarks.validation.finetuning FOLDER [ARM ...]

Each arm writes a checkpoint into FOLDER, runs it on `drugs`, and measures its force error on the
25 ∇²DFT conformers that are never replayed. The same command resumes. All arms take 90 minutes.

The arm `thiols-published` is GOLF's method (Tsypin et al.), with 20 rows to replay in place of a
training set, and 10 updates of 18 molecules for each label in place of 50 to 500 of 64. The arm
`paths-300` trains on frames of DFT paths, which never visit the network's false minima.

The arm `blind` was fixed before it was first run. It tunes on the molecules of `drugs`, which were
chosen with no model in view, and runs the result and GOLF-10k on `drugs-large`.
"""

import argparse
import shutil
import time
from dataclasses import replace
from pathlib import Path

import ase.db
import numpy as np

import optbench
from optbench.chem.connectivity import bonded_pairs
from optbench.datasets.load import load_set
from optbench.datasets.options import ReadOptions
from optbench.engines import registry
from optbench.finetune.data_split import read_data, read_replay
from optbench.finetune.tuning import Request, tune
from optbench.levels import DEFAULT_LEVEL, find_level
from optbench.workers.resources import Resources
from tests.reference import DATA

MOLECULES = Path(__file__).with_name("molecules")
# Model-written, and not checked against a database.
THIOLS, RARE = MOLECULES / "thiols.smi", MOLECULES / "rare-groups.smi"
DRUGS = Path(__file__).resolve().parents[2] / "trajectories" / "drugs.smi"


def before_mmff_rises(start, frames, random):
    """GOLF's choice: the frame before MMFF's energy first rises, or step 100."""
    mmff = registry.create(registry.resolve("mmff"))
    answers = mmff.compute([start.moved_to(frame) for frame in frames[:101]], forces=False)
    rises = np.flatnonzero(np.diff([answer.energy for answer in answers]) > 0)
    return {"golf": frames[rises[0] if len(rises) else len(answers) - 1]}


def published(folder, output):
    """GOLF's choice, loss, learning rate and share of replay, for about the same time."""
    # Workers cannot find the function under the name `__main__`.
    from benchmarks.validation.finetuning import before_mmff_rises

    level = find_level(DEFAULT_LEVEL)
    chosen = {
        "picker": before_mmff_rises,
        "knee": 100.0,  # so that all errors count as squares
        "energy_weight": 0.01 / (0.99 / 3),
        "learning_rate": 1e-4,
        "batch": 16,
        "replayed": 7 / 57,
        "anchor_weight": 0.0,
        "walls": 0.0,  # no short-range repulsion penalty
    }
    spec = replace(registry.resolve(str(folder / "GOLF-10k.ckpt")), level=level.name)
    data, free = read_data(THIOLS, None, None, ReadOptions(), level)
    replay = read_replay(folder / "replayed.db", False, level, 0)
    return tune(
        Request(spec, data, free, replay, "pyscf", 100, 0, None, chosen), output, Resources()
    )


def paths(folder, output):
    """300 frames of `dataset build`'s paths, on the molecules that `loop-300` trained on."""
    held = {
        each["id"]
        for each in ARMS["loop-300"](folder, folder / "loop-300.ckpt")["after"]["conformers"]
    }
    lines = [line for line in RARE.read_text().splitlines() if line.split()[1] not in held]
    again = folder / "again.smi"  # one path each gives too few frames
    again.write_text("\n".join(np.random.default_rng(0).permutation(lines)[:20]))
    frames = []
    for seed, source in enumerate([RARE, again]):
        optbench.dataset_build(source, folder / f"built-{seed}.db", conformers=1, seed=seed)
        database = ase.db.connect(folder / f"built-{seed}_trajectories.db")
        frames += [row for row in database.select() if row.name not in held]
    if not (file := folder / "frames.db").exists():
        with ase.db.connect(file) as chosen:
            chosen.metadata = database.metadata
            for number, row in enumerate(frames[:300]):
                chosen.write(row.toatoms(), name=row.name, conformation_id=number, data=row.data)
    return optbench.finetune(folder / "GOLF-10k.ckpt", file, output, 0, holdout=0)


def loop(data, labels, replay=None):
    """Return an arm that is the command itself."""

    def arm(folder, output):
        rows = replay and folder / replay
        return optbench.finetune(folder / "GOLF-10k.ckpt", data, output, labels, replay=rows)

    return arm


ARMS = {
    "GOLF-10k": lambda folder, output: {},
    "thiols": loop(THIOLS, 100),
    "thiols-replay": loop(THIOLS, 100, replay="replayed.db"),
    "thiols-published": published,
    "loop-300": loop(RARE, 300),
    "paths-300": paths,
    "blind": loop(DRUGS, 100),
}


def prepare(folder):
    """Copy the weights, and split the ∇²DFT conformers in two."""
    folder.mkdir(parents=True, exist_ok=True)
    weights = DATA / "checkpoints/golf/GOLF-10k/NNP_checkpoint_actor"
    shutil.copyfile(weights, folder / "GOLF-10k.ckpt")
    rows = list(ase.db.connect(DATA / "nabla2dft/conformers-50.db").select())
    for name, part in (("replayed.db", rows[:25]), ("unseen.db", rows[25:])):
        if not (folder / name).exists():
            with ase.db.connect(folder / name) as database:
                for row in part:
                    database.write(row.toatoms(), row.key_value_pairs, data=row.data)


def false_wells(checkpoint):
    """Count the bonds to hydrogen in `drugs` that pull inwards somewhere from 0.55 to 0.75 Å."""
    engine, found = registry.create(registry.resolve(str(checkpoint))), []
    for start in (conformer.start for conformer in load_set("drugs").conformers):
        for partner, hydrogen in bonded_pairs(start):
            if start.numbers[hydrogen] != 1:
                continue
            along = start.positions[hydrogen] - start.positions[partner]
            along /= np.linalg.norm(along)
            scan = np.repeat(start.positions[None], 5, axis=0)
            scan[:, hydrogen] = (
                start.positions[partner] + np.linspace(0.55, 0.75, 5)[:, None] * along
            )
            answers = engine.compute([start.moved_to(positions) for positions in scan])
            found.append(min(answer.forces[hydrogen] @ along for answer in answers) < 0)
    return f"{sum(found)} of {len(found)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("arms", nargs="*", default=list(ARMS), help=", ".join(ARMS))
    arguments = parser.parse_args()
    prepare(folder := arguments.folder)
    for name in arguments.arms:
        output, began = folder / f"{name}.ckpt", time.monotonic()
        result = ARMS[name](folder, output)
        minutes = (time.monotonic() - began) / 60
        errors = optbench.accuracy(output, folder / "unseen.db")
        wells = false_wells(output)
        if name == "blind":
            both = [folder / "GOLF-10k.ckpt", output]
            _, run = optbench.run(both, "drugs-large", out=folder / name)
            print(optbench.report(folder / name, format="md"))
        else:
            (run,) = optbench.run(output, "drugs", out=folder / "runs")
        metrics = optbench.run_metrics(run)
        print(
            f"{name}: {minutes:.1f} min in this call, {result.get('n_labels', 0)} new and "
            f"{result.get('n_free', 0)} free labels;",
            *(f"{key} {1e3 * errors[key]:.3f}e-3" for key in ("forces_mae", "energy_mae")),
            *(f"{key} {metrics[key]:.1f}" for key in ("pct_T", "pct_success", "pct_div")),
            f"false wells {wells}",
            *result.get("worse", ()),
            flush=True,
        )


if __name__ == "__main__":
    main()
