"""The kinds of plot that tasks share. Each draws on Matplotlib axes that the report supplies."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from optbench.conformer import Floats
from optbench.escaping import plain
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Metric
from optbench.tasks.sample import Sample
from optbench.tasks.summary import Group, RunSummary

# Okabe and Ito's colours, which stay apart with colour blindness, and three more.
COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6f4bb2", "#7a7a35",
    "#444444",
)  # fmt: skip
INK = "#475467"
PLAIN_NUMBERS = FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−"))
_MARKERS = "osD^vPX"
_FEW = 60  # conformers that are drawn one by one

#: Draws a group's runs, and returns whether any of them had data.
Draw = Callable[[Axes, Group], bool]
Term = Callable[[Assessment], float | None]


class Plot(NamedTuple):
    """A plot that a task offers."""

    name: str  # of its file
    title: str
    draw: Draw
    is_cost: bool = False  # it follows the plots of quality
    leads: bool = False  # it comes first, before the tables under the leaderboard


def colour_of(place: int) -> str:
    """Return the colour of the run at this place in its group."""
    return COLOURS[place % len(COLOURS)]


def known_terms(sample: Sample, term: Term) -> Floats:
    """Return the terms of those conformers that have one."""
    terms = np.array(list(map(term, sample.assessments)), np.float64)
    return terms[~np.isnan(terms)]


def distribution(term: Term, label: str, mark: float | None = None) -> Draw:
    """Return a plot with a row for each run: its conformers' terms, their quartiles and median.

    A dotted line stands at the value `mark`.
    """

    def draw(axes: Axes, group: Group) -> bool:
        rows = {place: known_terms(summary, term) for place, summary in enumerate(group.runs)}
        rows = {place: values for place, values in rows.items() if len(values)}
        if not rows:
            return False
        everything = np.concatenate(list(rows.values()))
        few = max(map(len, rows.values())) <= _FEW
        low, high = np.quantile(everything, [0, 1] if few else [0.005, 0.995])
        edges = np.linspace(low, max(high, low + 1e-6), 61)
        for row, (place, values) in enumerate(rows.items()):
            colour, shown = colour_of(place), np.clip(values, low, high)
            if few:
                heights = row - 0.05 - 0.25 * (np.arange(len(values)) * 0.618 % 1)
                axes.plot(shown, heights, "o", color=colour, alpha=0.6, ms=4.5, mew=0)
            else:
                bars = np.histogram(shown, edges)[0]
                heights = row + 0.1 - 0.68 * bars / bars.max()
                axes.stairs(heights, edges, baseline=row + 0.1, fill=True, color=colour, alpha=0.55)
            first, median, third = np.quantile(shown, [0.25, 0.5, 0.75])
            axes.plot([first, third], [row + 0.16] * 2, color=colour, linewidth=2.5)
            axes.plot(median, row + 0.16, "o", color=colour, mfc="white", ms=5, mew=1.4)
        if mark is not None:
            axes.axvline(mark, color=INK, linestyle=":", linewidth=1)
        axes.set_yticks(range(len(rows)), [_label(group.runs[place]) for place in rows])
        axes.set_ylim(len(rows) - 0.5, -0.7)
        axes.set_xlabel(label if few else f"{label}; the end bars hold the tails")
        axes.grid(axis="y", visible=False)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        return True

    return draw


def against_cost(quality: Metric, cost: Metric, label: str) -> Draw:
    """Return a plot of each run's quality, with its interval, against a mean cost."""

    def draw(axes: Axes, group: Group) -> bool:
        drawn = [
            place
            for place, summary in enumerate(group.runs)
            if draw_point(axes, summary.value(cost), summary, quality, place)
        ]
        set_log_axes(axes, label, quality)
        return draw_legend(axes, group, drawn)

    return draw


def draw_point(axes: Axes, x: float | None, sample: Sample, metric: Metric, place: int) -> bool:
    """Draw a metric and its interval on a logarithmic axis, and return false if it has no value."""
    value = sample.value(metric)
    if not x or value is None:
        return False
    if ends := sample.interval(metric):
        axes.plot([x, x], ends, color=colour_of(place), linewidth=1.4, alpha=0.7)
    axes.plot(x, value, _MARKERS[place % len(_MARKERS)], color=colour_of(place), ms=7, mec="white")
    return True


def set_log_axes(axes: Axes, label: str, quality: Metric) -> None:
    """Label the axes of a metric against a cost, and give the cost a logarithmic scale."""
    axes.set(xscale="log", xlabel=label, ylabel="{} ({})".format(*quality.column))
    if not axes.lines:
        return
    low, high = axes.dataLim.intervalx
    axes.set_xlim(low / 2, high * 2)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    axes.xaxis.set_minor_formatter(NullFormatter())


def draw_legend(axes: Axes, group: Group, places: list[int]) -> bool:
    """Name the runs that were drawn, and return whether there are any."""
    handles = [
        Line2D([], [], color=colour_of(place), marker=_MARKERS[place % len(_MARKERS)], ms=5)
        for place in places
    ]
    # The space keeps a name that starts with an underscore from being taken as hidden.
    names = [f" {_label(group.runs[place])}" for place in places]
    if places:
        axes.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.2)
    return bool(places)


def _label(summary: RunSummary) -> str:
    return textwrap.fill(plain(summary.label), 22, max_lines=3, placeholder="…")
