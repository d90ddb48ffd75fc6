"""The plots of relative energies, and the profiles of scans that the page draws."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba

from optbench.chem.molecule import atom_label
from optbench.conformer import Conformer
from optbench.datasets.group_keys import Dihedral, dihedrals_of, group_of, written
from optbench.escaping import plain
from optbench.tasks.assessment import Assessment
from optbench.tasks.energies import metrics
from optbench.tasks.energies.angles import rows_along, scan_angles
from optbench.tasks.energies.metrics import FrameErrors
from optbench.tasks.plotting import INK, Draw, Plot, against_cost, colour_of, distribution
from optbench.tasks.sample import Sample
from optbench.tasks.summary import Group
from optbench.tasks.view import Profile

_MOST_POINTS = 1000  # that are drawn one by one


def plots(group: Group) -> Iterator[Plot]:
    """Yield the errors, each calculator against the reference for conformers, and the cost."""
    errors = distribution(metrics.EACH_ERROR.value, "error (kcal/mol)", 0)
    yield Plot("relative-error", "Error in relative energies", errors)
    if not all(group_of(outcome.conformer)[0] for outcome in group.runs[0].run.outcomes):
        for place, summary in enumerate(group.runs):
            title = f"{plain(summary.label)} against the reference"
            yield Plot(f"parity-{place + 1}", title, _parity(place))
    cost = against_cost(metrics.MAE, metrics.SECONDS, "seconds for each frame")
    yield Plot("error-and-cost", "Error against cost", cost, is_cost=True)


def _parity(place: int) -> Draw:
    """Return a plot of one run's relative energies over the reference's."""

    def draw(axes: Axes, group: Group) -> bool:
        parts = [each.part(FrameErrors) for each in group.runs[place].assessments]
        points = [(f.reference_kcal, f.relative_kcal) for f in parts if f.error_kcal is not None]
        if not points:
            return False
        (x, y), colour = np.array(points).T, colour_of(place)
        few = len(parts) <= _MOST_POINTS
        # The reference alone sets the width, so that the runs' plots can be compared.
        right = 1.05 * np.quantile([f.reference_kcal for f in parts], 1 if few else 0.995) or 1.0
        bottom, top = -0.5 * right, 1.5 * right
        outside = int(((x > right) | (y < bottom) | (y > top)).sum())
        x, y = x.clip(0, right), y.clip(bottom, top)
        if few:
            axes.plot(x, y, "o", color=colour, alpha=0.6, ms=4.5, mew=0, clip_on=False)
        else:
            stops = np.array([to_rgba(colour, 0.25), to_rgba(colour), to_rgba("black")])
            shades = LinearSegmentedColormap.from_list("", stops)
            extent = 0, right, bottom, top
            axes.hexbin(
                x, y, gridsize=(48, 16), extent=extent, bins="log", mincnt=1, cmap=shades, lw=0
            )
        axes.axline((0, 0), slope=1, color=INK, linestyle=":", linewidth=1)
        edge = f"; {outside:,} beyond the plot are at its edge" if outside else ""
        axes.set(xlim=(0, right), ylim=(bottom, top), xlabel=f"reference (kcal/mol){edge}")
        axes.set_ylabel("calculated (kcal/mol)")
        return True

    return draw


def profiles(group: Group) -> Iterator[Profile]:
    """Yield each scan's reference and calculated energies over its angle."""
    by_id = [{each.outcome.conformer.id: each for each in s.assessments} for s in group.runs]
    for frames in metrics.groups_of(group.runs[0].in_set_order):
        conformers = [each.outcome.conformer for each in frames]
        is_scan, name = group_of(conformers[0])
        if not is_scan or len(frames) < 2:
            continue
        dihedrals = dihedrals_of(conformers[0])
        rows = rows_along(conformers, dihedrals, dihedrals[0]) if dihedrals else []
        if not rows or min(map(len, rows)) < 2:  # it has no angles, or they vary together
            yield _profile(f"Scan {name}", conformers, by_id)
            continue
        for row in rows:
            own = [conformers[place] for place in row]
            at = [
                f"{_labelled(own[0], d)} at {scan_angles(own, d)[0]:z.0f}°" for d in dihedrals[1:]
            ]
            yield _profile(", ".join([f"Scan {name}", *at]), own, by_id)


def _labelled(frame: Conformer, dihedral: Dihedral) -> str:
    """Return a dihedral as the drawings number its atoms, such as "C1–C2–C3–O4"."""
    return "–".join(atom_label(frame.start.numbers, atom) for atom in dihedral)


def _profile(title: str, frames: list[Conformer], by_id: list[dict[str, Assessment]]) -> Profile:
    """Return the curves of some frames over their first dihedral, or else in their order."""
    first, atoms = frames[0], next(iter(dihedrals_of(frames[0])), ())
    x = scan_angles(frames, atoms) if atoms else list(map(float, range(1, len(frames) + 1)))
    order = np.argsort(x, kind="stable").tolist()
    runs = [[run[frames[place].id] for place in order] for run in by_id]
    facts = (
        first.keys.get("bond"),
        atoms and f'{_labelled(first, atoms)} ("{written([atoms])}" from 0)',
        first.start.charge and f"charge {first.start.charge:+}",
        first.molecule not in title and first.molecule,
    )
    return Profile(
        title=title,
        caption=", ".join(str(fact) for fact in facts if fact),
        conformer=first,
        marked=atoms[1:3],
        x_label="dihedral (°)" if atoms else "frame",
        y_label="kcal/mol",
        score_label="RMSE",
        x=sorted(x),
        reference=list(map(metrics.EACH_REFERENCE.value, runs[0])),
        curves=[list(map(metrics.EACH_ENERGY.value, own)) for own in runs],
        scores=[Sample(own).value(metrics.RMSE) for own in runs],
    )
