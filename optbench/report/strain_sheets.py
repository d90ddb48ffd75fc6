"""The tables of a run with strain: how much there is, and which terms hold it."""

from __future__ import annotations

from statistics import fmean

from optbench.metrics.by_kind import STRAINED, StrainGroup, shown_size
from optbench.metrics.scores import own_strain
from optbench.records import StrainTerm
from optbench.report.columns import Cell, Sheet, cells, headings, number
from optbench.report.summary import Entry, Group
from optbench.units import KCAL_PER_MOL

MOST_GROUPS = 5  # of each run
AROMATIC = "A colon is an aromatic bond."
_WAYS = {"bond": ("too short", "too long"), "angle": ("too narrow", "too wide")}


def strain(group: Group) -> Sheet:
    """Return each run's strain, beside the residual that it is a part of."""
    names = ["pct_settled", "strain_kcal"]
    names += ["gap_kcal", "residual_kcal"] * group.has_references
    rows = [
        [Cell(entry.label), *cells(entry, names), Cell(number(_gradients(entry), 1))]
        for entry in group.entries
        if entry.run.strain
    ]
    header = [("calculator", ""), *headings(names), ("gradients", "mean")]
    split = "The residual is the strain plus the gap from that minimum to the reference conformer."
    notes = ["Strain is the energy above the nearest DFT minimum. " + split * group.has_references]
    return Sheet("Strain", header, rows, notes=notes, leading=True)


def diagnosis(group: Group) -> Sheet:
    """Return the kinds of term that hold most of each run's strain."""
    rows, aromatic = [], False
    for entry in group.entries:
        total = sum(own_strain(verdict) or 0 for verdict in entry.verdicts)
        for found in entry.strain_groups[:MOST_GROUPS]:
            share = number(100 * found.kcal / total, 0)
            rows.append([Cell(entry.label), Cell(finding(found)), Cell(share)])
            aromatic |= ":" in found.group
    note = (
        f"A term is counted if it holds {STRAINED / KCAL_PER_MOL:g} kcal/mol or more, in "
        f"conformers that diverged too. {AROMATIC * aromatic}"
    )
    header = [("calculator", ""), ("finding", ""), ("share", "%")]
    return Sheet(
        "Where the strain is", header, rows, text_columns=2, notes=[note.strip()], leading=True
    )


def finding(found: StrainGroup) -> str:
    """Return a group in words: "S–H bonds, 2 of 2, 0.27 Å too short, 38 kcal/mol each"."""
    return (
        f"{plural(found.kind, found.group)}, {found.n:,} of {found.n_of_kind:,}, "
        f"{_error(found.kind, found.error)}, {_kcal(found.kcal_each)} each"
    )


def described(term: StrainTerm) -> str:
    """Return one term in words, with its atoms counted from 1."""
    atoms = "–".join(f"{e}{atom + 1}" for e, atom in zip(term.elements, term.atoms, strict=True))
    error = _error(term.kind, shown_size(term.kind, term.error))
    return f"{atoms} {error}, {_kcal(term.energy / KCAL_PER_MOL)}"


def plural(kind: str, group: str) -> str:
    """Return the name of all the terms of one kind."""
    return f"torsions about {group}" if kind == "torsion" else f"{group} {kind}s"


def _error(kind: str, error: float) -> str:
    size = abs(error)
    if kind == "bond":
        return f"{size:.{2 if size >= 0.1 else 3}f} Å {_WAYS[kind][error > 0]}"
    return (
        f"{size:.{0 if size >= 10 else 1}f}° {_WAYS[kind][error > 0] if kind in _WAYS else 'off'}"
    )


def _kcal(energy: float) -> str:
    return f"{energy:,.{0 if energy >= 10 else 1 if energy >= 1 else 2}f} kcal/mol"


def _gradients(entry: Entry) -> float | None:
    strains = (outcome.strain for outcome in entry.run.outcomes)
    counts = [strain.gradients for strain in strains if strain and strain.gradients]
    return fmean(counts) if counts else None
