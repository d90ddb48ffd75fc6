"""Fill the page's template. Its script draws the conformers a screenful at a time."""

from __future__ import annotations

import base64
import gzip
import hashlib
import json
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from optbench.conformer import Conformer
from optbench.escaping import plain
from optbench.metrics.scores import Verdict
from optbench.report import sheets
from optbench.report.page.pictures import drawing, overlay
from optbench.report.plots import colour_of, plots_of
from optbench.report.summary import Entry, Group, Report
from optbench.version import VERSION

MOST_OVERLAYS = 50  # for each run, the worst first
MOST_DRAWINGS = 3000  # for the page, the worst first
STATUSES = ("raised", "diverged", "missed", "scored", "unscored", "success")  # the worst first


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
    tables = [_conformers(group, drawings) for group in report.groups]
    return environment.from_string(template).render(
        version=VERSION,
        warnings=report.warnings,
        sections=[_section(group, report.by) for group in report.groups],
        published=sheets.beside_the_paper(report) if report.published else None,
        colour_of=colour_of,
        most_overlays=MOST_OVERLAYS,
        data={"statuses": STATUSES, "groups": tables, "drawings": drawings.packed()},
        style=Markup(style),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


class _Drawings:
    """Draws each molecule once."""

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

    def packed(self) -> str:
        return base64.b64encode(
            gzip.compress(json.dumps(self.images).encode(), 6, mtime=0)
        ).decode()


def _section(group: Group, by: str | None) -> dict[str, Any]:
    plots = [(plot.title, plot.content.decode()) for plot in plots_of(group)]
    return {
        "group": group,
        "leaderboard": sheets.leaderboard(group),
        "metrics": sheets.headline_metrics(group),
        "details": sheets.details(group, by),
        "skipped": sheets.skipped(group),
        "plots": [(title, Markup(svg[svg.index("<svg") :])) for title, svg in plots],
    }


def _conformers(group: Group, drawings: _Drawings) -> dict[str, Any]:
    """Return a group's conformers, and a row for each in each run, the worst first."""
    ranked = sorted(
        ((run, verdict) for run, entry in enumerate(group.entries) for verdict in entry.verdicts),
        key=lambda pair: _worst_first(pair[1]),
    )
    places: dict[str, int] = {}
    conformers: list[list[Any]] = []
    rows = []
    overlays = [0] * len(group.entries)
    for run, verdict in ranked:
        conformer, relaxation = verdict.outcome.conformer, verdict.outcome.relaxation
        if conformer.id not in places:
            places[conformer.id] = len(conformers)
            conformers.append([conformer.id, conformer.smiles, drawings.place_of(conformer)])
        picture = overlay(verdict.outcome) if overlays[run] < MOST_OVERLAYS else None
        overlays[run] += picture is not None
        figures = (verdict.residual_kcal, verdict.energy_drop_kcal, verdict.pct, verdict.rmsd)
        rows.append(
            [
                run,
                places[conformer.id],
                STATUSES.index(_status(verdict)),
                *(None if figure is None else round(figure, 4) for figure in figures),
                relaxation and relaxation.steps,
                _remarks(verdict),
                picture,
            ]
        )
    return {
        "runs": [_run(entry, place) for place, entry in enumerate(group.entries)],
        "hasReferences": "pct_T" in sheets.headline_metrics(group),
        "conformers": conformers,
        "rows": rows,
    }


def _run(entry: Entry, place: int) -> dict[str, str]:
    return {"label": plain(entry.label), "colour": colour_of(place)}


def _status(verdict: Verdict) -> str:
    if verdict.raised:
        return "raised"
    if verdict.diverged is not False:
        return "diverged" if verdict.diverged else "unscored"
    return {True: "success", False: "missed", None: "scored"}[verdict.success]


def _worst_first(verdict: Verdict) -> tuple[int, float]:
    badness = verdict.residual_kcal
    if badness is None and verdict.energy_drop_kcal is not None:
        badness = -verdict.energy_drop_kcal
    if badness is None:
        badness = verdict.rmsd or 0.0
    return STATUSES.index(_status(verdict)), -badness


def _remarks(verdict: Verdict) -> str:
    relaxation = verdict.outcome.relaxation
    flags = {
        verdict.reason or "": True,
        "its bonds changed": relaxation and relaxation.bonds_changed,
        "its stereochemistry changed": relaxation and relaxation.stereo_changed,
        "RMSD is an upper bound": relaxation and relaxation.rmsd_cut_short,
        "within the oracle's error of 1 kcal/mol": verdict.near_threshold,
        "started at the minimum": verdict.starts_at_minimum,
        "not converged": relaxation and relaxation.failure is None and not relaxation.converged,
    }
    return "; ".join(text for text, holds in flags.items() if text and holds)
