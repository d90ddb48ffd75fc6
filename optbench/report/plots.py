"""The plots of a group of runs, for the HTML page and as SVG or PDF files."""

from __future__ import annotations

import contextlib
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from optbench.conformer import Floats
from optbench.escaping import plain
from optbench.files import replacing
from optbench.metrics.scores import SUCCESS_KCAL
from optbench.report.columns import COLUMNS
from optbench.report.sheets import BY_STEP, headline_metrics
from optbench.report.summary import Entry, Group, Report, Sample

# Okabe and Ito's colours, which stay apart with colour blindness, and three more.
COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6f4bb2", "#7a7a35",
    "#444444",
)  # fmt: skip
_MARKERS = "osD^vP"
_INK = "#475467"
_FEW = 60  # conformers that are drawn one by one
_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#c5cbd3",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#eceff3",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "optbench",
    "pdf.fonttype": 42,
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], _INK),
}
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−"))


@dataclass(frozen=True)
class Plot:
    """One figure, drawn."""

    name: str  # of its file
    title: str
    content: bytes


def colour_of(place: int) -> str:
    """Return the colour of the run at this place in its group."""
    return COLOURS[place % len(COLOURS)]


def plots_of(group: Group, suffix: str = "svg") -> list[Plot]:
    """Draw each plot that the group has data for."""
    drawers: dict[str, tuple[str, Callable[[Axes, Group], bool]]] = {
        "success": ("Success against the threshold", _success),
        "residual": ("Residual energy", _spread("residual_kcal", "E_T − E_opt (kcal/mol)")),
        "pct": ("Share of the way to the minimum", _spread("pct_T", "pct (%)")),
        "rmsd": ("Distance from the reference", _spread("rmsd_mean", "heavy-atom RMSD (Å)")),
        "strain": ("Strain", _spread("strain_kcal", "E_T less its own minimum (kcal/mol)")),
        "tfd": ("Torsion fingerprint deviation", _spread("tfd_mean", "TFD")),
        "dde": ("Error in conformer energies", _spread("dde_kcal", "ΔΔE (kcal/mol)")),
        "time": ("Quality against time", _cost("seconds_mean", "seconds per conformer")),
        "calls": ("Quality against force calls", _cost("force_calls_mean", "force calls")),
        "steps": ("Progress against steps", _steps),
    }
    if "energy_drop_kcal" in headline_metrics(group):
        drop = _spread("energy_drop_kcal", "E0 − E_T (kcal/mol)")
        drawers = {"drop": ("Energy drop", drop), **drawers}
    plots = []
    with _styled():
        for name, (title, draw) in drawers.items():
            height = max(3.3, 0.4 * len(group.entries) + 0.8)
            figure = Figure(figsize=(5.6, height), layout="constrained")
            if draw(figure.add_subplot(), group):
                file = io.BytesIO()
                undated = {"svg": ["Date", "Creator", "Format", "Type"], "pdf": ["CreationDate"]}
                figure.savefig(file, format=suffix, metadata=dict.fromkeys(undated[suffix]))
                plots.append(Plot(name, title, file.getvalue()))
    return plots


def write_plots(report: Report, folder: Path, suffix: str) -> list[Path]:
    """Write each plot to a file, numbered by group if there are several, and return the paths."""
    paths = []
    for place, group in enumerate(report.groups, start=1):
        prefix = f"group{place}-" if len(report.groups) > 1 else ""
        for plot in plots_of(group, suffix):
            paths.append(folder / f"{prefix}{plot.name}.{suffix}")
            with replacing(paths[-1]) as draft:
                draft.write_bytes(plot.content)
    return paths


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _success(axes: Axes, group: Group) -> bool:
    thresholds = np.geomspace(0.01, 100, 401)
    drawn = []
    for place, entry in enumerate(group.entries):
        if total := len(_known(entry, "pct_success")):
            below = np.searchsorted(np.sort(_known(entry, "residual_kcal")), thresholds)
            axes.step(thresholds, 100 * below / total, color=colour_of(place), linewidth=1.8)
            drawn.append(place)
    axes.axvline(SUCCESS_KCAL, color=_INK, linestyle=":", linewidth=1)
    axes.set(xscale="log", xlim=(0.01, 100), ylim=(-3, 103))
    axes.set(xlabel="threshold on the residual (kcal/mol)", ylabel="pct_success (%)")
    axes.xaxis.set_major_formatter(_PLAIN)
    return _legend(axes, group, drawn)


