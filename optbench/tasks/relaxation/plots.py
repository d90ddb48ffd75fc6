"""The plots of runs that relax."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from optbench.tasks import plotting
from optbench.tasks.declarations import Metric
from optbench.tasks.plotting import Plot, against_cost, colour_of, distribution, known_terms
from optbench.tasks.relaxation import metrics
from optbench.tasks.relaxation.metrics import SUCCESS_KCAL
from optbench.tasks.relaxation.tables import compares_optimizers, known_at_steps
from optbench.tasks.summary import Group


def plots(group: Group) -> Iterator[Plot]:
    """Yield the distributions of the energies and the RMSD, and quality against cost."""
    if metrics.ENERGY_DROP in group.headline:
        drop = distribution(metrics.ENERGY_DROP.term, "E0 − E_T (kcal/mol)")
        yield Plot("drop", "Energy drop", drop)
    yield Plot("success", "Success against the threshold", _success)
    residual = distribution(metrics.RESIDUAL.term, "E_T − E_opt (kcal/mol)", SUCCESS_KCAL)
    yield Plot("residual", "Residual energy", residual)
    pct = distribution(metrics.PCT_T.term, "pct (%)", 100)
    yield Plot("pct", "Share of the way to the minimum", pct)
    rmsd = distribution(metrics.RMSD.term, "heavy-atom RMSD (Å)")
    yield Plot("rmsd", "Distance from the reference", rmsd)
    quality = _quality(group)
    time = against_cost(quality, metrics.SECONDS, "seconds per conformer")
    yield Plot("time", "Quality against time", time, is_cost=True)
    calls = against_cost(quality, metrics.FORCE_CALLS, "force calls")
    yield Plot(
        "calls",
        "Quality against force calls",
        calls,
        is_cost=True,
        leads=compares_optimizers(group),
    )
    yield Plot("steps", "Progress against steps", _steps, is_cost=True)


def _quality(group: Group) -> Metric:
    """Return the measure to set against cost. Optimizers get one even without an oracle."""
    first = metrics.PCT_SUCCESS if metrics.PCT_SUCCESS in group.headline else group.headline[0]
    if not compares_optimizers(group):
        return first
    declared = (metric for task in reversed(group.tasks) for metric in task.declared.metrics)
    shares = (m for m in declared if m.statistic == "share" and m.higher_is_better)
    known = (m for m in (first, *shares) if any(run.value(m) is not None for run in group.runs))
    return next(known, first)


def _success(axes: Axes, group: Group) -> bool:
    thresholds = np.geomspace(0.01, 100, 401)
    drawn = []
    for place, summary in enumerate(group.runs):
        if total := len(known_terms(summary, metrics.PCT_SUCCESS.term)):
            residuals = np.sort(known_terms(summary, metrics.RESIDUAL.term))
            below = np.searchsorted(residuals, thresholds)
            axes.step(thresholds, 100 * below / total, color=colour_of(place), linewidth=1.8)
            drawn.append(place)
    axes.axvline(SUCCESS_KCAL, color=plotting.INK, linestyle=":", linewidth=1)
    axes.set(xscale="log", xlim=(0.01, 100), ylim=(-3, 103))
    axes.set(xlabel="threshold on the residual (kcal/mol)", ylabel="pct_success (%)")
    axes.xaxis.set_major_formatter(plotting.PLAIN_NUMBERS)
    return plotting.draw_legend(axes, group, drawn)


def _steps(axes: Axes, group: Group) -> bool:
    quality = next(iter(known_at_steps(group)), metrics.PCT_DIV)
    drawn = []
    for place, summary in enumerate(group.runs):
        if not summary.at_steps:
            continue
        relaxations = [o.relaxation for o in summary.run.outcomes if o.relaxation]
        last = max([*summary.at_steps, *(relaxation.steps for relaxation in relaxations)])
        line = [
            (step, sample.value(quality))
            for step, sample in {**summary.at_steps, last: summary}.items()
            if plotting.draw_point(axes, step, sample, quality, place)
        ]
        if line:
            axes.plot(*np.array(line).T, color=colour_of(place), linewidth=1.5)
            drawn.append(place)
    plotting.set_log_axes(axes, "steps", quality)
    return plotting.draw_legend(axes, group, drawn)
