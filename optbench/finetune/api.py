"""The public function `finetune`, which checks its arguments and starts active learning."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from optbench.conformer import SetInfo
from optbench.datasets.keywords import spell_out
from optbench.datasets.options import LabelKeywords, ReadOptions
from optbench.engines.base import EngineSpec
from optbench.engines.registry import missing, traits
from optbench.engines.specs import resolve
from optbench.errors import InputError, check_positive
from optbench.files import Name, as_text
from optbench.finetune.data_split import read_data, read_replay
from optbench.finetune.tuning import Request, tune
from optbench.levels import DEFAULT_LEVEL, Level, find_level
from optbench.runs.oracle import choose_oracle
from optbench.workers.resources import Resources

_HIGHEST = {"learning_rate": 1, "anchor_weight": 1000}


@spell_out(LabelKeywords)
def finetune(
    calc: Name,
    data: Name,
    output: Name,
    labels: int,
    *,
    replay: Name | None = None,
    seed: int = 0,
    holdout: int | None = None,
    rounds: int | None = None,
    updates: int | None = None,
    learning_rate: float | None = None,
    anchor_weight: float | None = None,
    format: str = "json",  # noqa: ARG001
    trajectories: Name | None = None,
    oracle: str | None = None,
    limit: int | None = None,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    batch_atoms: int | None = None,
    timeout: float | None = None,
    no_cache: bool = False,
    level: str | None = None,
    **keywords: Unpack[LabelKeywords],
) -> dict[str, Any]:
    """Fine-tune a network by active learning, and return the keys of docs/reference/finetuning.md.

    Each round relaxes molecules, labels the worst geometries with DFT, and trains. It resumes.

    >>> worse = optbench.finetune("model.ckpt", "molecules.smi", "tuned.ckpt", labels=2)["worse"]

    Args:
        calc: A checkpoint: its path, its card, or its name from `list`.
        data: The molecules to learn from. Any forces that come with them are free labels.
        output: The tuned checkpoint. Its labels go beside it, in STEM_labels.db.
        labels: The DFT gradients to spend on training.
        replay: A labelled set to mix in, so that the network does not forget.
        seed: For the held-out molecules, new starts, the self-distillation set and the batches.
        holdout: Molecules to judge the result on. By default, a fifth.
        rounds: The rounds of active learning. By default, half the square root of `labels`.
        updates: The optimizer steps, over all rounds. By default, 10 for each label.
        learning_rate: Adam's peak learning rate.
        anchor_weight: The weight of a self-distillation example in the loss. A label has 1.
        format: How the command prints the result. It changes nothing here.
        level: The network's level of theory, if no card says. By default, ∇²DFT's.
        oracle: "pyscf", "psi4" or "xtb". By default, the first that computes the level.
        trajectories, limit, device, workers, scheduler, batch_atoms, timeout: As for `run`.
        no_cache: As for `run`.
    """
    options = ReadOptions(level=level).with_flags(keywords)
    resources = Resources(
        device=device,
        workers=workers,
        scheduler=scheduler,
        batch_atoms=batch_atoms,
        timeout=timeout,
        use_cache=not no_cache,
    )
    counts = {"rounds": rounds, "updates": updates}
    check_positive(limit=limit, learning_rate=learning_rate, **counts)
    rates = {"learning_rate": learning_rate, "anchor_weight": anchor_weight}
    _check_ranges({"labels": labels, "seed": seed, "holdout": holdout, **counts}, rates)
    chosen = {name: value for name, value in (counts | rates).items() if value is not None}
    spec = _network(as_text(calc, "calc"), as_text(data, "data"))
    theory = _level_of(spec, options.level)
    engine = choose_oracle(SetInfo("", "", theory.name), oracle, here=scheduler is None)
    if engine is None:
        raise InputError("Fine-tuning needs an oracle. Drop --oracle none.")
    if labels and scheduler is None and (advice := missing("xtb")):
        raise InputError(f"Fine-tuning needs xTB to choose the geometries to label. {advice}")
    found, free = read_data(data, trajectories, limit, options, theory)
    replayed = read_replay(replay, options.skip_invalid, theory, seed)
    spec = replace(spec, level=theory.name)
    request = Request(spec, found, free, replayed, engine, labels, seed, holdout, chosen)
    return tune(request, Path(output), resources)


def _check_ranges(counts: Mapping[str, int | None], rates: Mapping[str, float | None]) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int) and count >= 0):
            raise InputError(f"`{name}` must be a whole number, 0 or more, not {count!r}.")
    for name, rate in rates.items():
        if rate is not None and not 0 <= rate <= _HIGHEST[name]:
            raise InputError(f"`{name}` must be from 0 to {_HIGHEST[name]}, not {rate!r}.")


def _network(calc: str, data: str) -> EngineSpec:
    spec = resolve(calc)
    if not traits(spec.engine).trainable:
        raise InputError(
            f"{spec.name} is not a checkpoint of a network that optbench can train. To label its "
            "terminal geometries for a trainer of your own:\n"
            f"  optbench run --calc {shlex.quote(calc)} --data {shlex.quote(data)} --oracle none\n"
            "  optbench export --dft-forces --output labels.db"
        )
    return spec


def _level_of(spec: EngineSpec, asked: str | None) -> Level:
    if spec.level and asked and asked != spec.level:
        raise InputError(
            f"{spec.name} was trained at {spec.level}, and labels must be at that level. Drop "
            "--level, or correct the `level` of its card."
        )
    return find_level(spec.level or asked or DEFAULT_LEVEL)
