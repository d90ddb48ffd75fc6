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
from optbench.metrics.by_kind import STRAINED
from optbench.metrics.scores import Verdict, conformer_figures, has_not_moved
from optbench.records import StrainTerm
from optbench.report import minima_sheets, sheets
from optbench.report.columns import COLUMNS
from optbench.report.page.pictures import drawing, marked_drawing, overlay
from optbench.report.plots import colour_of, plots_of
from optbench.report.strain_sheets import described
from optbench.report.summary import Entry, Group, Report
from optbench.version import VERSION

MOST_OVERLAYS = 50  # for each run, the worst first
MOST_DRAWINGS = 3000  # for the page, the worst first
MOST_MARKS = 3  # terms on a drawing
STATUSES = (
    "raised", "diverged", "changed", "missed", "strained", "scored", "relaxed", "unscored",
    "settled", "success",
)  # fmt: skip
# The figures of a conformer that the table may show: heading, unit and decimal places.
_FIGURES = {
    "residual_kcal": COLUMNS["residual_kcal"],
    "pct": ("pct", "%", 1),
    "energy_drop_kcal": COLUMNS["energy_drop_kcal"],
    "strain_kcal": COLUMNS["strain_kcal"],
    "rmsd": COLUMNS["rmsd_mean"],
    "tfd": ("TFD", "", 3),
    "dde_kcal": ("ΔΔE", "kcal/mol", 2),
    "steps": ("steps", "", 0),
}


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

    def marked(self, verdict: Verdict) -> int | None:
        """Draw a conformer with its most strained terms."""
        if not (terms := _most_strained(verdict)) or len(self.images) >= MOST_DRAWINGS:
            return None
        self.images.append(marked_drawing(verdict.outcome.conformer.start, terms))
        return len(self.images) - 1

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
        "worst": minima_sheets.worst_molecules(group) if group.minima else None,
        "strained": group.has_strain,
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
    rows, names = [], _figure_names(group)
    overlays = [0] * len(group.entries)
    for run, verdict in ranked:
        conformer, figures = verdict.outcome.conformer, conformer_figures(verdict)
        if conformer.id not in places:
            places[conformer.id] = len(conformers)
            conformers.append([conformer.id, conformer.smiles, drawings.place_of(conformer)])
        picture = overlay(verdict.outcome) if overlays[run] < MOST_OVERLAYS else None
        overlays[run] += picture is not None
        rows.append(
            [
                run,
                places[conformer.id],
                STATUSES.index(_status(verdict)),
                _remarks(verdict),
                picture,
                drawings.marked(verdict),
                *(figures[name] and round(figures[name], 4) for name in names),
            ]
        )
    return {
        "runs": [_run(entry, place) for place, entry in enumerate(group.entries)],
        "figures": [_FIGURES[name] for name in names],
        "conformers": conformers,
        "rows": rows,
    }


def _figure_names(group: Group) -> list[str]:
    metrics = sheets.headline_metrics(group)
    shown = {
        "residual_kcal": "residual_kcal" in metrics,
        "pct": "pct_T" in metrics,
        "energy_drop_kcal": "energy_drop_kcal" in metrics,
        "strain_kcal": group.has_strain,
        "rmsd": group.minima or any(e.value("rmsd_mean") is not None for e in group.entries),
        "tfd": group.minima,
        "dde_kcal": group.minima,
    }
    return [name for name in _FIGURES if shown.get(name, True)]


def _most_strained(verdict: Verdict) -> list[StrainTerm]:
    terms = verdict.outcome.strain.terms[:MOST_MARKS] if verdict.outcome.strain else ()
    return [term for term in terms if term.energy >= max(STRAINED, terms[0].energy / 10)]


def _run(entry: Entry, place: int) -> dict[str, str]:
    return {"label": plain(entry.label), "colour": colour_of(place)}


def _status(verdict: Verdict) -> str:
    if verdict.raised:
        return "raised"
    if verdict.diverged:
        return "diverged"
    if verdict.drift.covered is False:
        return "changed"
    if verdict.diverged is None:
        return "relaxed" if verdict.drift.covered else "unscored"
    if verdict.success is None and verdict.settled is not None:
        return "settled" if verdict.settled else "strained"
    return {True: "success", False: "missed", None: "scored"}[verdict.success]


def _worst_first(verdict: Verdict) -> tuple[int, float]:
    badness = verdict.strain_kcal if verdict.residual_kcal is None else verdict.residual_kcal
    if badness is None and verdict.energy_drop_kcal is not None:
        badness = -verdict.energy_drop_kcal
    if badness is None:
        badness = verdict.rmsd or 0.0
    return STATUSES.index(_status(verdict)), -badness


def _remarks(verdict: Verdict) -> str:
    relaxation, strain = verdict.outcome.relaxation, verdict.outcome.strain
    flags = {
        verdict.reason or "": True,
        "its bonds changed": relaxation and relaxation.bonds_changed,
        "its stereochemistry changed": relaxation and relaxation.stereo_changed,
        "RMSD is an upper bound": relaxation and relaxation.rmsd_cut_short,
        "within the oracle's error of 1 kcal/mol": verdict.near_threshold,
        "started at the minimum": verdict.starts_at_minimum and not verdict.drift.covered,
        "its strain is a lower bound": strain and strain.lower_bound,
        "DFT relaxes it to another molecule": strain and strain.bonds_changed,
        "it did not move": has_not_moved(verdict),
        "fell into another conformer": verdict.drift.merged,
        "not converged": relaxation and relaxation.failure is None and not relaxation.converged,
    }
    remarks = "; ".join(text for text, holds in flags.items() if text and holds)
    return "\n".join(filter(None, [remarks, *map(described, _most_strained(verdict))]))
