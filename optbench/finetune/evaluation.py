"""Evaluating the network on held-out data before and after fine-tuning."""

from __future__ import annotations

import functools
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
from optbench.notices import Notice, notice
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
MOST_DRIFT = 0.0008  # Hartree/Å. At about this drift, GOLF-10k's error grows by MOST_GROWTH
_LEAST_LOSS = 0.25  # kcal/mol; less is within what the optimizer's path decides
_worse = functools.partial(notice, "model-got-worse")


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


def regressions(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[Notice]:
    """Yield a notice for each way in which the network got worse."""
    pairs = list(zip(before["conformers"], after["conformers"], strict=True))
    if newly := [new["id"] for old, new in pairs if new["diverged"] and not old["diverged"]]:
        yield _worse(case="diverges", ids=", ".join(newly))
    for key, what in CHANGES.items():
        if newly := [new["id"] for old, new in pairs if new.get(key) and not old.get(key)]:
            yield _worse(case="changes", change=what, ids=", ".join(newly))
    yield from _energy_regressions(pairs)
    for key in ("forces_mae", "replay_forces_mae"):
        if before[key] and after[key] > MOST_GROWTH * before[key]:
            yield _worse(case=key, growth=after[key] / before[key])
    # Where replayed rows show the true error, a drift may as well be a gain.
    if after["replay_forces_mae"] is None and (after["drift"] or 0) > MOST_DRIFT:
        yield _worse(case="drift", drift=after["drift"])


def _energy_regressions(pairs: Sequence[tuple[Figures, Figures]]) -> Iterator[Notice]:
    """Yield a notice for each loss in energy. Gains on repaired molecules offset no loss."""
    intact, diverging = [], []
    for old, new in pairs:
        if old["energy_drop_kcal"] is None or new["energy_drop_kcal"] is None:
            continue
        loss = old["energy_drop_kcal"] - new["energy_drop_kcal"]
        if old["diverged"] and new["diverged"]:
            diverging.append(loss)
        elif not any(each.get(key) for each in (old, new) for key in ("diverged", *CHANGES)):
            intact.append(loss)
    which = "-intact" if len(intact) < len(pairs) else ""
    if intact and (loss := statistics.mean(intact)) > _LEAST_LOSS:
        yield _worse(case=f"mean{which}", loss=loss)
    elif 2 * (higher := sum(loss > _LEAST_LOSS for loss in intact)) > len(intact):
        yield _worse(case=f"most{which}", n=higher, total=len(intact), loss=_LEAST_LOSS)
    if diverging and (loss := statistics.mean(diverging)) > _LEAST_LOSS:
        yield _worse(case="diverging", loss=loss)
