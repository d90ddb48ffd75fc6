"""Fills the page's template. Its script draws the conformers a screenful at a time."""

from __future__ import annotations

import base64
import gzip
import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from optbench.conformer import Conformer
from optbench.escaping import plain
from optbench.report import tables
from optbench.report.grouping import Report
from optbench.report.page.pictures import drawing, marked_drawing, overlay
from optbench.report.plots import plots_of
from optbench.tasks.assessment import STATUSES, Assessment
from optbench.tasks.base import Highlight, Task
from optbench.tasks.plotting import colour_of
from optbench.tasks.summary import Group
from optbench.version import VERSION

MOST_OVERLAYS = 50  # for each run, the worst first
MOST_DRAWINGS = 3000  # for the page, the worst first


def to_html(report: Report) -> str:
    """Return the whole page."""
    files = resources.files("optbench.report.page")
    template, style, script = (
        files.joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["plain"] = plain
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    drawings = _Drawings()
    conformers = [_conformers(group, drawings) for group in report.groups]
    return environment.from_string(template).render(
        version=VERSION,
        warnings=report.warnings,
        sections=[_section(group, report.by) for group in report.groups],
        published=tables.beside_the_paper(report) if report.published else None,
        colour_of=colour_of,
        most_overlays=MOST_OVERLAYS,
        data={"statuses": STATUSES, "groups": conformers, "drawings": drawings.packed()},
        style=Markup(style),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


class _Drawings:
    """The 2D drawings of a page. Each molecule is drawn once, and is known by its place."""

    def __init__(self) -> None:
        self.places: dict[str, int] = {}
        self.images: list[str] = []

    def place_of(self, conformer: Conformer) -> int | None:
        start = conformer.start
        key = conformer.smiles or start.mapped_smiles or start.positions.tobytes().hex()
        if key not in self.places and len(self.images) < MOST_DRAWINGS:
            self.places[key] = len(self.images)
            self.images.append(drawing(conformer))
        return self.places.get(key)

    def marked(self, conformer: Conformer, highlights: Sequence[Highlight]) -> int | None:
        """Draw a conformer with its highlights, if it has any."""
        if not highlights or len(self.images) >= MOST_DRAWINGS:
            return None
        self.images.append(marked_drawing(conformer.start, highlights))
        return len(self.images) - 1

    def packed(self) -> str:
        return base64.b64encode(
            gzip.compress(json.dumps(self.images).encode(), 6, mtime=0)
        ).decode()


def _section(group: Group, by: str | None) -> dict[str, Any]:
    plots = [(plot.title, plot.content.decode()) for plot in plots_of(group)]
    first = group.ranking[0]
    return {
        "group": group,
        "leaderboard": tables.leaderboard(group),
        "gauge": first if first.statistic == "share" and first.higher_is_better else None,
        "hints": [hint for task in group.tasks for hint in task.hints(group)],
        "details": tables.details(group, by, with_appendix=True),
        "skipped": tables.skipped(group),
        "plots": [(title, Markup(svg[svg.index("<svg") :])) for title, svg in plots],
    }


def _conformers(group: Group, drawings: _Drawings) -> dict[str, Any]:
    """Return a group's conformers, and a row for each in each run, the worst first."""
    ranked = sorted(
        ((run, each) for run, summary in enumerate(group.runs) for each in summary.assessments),
        key=lambda pair: (STATUSES.index(pair[1].status), -pair[1].badness),
    )
    columns = [figure for task in group.tasks for figure in task.page_columns(group)]
    columns.sort(key=lambda figure: figure.is_cost)
    places: dict[str, int] = {}
    conformers: list[list[Any]] = []
    rows, overlays = [], [0] * len(group.runs)
    for run, each in ranked:
        conformer, tasks = each.outcome.conformer, group.runs[run].tasks
        if conformer.id not in places:
            places[conformer.id] = len(conformers)
            conformers.append([conformer.id, conformer.smiles, drawings.place_of(conformer)])
        picture = _overlay(each, tasks) if overlays[run] < MOST_OVERLAYS else None
        overlays[run] += picture is not None
        highlights = [pair for task in tasks for pair in task.highlights(each)]
        rows.append(
            [
                run,
                places[conformer.id],
                STATUSES.index(each.status),
                "\n".join(filter(None, [_remarks(each, tasks), *(line for _, line in highlights)])),
                picture,
                drawings.marked(conformer, [highlight for highlight, _ in highlights]),
                *((value := figure.value(each)) and round(value, 4) for figure in columns),
            ]
        )
    return {
        "runs": [
            {"label": plain(summary.label), "colour": colour_of(place)}
            for place, summary in enumerate(group.runs)
        ],
        "figures": [figure.column for figure in columns],
        "conformers": conformers,
        "rows": rows,
    }


def _overlay(assessment: Assessment, tasks: Sequence[Task]) -> dict[str, Any] | None:
    ends = (task.end_positions(assessment.outcome) for task in tasks)
    return overlay(assessment.outcome.conformer, next((e for e in ends if e is not None), None))


def _remarks(assessment: Assessment, tasks: Sequence[Task]) -> str:
    own = (remark for task in tasks for remark in task.conformer_remarks(assessment))
    return "; ".join(filter(None, [assessment.reason, *own]))
