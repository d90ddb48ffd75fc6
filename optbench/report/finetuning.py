"""The result of `finetune`, for the terminal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from optbench.finetune.evaluation import CHANGES, METRICS
from optbench.notices import notice
from optbench.report.terminal import Terminal
from optbench.tables import ABSENT, Cell, Table
from optbench.wording import counted

_FORCES = {
    "forces_mae": "force MAE at the starts",
    "replay_forces_mae": "force MAE on replay's rows",
    "drift": "force drift on the self-distillation set",
}


def print_tuning(result: Mapping[str, Any]) -> None:
    """Print the figures before and after, what was written, and whether the network got worse."""
    terminal = Terminal()
    terminal.table(_molecules(result))
    terminal.table(_figures(result))
    notes = list(result["notes"])
    for case, lost in (("failed", result["failures"]), ("skipped", result["skipped"])):
        if lost:
            notes.append(notice("tuning-data-left-out", case=case, n=len(lost), **lost[0]))
    for note in notes:
        terminal.line(note)
    paid, free = counted(result["n_labels"], "new label"), result["n_free"]
    terminal.line(
        f"{result['output']} is {result['calculator']}, tuned at {result['level']} on {paid}"
        + (f" and {free:,} from {result['data']}." if free else ".")
        + (f" The new ones are in {result['labels_file']}." if result["labels_file"] else "")
    )
    if warning := warning_of(result):
        terminal.line(warning, "yellow")


def warning_of(result: Mapping[str, Any]) -> str | None:
    """Say how the network got worse, if it did."""
    how = " ".join(result["worse"])
    return notice("model-got-worse", case="all", how=how).line if how else None


def _molecules(result: Mapping[str, Any]) -> Table:
    def drop(figures: Mapping[str, Any]) -> Cell:
        gained = figures["energy_drop_kcal"]
        words = ["diverged"] if figures["diverged"] else []
        words += [what for key, what in CHANGES.items() if figures.get(key)]
        return Cell(", ".join(words + ([] if gained is None else [f"{gained:.2f}"])))

    pairs = zip(result["before"]["conformers"], result["after"]["conformers"], strict=True)
    rows = [[Cell(old["id"]), drop(old), drop(new)] for old, new in pairs]
    header = [("held out", ""), ("before", ""), ("after", "")]
    return Table("The DFT energy that relaxing gains, in kcal/mol", header, rows)


def _figures(result: Mapping[str, Any]) -> Table:
    lines: dict[str, Any] = {metric.name: tuple(metric.column) for metric in METRICS}
    lines |= {name: (heading, "mHartree/Å", 2) for name, heading in _FORCES.items()}
    rows = []
    for name, (heading, unit, places, *_) in lines.items():
        values = [result[when][name] for when in ("before", "after")]
        scale = 1000 if name in _FORCES else 1
        if any(value is not None for value in values):
            texts = (ABSENT if value is None else f"{scale * value:.{places}f}" for value in values)
            rows.append([Cell(f"{heading}, {unit}"), *map(Cell, texts)])
    return Table("On all that was held out", [("", ""), ("before", ""), ("after", "")], rows)
