"""The tables of runs with frequencies: their true minima, and their worst saddle points."""

from __future__ import annotations

from optbench.conformer import Geometry
from optbench.tables import ABSENT, Cell, Table
from optbench.tasks.frequencies import metrics
from optbench.tasks.frequencies.metrics import FrequencyFigures
from optbench.tasks.frequencies.results import ImaginaryMode
from optbench.tasks.relaxation.metrics import PCT_CONVERGED
from optbench.tasks.summary import Group, RunSummary, headings

_MOST_SADDLES = 10  # of each run


def moved_atoms(mode: ImaginaryMode, start: Geometry) -> str:
    """Return the atoms that a mode moves most, such as "H6, H7", numbered from 1."""
    from ase.data import chemical_symbols

    return ", ".join(f"{chemical_symbols[start.numbers[atom]]}{atom + 1}" for atom in mode.atoms)


def true_minima(group: Group) -> Table:
    """Return how many of each run's relaxations ended in a minimum."""
    shown = [PCT_CONVERGED, metrics.PCT_TRUE_MINIMUM, metrics.ASYMMETRY]
    rows = [
        [Cell(summary.label), *summary.cells(shown), _saddles(summary)]
        for summary in group.runs
        if metrics.NAME in summary.run.added
    ]
    note = (
        "A true minimum converged, kept its bonds and has no mode beyond 50i cm⁻¹, by the "
        "calculator's own forces. The asymmetry of their Jacobian is about 0.001 where "
        "they are the slope of an energy."
    )
    header = [("calculator", ""), *headings(shown), ("saddles", "n")]
    return Table("True minima", header, rows, notes=[note], place="leading")


def _saddles(summary: RunSummary) -> Cell:
    is_begun = summary.value(metrics.PCT_TRUE_MINIMUM) is not None
    return Cell(f"{summary.count(metrics.N_SADDLE):,}" if is_begun else ABSENT)


def saddle_points(group: Group) -> Table:
    """Return each run's saddle points, that with the largest imaginary frequency first."""
    rows, notes = [], []
    for summary in group.runs:
        saddles = [
            (each.part(FrequencyFigures).frequencies.imaginary_modes, each.outcome.conformer)
            for each in summary.in_set_order
            if metrics.N_SADDLE.test(each)
        ]
        saddles.sort(key=lambda saddle: saddle[0][0].wavenumber)
        for modes, conformer in saddles[:_MOST_SADDLES]:
            words = summary.label, conformer.id, moved_atoms(modes[0], conformer.start)
            rows.append([*map(Cell, (*words, f"{-modes[0].wavenumber:.0f}i", str(len(modes))))])
        if len(saddles) > _MOST_SADDLES:
            notes = [f"These are each run's worst {_MOST_SADDLES}. The JSON report has them all."]
    header = [
        ("calculator", ""),
        ("conformer", ""),
        ("atoms that move", "from 1"),
        ("lowest mode", "cm⁻¹"),
        ("imaginary modes", "n"),
    ]
    return Table("Saddle points", header, rows, text_columns=3, notes=notes, place="appendix")
