"""Published rows: the ∇²DFT paper's on the calculators' cards, and others' on a set's card."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from optbench.cards import Card, bundled_cards
from optbench.conformer import SetInfo
from optbench.files import digest
from optbench.records import Run
from optbench.report.grouping import Report
from optbench.tasks.registry import views_of
from optbench.tasks.summary import Group

SOURCE = "∇²DFT paper (arXiv:2406.14347), Tables 4 and 5"
METRICS = ("pct_T", "pct_success_nondiv", "pct_div", "rmsd_mean", "rmsd_std")
CAVEAT = (
    f'Rows marked "published" are quoted from the {SOURCE}, for the 2,000 conformers of '
    "D^traj-test with the authors' optimizer, PyTorch's L-BFGS, which is TorchLBFGS "
    "here and not the default. They are a guide, not a ranking against the rows measured here. The "
    "paper's success matches pct_success_nondiv, which leaves diverged conformers out of the "
    "denominator."
)
OTHER_SET = "They are not on the whole of the paper's set, so they cannot be ranked with its rows."


def is_the_papers_set(run: Run) -> bool:
    """Return whether a run is on all of D^traj-test, at its level."""
    card = bundled_cards("trajectories")["nabla2dft-traj-test"]
    names = card.name, PurePosixPath(card.get("url", str)).stem
    is_named = run.data.name in names and run.data.level == card.get("level", str)
    return is_named and len(run.outcomes) == 2000


def published_rows() -> list[dict[str, Any]]:
    """Return each published row once, the highest success first."""
    rows = {}
    for card in bundled_cards("calculators").values():
        if table := card.get("published", dict):
            model, training = table.get("model", card.name), table.get("training") or None
            rows[model, training] = {
                "model": model,
                "training": training,
                "optimizer": "TorchLBFGS",
                **{name: table.get(name) for name in METRICS},
            }
    return sorted(
        rows.values(), key=lambda row: (-(row["pct_success_nondiv"] or 0), -(row["pct_T"] or 0))
    )


def label_of(row: dict[str, Any]) -> str:
    """Return a published row's name, such as "PaiNN large"."""
    return " ".join(filter(None, (row["model"], row["training"]))).replace(
        "+trajectories", "+traj."
    )


@dataclass(frozen=True)
class SetRows:
    """What others have published for a whole set, as its card gives it."""

    name: str
    source: str
    size: int  # of the whole set
    metrics: list[str]
    rows: list[dict[str, Any]]  # each with a `model`, and its values of the metrics
    note: str


def rows_for(group: Group) -> SetRows | None:
    """Return the rows on the card of a group's set, which is known by the hash of its files."""
    data = group.runs[0].run.data
    for card in bundled_cards("trajectories").values():
        table = card.get("published", dict)
        if table and card.get("task", str) == group.task.name and _is_set_of(card, data):
            rows = table.get("rows", [])
            names = list(dict.fromkeys(name for row in rows for name in row if name != "model"))
            return SetRows(card.name, table["source"], table["size"], names, rows, table["note"])
    return None


def _is_set_of(card: Card, data: SetInfo) -> bool:
    checksums = (card.get(key, str) for key in ("checksum", "energies_checksum"))
    hashes = [checksum.rpartition(":")[2] for checksum in checksums if checksum]
    files = hashes[0] if len(hashes) == 1 else digest([hashes, None, {}])  # as `load.set_hash`
    return data.sha256 == digest([files, card.get("task", str)])


def all_rows(report: Report) -> list[dict[str, Any]]:
    """Return the published rows that go with any of a report's runs, each with its `source`."""
    rows = []
    if any(group.task.uses_oracle for group in report.groups):
        rows += [{**row, "source": SOURCE} for row in published_rows()]
    for found in {each.name: each for each in filter(None, map(rows_for, report.groups))}.values():
        facts = {"training": None, "set": found.name, "source": found.source}
        rows += [row | facts for row in found.rows]
    views = views_of(dict.fromkeys(group.task for group in report.groups))
    return rows + [row for view in views for row in view.published_rows()]
