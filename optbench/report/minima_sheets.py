"""The tables of runs on a set of minima."""

from __future__ import annotations

from collections import defaultdict
from statistics import fmean

from optbench.metrics.scores import Verdict
from optbench.report.columns import ABSENT, Cell, Sheet, cell, cells, headings, number
from optbench.report.strain_sheets import AROMATIC, plural
from optbench.report.summary import Group

MOST_KINDS = 2  # of each of bonds, angles and torsions, for each run
MOST_MOLECULES = 5  # for each run
_FEWEST_MOLECULES = 3  # that a kind is seen in, if there are as many


def conformers(group: Group) -> Sheet:
    """Return whether each calculator keeps the conformers of a molecule apart and in order."""
    names = ["pct_lowest_kept", "pct_merged"]
    rows = [
        [Cell(entry.label), Cell(f"{entry.counts['n_dde']:,}"), *cells(entry, names)]
        for entry in group.entries
        if entry.counts["n_dde"]
    ]
    note = (
        "Lowest kept: molecules whose lowest conformer is DFT's. Merged: conformers that fall into "
        "one that DFT puts lower."
    )
    header = [("calculator", ""), ("with ΔΔE", "conformers"), *headings(names)]
    return Sheet("Conformers of one molecule", header, rows, notes=[note])


def geometry(group: Group) -> Sheet:
    """Return the size of the errors in bonds, angles and torsions."""
    names = ["bond_rms_mean", "angle_rms_mean", "torsion_rms_mean"]
    rows = [[Cell(entry.label), *cells(entry, names)] for entry in group.entries]
    return Sheet("Bonds, angles and torsions", [("calculator", ""), *headings(names)], rows)


def kinds(group: Group) -> Sheet:
    """Return the kinds of bond, angle and torsion that each calculator moves most."""
    rows = []
    for entry in group.entries:
        for kind, places, unit in (("bond", 3, "Å"), ("angle", 1, "°"), ("torsion", 1, "°")):
            own = [found for found in entry.error_groups if found.kind == kind]
            common = [found for found in own if found.n_molecules >= _FEWEST_MOLECULES]
            for found in (common or own)[:MOST_KINDS]:
                name = f"{plural(kind, found.group)} ({unit})"
                bias = cell(found.mean, found.mean_interval, places, "+")
                size = cell(found.mae, found.mae_interval, places)
                rows.append([Cell(entry.label), Cell(name), Cell(f"{found.n:,}"), size, bias])
    header = [("calculator", ""), ("kind", ""), ("n", ""), ("error", "mean size"), ("bias", "mean")]
    note = f"Kinds in under {_FEWEST_MOLECULES} molecules are left to the JSON. {AROMATIC}"
    return Sheet("The largest errors, by kind", header, rows, text_columns=2, notes=[note])


def worst_molecules(group: Group) -> Sheet:
    """Return the molecules that each calculator moves furthest."""
    rows = []
    for entry in group.entries:
        molecules: dict[str, list[Verdict]] = defaultdict(list)
        for verdict in entry.verdicts:
            if verdict.rmsd is not None:
                molecules[verdict.outcome.conformer.molecule].append(verdict)
        means = {name: fmean(v.rmsd or 0 for v in own) for name, own in molecules.items()}
        for name in sorted(means, key=lambda name: -means[name])[:MOST_MOLECULES]:
            own = molecules[name]
            tfds = [v.drift.tfd for v in own if v.drift.tfd is not None]
            ddes = [v.drift.dde_kcal for v in own if v.drift.dde_kcal is not None]
            figures = (
                str(len(own)),
                number(means[name], 2),
                number(fmean(tfds), 3) if tfds else ABSENT,
                number(max(ddes, key=abs), 2, "+") if ddes else ABSENT,
            )
            rows.append([Cell(entry.label), Cell(name), *map(Cell, figures)])
    header = [("calculator", ""), ("molecule", ""), ("n", ""), *headings(["rmsd_mean", "tfd_mean"])]
    header.append(("worst ΔΔE", "kcal/mol"))
    return Sheet("The worst molecules", header, rows, text_columns=2)
