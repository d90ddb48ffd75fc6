"""The scorecard's HTML page: the ranking, accuracy against cost, and the worst molecules."""

from __future__ import annotations

import base64
import math
from collections import defaultdict
from dataclasses import replace
from importlib import resources
from typing import Any

from markupsafe import Markup
from matplotlib.axes import Axes

from optbench.escaping import plain
from optbench.report import plots
from optbench.report.page import render
from optbench.report.page.pictures import smiles_drawing
from optbench.scorecard import ranking, tables
from optbench.scorecard.standings import Row, Scorecard
from optbench.scorecard.suite import Measure
from optbench.tasks.plotting import COLOURS, INK, PLAIN_NUMBERS

MOST_MOLECULES = 5  # behind each cell
_LISTS = ("ids", "molecules", "atoms", "terms")  # of `Measured`
_COLOURS = {"own": COLOURS[1], "given": COLOURS[2], "shipped": COLOURS[0]}


def to_html(card: Scorecard) -> str:
    """Return the whole page. It needs no script."""
    measures = card.suite.measures
    worst = [[worst_molecules(row, measure) for measure in measures] for row in card.rows]
    wanted = dict.fromkeys(each["smiles"] for row in worst for cell in row for each in cell)
    images = {smiles: svg for smiles in wanted if (svg := smiles_drawing(smiles))}
    svg = plots.drawn(_rank_against_cost, card, (8, 4.2)).decode()
    return render.filled(
        resources.files("optbench.scorecard").joinpath("page.html").read_text("utf-8"),
        card=card,
        board=tables.ranking_table(card, with_intervals=True),
        unranked=tables.unranked_table(card, card.rows),
        worst=worst,
        units=list(map(tables.unit_of, measures)),
        places={smiles: place for place, smiles in enumerate(images)},
        images=[base64.b64encode(image.encode()).decode() for image in images.values()],
        plot=svg and Markup(svg[svg.index("<svg") :]),
    )


def worst_molecules(row: Row, measure: Measure) -> list[dict[str, Any]]:
    """Return the molecules that do most harm to a figure, after a few that it leaves out."""
    whole, places = row.measured[measure], defaultdict(list)
    for place, molecule in enumerate(whole.molecules):
        places[molecule].append(place)
    found, left_out = [], []
    is_share = measure.statistic == "share"
    perfect = 100 * measure.metric.higher_is_better if is_share else math.nan
    for molecule, own in places.items():
        lists: dict[str, Any] = {key: [getattr(whole, key)[n] for n in own] for key in _LISTS}
        reasons = {id: whole.reasons[id] for id in lists["ids"] if id in whole.reasons}
        value = ranking.value_of(measure, replace(whole, **lists, reasons=reasons, uncovered=[]))
        entry = {
            "name": molecule,
            "smiles": whole.smiles.get(molecule, ""),
            "value": tables.shown(measure, value),
            "reason": next(iter(reasons.values()), ""),
        }
        if value is None:
            left_out += [entry] * bool(reasons)
        elif value != perfect:
            found.append((measure.metric.sign * value, entry))
    worst = [entry for _, entry in sorted(found, key=lambda pair: pair[0])]
    return [*left_out[: max(2, MOST_MOLECULES - len(worst))], *worst][:MOST_MOLECULES]


def _rank_against_cost(axes: Axes, card: Scorecard) -> bool:
    points = [(1000 * s, row) for row in card.rows if (s := row.timed.seconds_per_force_call)]
    for cost, row in points:
        axes.plot(cost, row.mean_rank, "o", color=_COLOURS[row.source], ms=7, mec="white")
        name, weight = plain(row.calculator)[:40], "normal" if row.shipped else "bold"
        place = {"xytext": (6, -3 if row.shipped else 4), "textcoords": "offset points"}
        axes.annotate(name, (cost, row.mean_rank), color=INK, weight=weight, **place)  # type: ignore[arg-type]
    axes.set(xscale="log", xlabel="time of a force call (ms)", ylabel="mean rank")
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    axes.xaxis.set_minor_formatter("")
    axes.margins(x=0.2)
    axes.invert_yaxis()
    return len(points) > 1
