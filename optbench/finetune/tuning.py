"""Fine-tuning from end to end: checks, active learning, evaluation and the output files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from optbench.build.layout import Energies
from optbench.conformer import ConformerSet
from optbench.datasets.formats.ase_db import our_metadata
from optbench.engines.base import EngineSpec
from optbench.engines.neural import lineage
from optbench.engines.specs import fingerprint
from optbench.errors import InputError
from optbench.files import digest
from optbench.finetune import evaluation
from optbench.finetune.active_learning import ActiveLearningLoop
from optbench.finetune.data_split import LabelledSet, split, without_outliers
from optbench.finetune.examples import EnergyTargets
from optbench.finetune.labeller import ONLY_GEOMETRIES, Labeller, labels_file, write_labels
from optbench.finetune.model_runner import ModelRunner
from optbench.finetune.schedule import Example, Schedule
from optbench.finetune.training_state import CORRECTED, TrainingState, open_training_state
from optbench.levels import find_level
from optbench.levels.corrections import correction
from optbench.notices import notice
from optbench.progress import Progress, say
from optbench.records import Protocol
from optbench.runs.plan import Plan
from optbench.runs.pools import WorkerPools
from optbench.runs.preflight import tuned_on
from optbench.store.work_folder import work_folder
from optbench.tasks.relaxation.task import RELAXATION
from optbench.version import VERSION
from optbench.workers.probe import sizing_geometry
from optbench.workers.resources import Resources

RESULT_VERSION = 1
_MOST_DISTILLED = 1500
_AMPLE_REPLAY = 2000  # from so many replayed rows on, no self-distillation set is made
_DRIFT_STRIDE = 13  # one distillation example in so many is held out, to measure the drift


@dataclass(frozen=True)
class Request:
    """Everything that decides the result of a fine-tuning."""

    spec: EngineSpec  # with its level
    data: ConformerSet
    free: LabelledSet
    replay: LabelledSet
    oracle: str
    labels: int
    seed: int
    holdout: int | None
    chosen: Mapping[str, Any]  # the fields of `Schedule` that the caller set

    @property
    def id(self) -> str:
        """A hash of the request that ignores the files' names. Checkpoints store it."""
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
        with open_training_state(output) as state, WorkerPools(resources, request.oracle) as pools:
            with Progress() as progress:
                loop = _prepared(request, state, pools, progress)
                starts = loop.labeller.with_forces(loop.data_split.held_out, request.data.info)
                plausible, notes = without_outliers("the held-out starts", starts)
                loop.notes += notes
                distillation, monitored = _distillation_set(request.spec, loop)
                tuned = loop.run(request.spec, distillation)
                tuned = replace(tuned, name=output.stem, text=str(output))
            plan = Plan(
                replace(request.data, conformers=starts), Protocol(), request.oracle, [RELAXATION]
            )
            before, after = (
                evaluation.relaxation_figures(spec, plan, state.held_out, pools)
                | evaluation.force_figures(spec, plausible, monitored, loop)
                for spec in (request.spec, tuned)
            )
            _check_output(request, output)  # hours may have passed
            _write(request, loop, tuned, output, _result(request, loop, before, after))
    record = lineage.read_record(output)
    result: dict[str, Any] = record["result"]
    if record["optbench"].startswith("0.4."):  # the first release with this command
        result["worse"] = list(evaluation.regressions(result["before"], result["after"]))
        if request.correction:
            result["notes"].append(notice("labels-outdated", fault=request.correction))
    kept = labels_file(output)
    return result | {"output": str(output), "labels_file": str(kept) if kept.exists() else None}


