"""The plots of a group of runs, for the HTML page and as SVG or PDF files."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from optbench.files import replacing
from optbench.report.grouping import Report
from optbench.tasks.plotting import INK
from optbench.tasks.registry import views_of
from optbench.tasks.summary import Group

T = TypeVar("T")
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
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], INK),
}
_DATED = {"svg": ["Date", "Creator", "Format", "Type"], "pdf": ["CreationDate"]}


@dataclass(frozen=True)
class DrawnPlot:
    """One plot as the bytes of its file."""

    name: str
    title: str
    content: bytes
    leads: bool  # it comes first on the page


def plots_of(group: Group, suffix: str = "svg") -> list[DrawnPlot]:
    """Draw each plot of the group's tasks that the runs have data for."""
    offered = (plot for view in views_of(group.tasks) for plot in view.plots(group))
    size, found = (5.6, max(3.3, 0.4 * len(group.runs) + 0.8)), []
    for plot in sorted(offered, key=lambda plot: (not plot.leads, plot.is_cost)):
        if content := drawn(plot.draw, group, size, suffix):
            found.append(DrawnPlot(plot.name, plot.title, content, plot.leads))
    return found


def drawn(
    draw: Callable[[Axes, T], bool], subject: T, size: tuple[float, float], suffix: str = "svg"
) -> bytes:
    """Return the file of a plot, or nothing if `draw` finds no data. The size is in inches."""
    file = io.BytesIO()
    with _styled():
        figure = Figure(figsize=size, layout="constrained")
        if draw(figure.add_subplot(), subject):
            figure.savefig(file, format=suffix, metadata=dict.fromkeys(_DATED[suffix]))
    return file.getvalue()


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
