"""Evaluating the network on held-out data before and after fine-tuning."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from optbench.conformer import Conformer
from optbench.engines.base import EngineSpec
from optbench.errors import MachineError
from optbench.finetune.active_learning import ActiveLearningLoop
from optbench.finetune.examples import force_error
from optbench.finetune.schedule import Example
from optbench.runs.pipeline import execute
from optbench.runs.plan import Plan
from optbench.runs.pools import WorkerPools
from optbench.tasks.registry import conformer_figures
from optbench.tasks.relaxation import metrics
from optbench.tasks.sample import Sample
from optbench.tasks.stored import summary_of
from optbench.units import HARTREE

Figures = dict[str, Any]
METRICS = (
    metrics.PCT_DIV,
    metrics.ENERGY_DROP,
    metrics.PCT_T,
    metrics.PCT_SUCCESS,
    metrics.RESIDUAL,
)
#: The ways of ending as another molecule, by a conformer's key. Release 0.4 stored neither.
CHANGES = {"bonds_changed": "other bonds", "stereo_changed": "other stereochemistry"}
_EACH = ("id", "energy_drop_kcal", "residual_kcal", "diverged", "reason", *CHANGES)
MOST_GROWTH = 1.15  # of a force error
MOST_DRIFT = 0.0008  # Hartree/Å. By about this much, GOLF-10k's error has grown as far as that
_LEAST_LOSS = 0.25  # kcal/mol; less is within what the optimizer's path decides


def relaxation_figures(spec: EngineSpec, plan: Plan, folder: Path, pools: WorkerPools) -> Figures:
    """Run a network on the held-out starts as `optbench run` would, and return its figures."""
    sample = Sample([])
    if plan.data.conformers:
        (run,) = execute([spec], plan, folder, pools.resources, pools)
        if not run.complete:
            raise MachineError(
                "The machine failed on some held-out molecules. The labels and the training are "
                "safe: run the same command again to finish."
            )
        sample = summary_of(run)
    figures = map(conformer_figures, sample.in_set_order)
    conformers = [{key: each[key] for key in _EACH} for each in figures]
    return {metric.name: sample.value(metric) for metric in METRICS} | {"conformers": conformers}


def force_figures(
    spec: EngineSpec,
    starts: Sequence[Conformer],
    distillation: Sequence[Example],
    loop: ActiveLearningLoop,
) -> Figures:
    """Return the force MAEs in Hartree/Å on the held-out starts, replay and distillation sets."""
    parts = {
        "forces_mae": loop.targets.examples(starts),
        "replay_forces_mae": loop.targets.examples(loop.data_split.held_rows.conformers),
        "drift": distillation,
    }
    errors = {key: force_error(loop.runner, spec, part) for key, part in parts.items()}
    return {key: error and error / HARTREE for key, error in errors.items()}


def regressions(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence for each way in which the network got worse."""
    pairs = list(zip(before["conformers"], after["conformers"], strict=True))
    if newly := [new["id"] for old, new in pairs if new["diverged"] and not old["diverged"]]:
        yield f"It now diverges on {', '.join(newly)}."
    for key, what in CHANGES.items():
        if newly := [new["id"] for old, new in pairs if new.get(key) and not old.get(key)]:
            yield f"It now ends with {what} on {', '.join(newly)}."
    yield from _energy_regressions(pairs)
    for key, what in (("forces_mae", "starts"), ("replay_forces_mae", "rows of the replayed set")):
        if before[key] and after[key] > MOST_GROWTH * before[key]:
            growth = after[key] / before[key]
            yield f"Its force error on the held-out {what} is {growth:.2f} times what it was."
    # Where replayed rows show the true error, a drift may as well be a gain.
    if after["replay_forces_mae"] is None and (after["drift"] or 0) > MOST_DRIFT:
        yield (
            f"Its forces on ordinary molecules have moved by {after['drift']:.2e} Hartree/Å, so it "
            "has probably forgotten some of what it knew. --replay would measure that."
        )


def _energy_regressions(pairs: Sequence[tuple[Figures, Figures]]) -> Iterator[str]:
    """Yield a sentence for each loss in energy. A molecule that was fixed offsets none."""
    intact, diverging = [], []
    for old, new in pairs:
        if old["energy_drop_kcal"] is None or new["energy_drop_kcal"] is None:
            continue
        loss = old["energy_drop_kcal"] - new["energy_drop_kcal"]
        if old["diverged"] and new["diverged"]:
            diverging.append(loss)
        elif not any(each.get(key) for each in (old, new) for key in ("diverged", *CHANGES)):
            intact.append(loss)
    which = "held-out molecules"
    if len(intact) < len(pairs):
        which += " that relax properly before and after"
    if intact and (loss := statistics.mean(intact)) > _LEAST_LOSS:
        yield f"The {which} end {loss:.2f} kcal/mol higher on average."
    elif 2 * (higher := sum(loss > _LEAST_LOSS for loss in intact)) > len(intact):
        yield f"Of the {len(intact)} {which}, {higher} end over {_LEAST_LOSS} kcal/mol higher."
    if diverging and (loss := statistics.mean(diverging)) > _LEAST_LOSS:
        yield f"The molecules that still diverge end {loss:.2f} kcal/mol higher on average."
