"""Fine-tuning from end to end: the checks, the rounds, the verdict and the two files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from optbench.build.journal import work_folder
from optbench.build.layout import Energies, our_metadata
from optbench.conformer import ConformerSet
from optbench.engines.base import EngineSpec
from optbench.engines.neural import lineage
from optbench.engines.specs import fingerprint
from optbench.errors import InputError
from optbench.files import digest
from optbench.finetune import verdict
from optbench.finetune.bench import Bench
from optbench.finetune.examples import Zero
from optbench.finetune.labeller import ONLY_GEOMETRIES, Labeller, labels_file, write_labels
from optbench.finetune.material import Rows, split
from optbench.finetune.notebook import CORRECTED, Notebook, open_notebook
from optbench.finetune.outliers import without_absurd
from optbench.finetune.rounds import Rounds
from optbench.finetune.schedule import Example, Schedule
from optbench.levels import find_level
from optbench.levels.corrections import correction
from optbench.progress import Progress, say
from optbench.records import Protocol
from optbench.runs.leakage import tuned_on
from optbench.runs.plan import Plan
from optbench.runs.pools import WorkerPools
from optbench.tasks.relaxation.task import RELAXATION
from optbench.version import VERSION
from optbench.workers.probe import typical
from optbench.workers.resources import Resources

RESULT_VERSION = 1
_MOST_ANCHORS = 1500
_AMPLE_REPLAY = 2000  # rows, which need no anchors beside them
_WATCHED = 13  # one anchor in so many is held out, to measure the drift


@dataclass(frozen=True)
class Request:
    """All that decides the result."""

    spec: EngineSpec  # with its level
    data: ConformerSet
    free: Rows
    replay: Rows
    oracle: str
    labels: int
    seed: int
    holdout: int | None
    chosen: Mapping[str, Any]  # fields of the `Schedule`

    @property
    def id(self) -> str:
        """A hash of it, whatever the files are called."""
        network = fingerprint(self.spec), self.spec.level, self.spec.energy_zero
        sets = self.data.info.sha256, len(self.data.conformers), self.replay.sha256
        chosen = {key: getattr(value, "__name__", value) for key, value in self.chosen.items()}
        return digest([network, sets, self.oracle, self.labels, self.seed, self.holdout, chosen])

    @property
    def correction(self) -> str | None:
        """What optbench 0.4 did wrong in labelling these molecules, if anything."""
        elements = {int(z) for each in self.data.conformers for z in each.start.numbers}
        return correction(self.data.info.level, elements)


def tune(request: Request, output: Path, resources: Resources) -> dict[str, Any]:
    """Write the tuned checkpoint and its labels, or finish doing so, and return the result."""
    _check_output(request, output)
    if not output.exists():
        with open_notebook(output) as notebook, WorkerPools(resources, request.oracle) as pools:
            with Progress() as progress:
                rounds = _prepared(request, notebook, pools, progress)
                starts = rounds.labeller.with_forces(rounds.material.held_out, request.data.info)
                plausible, notes = without_absurd("the held-out starts", starts)
                rounds.notes += notes
                anchors, watched = _anchors(request.spec, rounds)
                tuned = rounds.run(request.spec, anchors)
                tuned = replace(tuned, name=output.stem, text=str(output))
            plan = Plan(
                replace(request.data, conformers=starts), Protocol(), request.oracle, [RELAXATION]
            )
            before, after = (
                verdict.of_relaxing(spec, plan, notebook.held_out, pools)
                | verdict.of_forces(spec, plausible, watched, rounds)
                for spec in (request.spec, tuned)
            )
            _check_output(request, output)  # hours may have passed
            _write(request, rounds, tuned, output, _result(request, rounds, before, after))
    record = lineage.read_record(output)
    result: dict[str, Any] = record["result"]
    if record["optbench"].startswith("0.4."):  # the first release with this command
        result["worse"] = list(verdict.setbacks(result["before"], result["after"]))
        if request.correction:
            result["notes"].append(
                f"Its labels are wrong, because optbench 0.4 {request.correction}. Tune again, "
                "with another --output."
            )
    kept = labels_file(output)
    return result | {"output": str(output), "labels_file": str(kept) if kept.exists() else None}


def _check_output(request: Request, output: Path) -> None:
    """Refuse to replace any file, but for the labels of this same request."""
    assert request.spec.file is not None
    if output.suffix.lower() in (".toml", ".py", ".db"):
        raise InputError(f"{output} is to be a checkpoint. Give it another ending, such as .ckpt.")
    if output.exists() and output.samefile(request.spec.file):
        raise InputError(f"{output} is the input, which is never changed. Choose another --output.")
    labels = labels_file(output)
    owners = {output: lineage.read_record(output), labels: our_metadata(labels)}
    for path, record in owners.items():
        if path.exists() and record.get("tuning") != request.id:
            raise InputError(
                f"{path} exists, and is not from fine-tuning with this input and these options. It "
                "was not changed. Choose another --output, or remove the file."
            )
    if work_folder(output.resolve()) in request.spec.file.parents:
        raise InputError(
            f"{work_folder(output)} would be the work folder. Choose another --output."
        )


def _prepared(
    request: Request, notebook: Notebook, pools: WorkerPools, progress: Progress
) -> Rounds:
    """Load the network and the oracle, and check and split the data."""
    spec, level = request.spec, find_level(request.data.info.level)
    starts = request.data.conformers
    sample = typical([conformer.start for conformer in starts])
    bench = Bench(pools.local, spec, sample, progress, notebook.log)
    refused = bench.refusals(spec, [*starts, *request.free.conformers, *request.replay.conformers])
    material = split(
        request.data,
        request.free,
        request.replay,
        refused,
        labels=request.labels,
        holdout=request.holdout,
        seed=request.seed,
        seen=tuned_on(spec),
    )
    free = len(material.free.conformers)
    schedule = Schedule.of(request.labels, free, request.seed, request.chosen)
    pool = pools.cluster or pools.local
    labeller = Labeller(pool, request.oracle, level.name, notebook, progress)
    say(
        f"Tuning {spec.name} at {level.name}. Molecules: {len(material.molecules):,} to train on, "
        f"{len(material.held_out):,} held out. Labels: {request.labels:,} to compute, {free:,} "
        f"from the set, {len(material.replay.conformers):,} to replay."
    )
    labeller.confirm(material.free, ONLY_GEOMETRIES)
    labeller.confirm(material.replay, "Mend the file, or drop --replay.")
    zero = Zero(level, bench.probe.energy_zero)
    tuning = digest([request.id, schedule.rounds, *([CORRECTED] if request.correction else [])])
    return Rounds(tuning, schedule, material, bench, labeller, notebook, zero)


def _anchors(spec: EngineSpec, rounds: Rounds) -> tuple[list[Example], list[Example]]:
    """Return the anchors to train on, and those to measure the drift on."""
    schedule = rounds.schedule
    if len(rounds.material.replay.conformers) >= _AMPLE_REPLAY:
        return [], []
    count = min(schedule.updates + 1, _MOST_ANCHORS)
    found = rounds.bench.anchors(spec, schedule.seed, count)
    weight = schedule.anchor_weight
    trained = [each._replace(weight=weight) for n, each in enumerate(found) if n % _WATCHED]
    return trained if weight else [], found[::_WATCHED]


def _result(
    request: Request, rounds: Rounds, before: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, Any]:
    material, schedule = rounds.material, rounds.schedule
    notes = [*material.notes, *rounds.notes, *rounds.zero.notes.values()]
    if not material.held_out:
        notes.append("No molecule was held out, so nothing shows whether it relaxes any better.")
    if undone := [str(n) for n, each in enumerate(rounds.figures, 1) if not each["kept"]]:
        notes.append(f"These rounds left the weights as they were: {', '.join(undone)}.")
    return {
        "version": RESULT_VERSION,
        "calculator": request.spec.name,
        "data": request.data.info.name,
        "replay": request.replay.name or None,
        "level": rounds.labeller.info.level,
        "oracle": rounds.labeller.info.title,
        "seed": request.seed,
        "updates": schedule.updates,
        "learning_rate": schedule.learning_rate,
        "n_labels": len(rounds.labels),
        "n_free": len(material.free.conformers),
        "n_replayed": len(material.replay.conformers),
        "failures": rounds.failures,
        "skipped": list(map(asdict, request.data.skipped)),
        "rounds": rounds.figures,
        "before": before,
        "after": after,
        "worse": list(verdict.setbacks(before, after)),
        "notes": notes,
    }


def _write(
    request: Request, rounds: Rounds, tuned: EngineSpec, output: Path, result: Mapping[str, Any]
) -> None:
    """Write the labels, and then the checkpoint, whose presence says that all is done."""
    spec, labels = request.spec, rounds.labels
    if labels:
        energies = Energies.of(rounds.zero.level, (label.start for label in labels))
        if rounds.bench.probe.energy_zero == "total":
            energies = replace(energies, formation=False)
        metadata = energies.metadata(request.oracle, tuning=request.id)
        write_labels(labels_file(output), labels, energies, metadata)
    earlier = lineage.read_record(spec.file)
    graphs = {*earlier.pop("molecules", ()), *rounds.spent, *rounds.material.graphs()}
    record = {
        "optbench": VERSION,
        "tuning": request.id,
        "input": {"name": spec.name, "sha256": spec.sha256, "record": earlier or None},
        "data_sha256": request.data.info.sha256,
        "replay_sha256": request.replay.sha256 or None,
        "card": lineage.card_facts(spec),
        "result": result,
        "molecules": sorted(graphs),
    }
    assert tuned.file is not None
    lineage.write_checkpoint(tuned.file, output, {}, record)