def _check_output(request: Request, output: Path) -> None:
    """Refuse to replace any file that this same request did not write."""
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
    request: Request, state: TrainingState, pools: WorkerPools, progress: Progress
) -> ActiveLearningLoop:
    """Load the network and the oracle, and check and split the data."""
    spec, level = request.spec, find_level(request.data.info.level)
    starts = request.data.conformers
    sample = sizing_geometry([conformer.start for conformer in starts])
    runner = ModelRunner(pools.local, spec, sample, progress, state.log)
    unsupported = runner.unsupported(
        spec, [*starts, *request.free.conformers, *request.replay.conformers]
    )
    data_split = split(
        request.data,
        request.free,
        request.replay,
        unsupported,
        labels=request.labels,
        holdout=request.holdout,
        seed=request.seed,
        seen=tuned_on(spec),
    )
    free = len(data_split.free.conformers)
    schedule = Schedule.of(request.labels, free, request.seed, request.chosen)
    pool = pools.cluster or pools.local
    labeller = Labeller(pool, request.oracle, level.name, state, progress)
    say(
        f"Tuning {spec.name} at {level.name}. "
        f"Molecules: {len(data_split.molecules):,} to train on, "
        f"{len(data_split.held_out):,} held out. Labels: {request.labels:,} to compute, {free:,} "
        f"from the set, {len(data_split.replay.conformers):,} to replay."
    )
    labeller.confirm(data_split.free, ONLY_GEOMETRIES)
    labeller.confirm(data_split.replay, "Mend the file, or drop --replay.")
    targets = EnergyTargets(level, runner.probe.energy_zero)
    key = [request.id, schedule.rounds]
    if request.correction:
        key.append(CORRECTED)
    tuning = digest(key)
    return ActiveLearningLoop(tuning, schedule, data_split, runner, labeller, state, targets)


def _distillation_set(
    spec: EngineSpec, loop: ActiveLearningLoop
) -> tuple[list[Example], list[Example]]:
    """Return the self-distillation examples to train on, and those to measure the drift on."""
    schedule = loop.schedule
    if len(loop.data_split.replay.conformers) >= _AMPLE_REPLAY:
        return [], []
    count = min(schedule.updates + 1, _MOST_DISTILLED)
    found = loop.runner.distillation_set(spec, schedule.seed, count)
    weight = schedule.anchor_weight
    trained = [each._replace(weight=weight) for n, each in enumerate(found) if n % _DRIFT_STRIDE]
    return trained if weight else [], found[::_DRIFT_STRIDE]


def _result(
    request: Request, loop: ActiveLearningLoop, before: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, Any]:
    data_split, schedule = loop.data_split, loop.schedule
    notes = [*data_split.notes, *loop.notes, *loop.targets.notes.values()]
    if not data_split.held_out:
        notes.append(notice("nothing-held-out"))
    if undone := [str(n) for n, each in enumerate(loop.figures, 1) if not each["kept"]]:
        notes.append(notice("round-undone", case="all", rounds=", ".join(undone)))
    return {
        "version": RESULT_VERSION,
        "calculator": request.spec.name,
        "data": request.data.info.name,
        "replay": request.replay.name or None,
        "level": loop.labeller.info.level,
        "oracle": loop.labeller.info.title,
        "seed": request.seed,
        "updates": schedule.updates,
        "learning_rate": schedule.learning_rate,
        "n_labels": len(loop.labels),
        "n_free": len(data_split.free.conformers),
        "n_replayed": len(data_split.replay.conformers),
        "failures": loop.failures,
        "skipped": list(map(asdict, request.data.skipped)),
        "rounds": loop.figures,
        "before": before,
        "after": after,
        "worse": list(evaluation.regressions(before, after)),
        "notes": notes,
    }


def _write(
    request: Request,
    loop: ActiveLearningLoop,
    tuned: EngineSpec,
    output: Path,
    result: Mapping[str, Any],
) -> None:
    """Write the labels, and then the checkpoint, whose presence says that all is done."""
    spec, labels = request.spec, loop.labels
    if labels:
        energies = Energies.of(loop.targets.level, (label.start for label in labels))
        if loop.runner.probe.energy_zero == "total":
            energies = replace(energies, formation=False)
        metadata = energies.metadata(request.oracle, tuning=request.id)
        write_labels(labels_file(output), labels, energies, metadata)
    earlier = lineage.read_record(spec.file)
    graphs = {*earlier.pop("molecules", ()), *loop.spent, *loop.data_split.graphs()}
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