def _spread(name: str, label: str) -> Callable[[Axes, Group], bool]:
    """Return a drawer of one row per run: its conformers' values, their quartiles and median."""

    def draw(axes: Axes, group: Group) -> bool:
        rows = {place: _known(entry, name) for place, entry in enumerate(group.entries)}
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
        mark = {
            "residual_kcal": SUCCESS_KCAL,
            "strain_kcal": SUCCESS_KCAL,
            "pct_T": 100,
            "dde_kcal": 0,
        }.get(name)
        if mark is not None:
            axes.axvline(mark, color=_INK, linestyle=":", linewidth=1)
        axes.set_yticks(range(len(rows)), [_label(group.entries[place]) for place in rows])
        axes.set_ylim(len(rows) - 0.5, -0.7)
        axes.set_xlabel(label if few else f"{label}; the end bars hold the tails")
        axes.grid(axis="y", visible=False)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        return True

    return draw


def _cost(name: str, label: str) -> Callable[[Axes, Group], bool]:
    """Return a drawer of each run's quality, with its interval, against a mean cost."""

    def draw(axes: Axes, group: Group) -> bool:
        metrics = headline_metrics(group)
        quality = "pct_success" if "pct_success" in metrics else metrics[0]
        drawn = []
        for place, entry in enumerate(group.entries):
            if _point(axes, entry.value(name), entry, quality, place):
                drawn.append(place)
        _log_axes(axes, label, quality)
        return _legend(axes, group, drawn)

    return draw


def _steps(axes: Axes, group: Group) -> bool:
    quality = next((name for name in headline_metrics(group) if name in BY_STEP), "pct_div")
    drawn = []
    for place, entry in enumerate(group.entries):
        if not entry.at_steps:
            continue
        relaxations = [o.relaxation for o in entry.run.outcomes if o.relaxation]
        last = max([*entry.at_steps, *(relaxation.steps for relaxation in relaxations)])
        samples = {**entry.at_steps, last: entry}
        line = [
            (step, sample.value(quality))
            for step, sample in samples.items()
            if _point(axes, step, sample, quality, place)
        ]
        if line:
            axes.plot(*np.array(line).T, color=colour_of(place), linewidth=1.5)
            drawn.append(place)
    _log_axes(axes, "steps", quality)
    return _legend(axes, group, drawn)


def _point(axes: Axes, x: float | None, sample: Sample, name: str, place: int) -> bool:
    """Draw a metric and its interval on a logarithmic axis, and return whether there was one."""
    value = sample.value(name)
    if not x or value is None:
        return False
    if ends := sample.interval(name):
        axes.plot([x, x], ends, color=colour_of(place), linewidth=1.4, alpha=0.7)
    axes.plot(x, value, _MARKERS[place % len(_MARKERS)], color=colour_of(place), ms=7, mec="white")
    return True


def _log_axes(axes: Axes, label: str, quality: str) -> None:
    axes.set(xscale="log", xlabel=label, ylabel="{} ({})".format(*COLUMNS[quality]))
    if not axes.lines:
        return
    low, high = axes.dataLim.intervalx
    axes.set_xlim(low / 2, high * 2)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.xaxis.set_minor_formatter(NullFormatter())


def _legend(axes: Axes, group: Group, places: list[int]) -> bool:
    """Name the runs that were drawn, and return whether there are any."""
    handles = [
        Line2D([], [], color=colour_of(place), marker=_MARKERS[place % len(_MARKERS)], ms=5)
        for place in places
    ]
    # The space keeps a name that starts with an underscore from being taken as hidden.
    names = [f" {_label(group.entries[place])}" for place in places]
    if places:
        axes.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.2)
    return bool(places)


def _label(entry: Entry) -> str:
    return textwrap.fill(plain(entry.label), 22, max_lines=3, placeholder="…")


def _known(sample: Sample, name: str) -> Floats:
    if name == "dde_kcal":  # the metric is of its size alone
        terms = np.array([verdict.drift.dde_kcal for verdict in sample.verdicts], np.float64)
    else:
        terms = sample.terms(name)
    return terms[~np.isnan(terms)]
