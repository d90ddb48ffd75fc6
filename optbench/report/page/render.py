"""Fills the page's template. Its script draws the conformers a screenful at a time."""

from __future__ import annotations

import base64
import gzip
import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from statistics import fmean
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
from optbench.tasks.plotting import colour_of
from optbench.tasks.registry import views_of
from optbench.tasks.summary import Group
from optbench.tasks.view import Highlight, Profile, View
from optbench.version import VERSION

MOST_OVERLAYS = 50  # for each run, the worst first
MOST_DRAWINGS = 3000  # for the page, the worst first


def to_html(report: Report) -> str:
    """Return the whole page."""
    script = _own_file("page.js")
    drawings = _Drawings()
    profiles = [_profiles(group, drawings) for group in report.groups]
    conformers = [
        _conformers(group, drawings) | {"profiles": own}
        for group, own in zip(report.groups, profiles, strict=True)
    ]
    return filled(
        _own_file("page.html"),
        warnings=report.notices,
        sections=[
            _section(group, report.by) | {"has_profiles": bool(own)}
            for group, own in zip(report.groups, profiles, strict=True)
        ],
        own_levels=tables.at_own_levels(report),
        published=tables.beside_published(report),
        scored=any(group.task.uses_oracle for group in report.groups),
        colour_of=colour_of,
        most_overlays=MOST_OVERLAYS,
        data={"statuses": STATUSES, "groups": conformers, "drawings": drawings.packed()},
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def filled(template: str, **values: Any) -> str:
    """Fill a page's template, which also gets `style` and `version`, and may import the macros."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_own_file),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["plain"] = plain
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    style = Markup(_own_file("page.css"))
    return environment.from_string(template).render(style=style, version=VERSION, **values)


def _own_file(name: str) -> str:
    return resources.files("optbench.report.page").joinpath(name).read_text("utf-8")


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
    plots = [(plot.title, plot.content.decode(), plot.leads) for plot in plots_of(group)]
    return {
        "group": group,
        "leaderboard": tables.leaderboard(group),
        "details": tables.details(group, by, with_appendix=True),
        "skipped": tables.skipped(group),
        "plots": [(title, Markup(svg[svg.index("<svg") :]), leads) for title, svg, leads in plots],
    }


def _profiles(group: Group, drawings: _Drawings) -> list[dict[str, Any]]:
    """Return the curves of a group's tasks, by the mean of the runs' errors, the worst first."""

    def badness(profile: Profile) -> float:
        return fmean([score for score in profile.scores if score is not None] or [-1.0])

    def rounded(values: Sequence[float | None]) -> list[float | None]:
        return [value and round(value, 3) for value in values]

    found = (profile for view in views_of(group.tasks) for profile in view.profiles(group))
    return [
        {
            "title": plain(each.title),
            "caption": plain(each.caption),
            "drawing": drawings.marked(each.conformer, [Highlight(each.marked, 1.0)]),
            "labels": [each.x_label, each.y_label, each.score_label],
            "x": rounded(each.x),
            "reference": rounded(each.reference),
            "curves": list(map(rounded, each.curves)),
            "scores": rounded(each.scores),
        }
        for each in sorted(found, key=badness, reverse=True)
    ]


def _conformers(group: Group, drawings: _Drawings) -> dict[str, Any]:
    """Return a group's conformers, and a row for each in each run, the worst first."""
    ranked = sorted(
        ((run, each) for run, summary in enumerate(group.runs) for each in summary.assessments),
        key=lambda pair: (STATUSES.index(pair[1].status), -pair[1].badness),
    )
    columns = [figure for view in views_of(group.tasks) for figure in view.page_columns(group)]
    columns.sort(key=lambda figure: figure.is_cost)
    places: dict[str, int] = {}
    conformers: list[list[Any]] = []
    rows, overlays = [], [0] * len(group.runs)
    for run, each in ranked:
        conformer, views = each.outcome.conformer, views_of(group.runs[run].tasks)
        if conformer.id not in places:
            places[conformer.id] = len(conformers)
            conformers.append([conformer.id, conformer.smiles, drawings.place_of(conformer)])
        highlights = [pair for view in views for pair in view.highlights(each)]
        marks, end = [highlight for highlight, _ in highlights], each.outcome.terminal_positions
        picture = overlay(conformer, end, marks) if overlays[run] < MOST_OVERLAYS else None
        overlays[run] += picture is not None
        rows.append(
            [
                run,
                places[conformer.id],
                STATUSES.index(each.status),
                "\n".join(filter(None, [_remarks(each, views), *(line for _, line in highlights)])),
                picture,
                drawings.marked(conformer, marks),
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


def _remarks(assessment: Assessment, views: Sequence[View]) -> str:
    own = (each for view in views for each in view.conformer_notices(assessment))
    return "; ".join(filter(None, [assessment.reason, *own]))
