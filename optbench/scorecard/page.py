"""The scorecard's HTML page: the ranking, accuracy against cost, and the worst molecules."""

from __future__ import annotations

import base64
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from typing import Any

from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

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
    if len(points) < 2:
        return False
    points.sort(key=lambda point: point[1].shipped)  # the user's are named first, and drawn last
    for cost, row in reversed(points):
        axes.plot(cost, row.mean_rank, "o", color=_COLOURS[row.source], ms=7, mec="white")
    axes.set(xscale="log", xlabel="time of a force call (ms)", ylabel="mean rank")
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    axes.xaxis.set_minor_formatter("")
    axes.margins(x=0.2)
    axes.invert_yaxis()
    _name_points(axes, points)
    return True


def _name_points(axes: Axes, points: Sequence[tuple[float, Row]]) -> None:
    """Write each row's name on the first side of its point where it covers least."""
    axes.figure.draw_without_rendering()  # type: ignore[union-attr]
    centres = [axes.transData.transform((cost, row.mean_rank)) for cost, row in points]
    taken = [Bbox([centre, centre]).padded(3) for centre in centres]
    for cost, row in points:
        weight = "normal" if row.shipped else "bold"
        style: dict[str, Any] = {"textcoords": "offset points", "color": INK, "weight": weight}
        name, place = plain(row.calculator)[:40], (cost, row.mean_rank)
        labels = [
            axes.annotate(name, place, (x, y), ha="left" if x > 0 else "right", **style)
            for y in (-3, 7, -13)
            for x in (6, -6)
        ]
        best = min(labels, key=lambda label: label.get_window_extent().count_overlaps(taken))
        taken.append(best.get_window_extent())
        for label in labels:
            if label is not best:
                label.remove()
