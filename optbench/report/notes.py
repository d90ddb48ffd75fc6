"""The sentences under a table: what is unfinished, missing or in doubt."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Iterator

from optbench.metrics.drift import LARGEST_FORCE
from optbench.report.summary import Entry, Group, Report, counted
from optbench.runs.leakage import flattery
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

_HARMLESS = ("optbench", "python", "device")  # among a run's versions


def incompleteness(entry: Entry) -> str | None:
    """Say why a run is incomplete and how to finish it, or return None if it is complete."""
    run, counts = entry.run, entry.counts
    if run.complete:
        return None
    if run.oracle is None:
        done = f"{sum(outcome.relaxation is not None for outcome in run.outcomes):,}"
        state = f"{done} of {counted(counts['n'], 'conformer')} relaxed"
    else:
        state = f"{counts['n_scored']:,} of {counted(counts['n'], 'conformer')} scored"
        if counts["n_scored"] == counts["n"] and not run.missing_shards:
            strained = sum(outcome.strain is not None for outcome in run.outcomes)
            if run.strain and strained < counts["n"]:
                state += f", and {strained:,} with their strain"
            else:
                state += ", but not at every step of --score-at"
    if run.missing_shards:
        return (
            f"{entry.label} is incomplete: {state}; missing shards: "
            f"{', '.join(run.missing_shards)}. Run them, or give their folders too."
        )
    return f"{entry.label} is incomplete: {state}. Run the same command again to resume."


def warnings_of(group: Group) -> list[str]:
    """Return a sentence for each incomplete run, and for each doubt about one."""
    doubts = [f"{entry.label}: {doubt}" for entry in group.entries for doubt in entry.run.doubts]
    doubts += [flattery(e.label, e.run.tuned_on) for e in group.entries if e.run.tuned_on]
    if number := group.entries[0].counts["n_not_minima"]:
        doubts.append(
            f"This set does not hold minima: the stored forces on {number:,} of its "
            f"{counted(group.entries[0].counts['n'], 'conformer')} exceed "
            f"{LARGEST_FORCE * BOHR / HARTREE:g} Hartree/Bohr. Drift from those is no error of a "
            "calculator. Drop --minima."
        )
    return [text for text in map(incompleteness, group.entries) if text] + doubts


def all_warnings(report: Report) -> list[str]:
    """Return all that a reader must know before using a report's figures."""
    return report.warnings + [text for group in report.groups for text in warnings_of(group)]


def notes_of(group: Group) -> list[str]:
    """Return what qualifies a group's figures."""
    near = defaultdict(list)
    for entry in group.entries:
        if entry.run.oracle and (number := entry.counts["n_near_threshold"]):
            near[entry.run.oracle.error / KCAL_PER_MOL].append(f"{number:,} for {entry.label}")
    notes = [
        f"Conformers within the oracle's error ({error:.2g} kcal/mol) of the 1 kcal/mol line: "
        f"{'; '.join(runs)}."
        for error, runs in near.items()
    ]
    for entry in group.entries:
        if remarks := list(_remarks(entry)):
            notes.append(f"{entry.label}: {'; '.join(remarks)}.")
    notes += _level_notes(group)
    namesakes = defaultdict(list)
    for entry in sorted(group.entries, key=lambda entry: entry.run.created):
        namesakes[entry.run.calculator.spec, str(entry.run.protocol), entry.run.oracle].append(
            entry
        )
    notes += [
        f"{spec} has several runs that share nothing. The one begun last is {alike[-1].label}."
        for (spec, *_), alike in namesakes.items()
        if len({entry.run.id for entry in alike}) > 1 and alike[-1].run.created
    ]
    if skipped := max(entry.counts["n_skipped"] for entry in group.entries):
        notes.append(
            f"--skip-invalid left out {counted(skipped, 'record')} of the set, which no figure "
            "counts. The formats md, html and json list the reasons."
        )
    if group.minima:
        return notes + list(_minima_notes(group))
    if any(entry.run.oracle is None for entry in group.entries):
        notes.append(
            "Runs with --oracle none have no energies. Score them with `optbench score`, or run "
            "the same command with an oracle."
        )
    named = {(o.conformer.smiles, o.conformer.molecule) for o in group.entries[0].run.outcomes}
    known = [smiles for smiles, _ in named if smiles]
    if len(known) > 1.2 * len(set(known)):
        notes.append(
            f"{len(known):,} names stand for {counted(len(set(known)), 'molecule')}. Intervals go "
            "by name, so they are too narrow: give a molecule's conformers one name, in one file."
        )
    counts = group.entries[0].counts
    if lacking := counts["n_without_reference"]:
        which = "The set has" if lacking == counts["n"] else f"{lacking:,} of the conformers have"
        notes.append(
            f"{which} no reference minimum (E_opt), which pct_T, pct_success and the residual "
            "need. Compute references with `optbench dataset build`."
            + " `--strain estimate` scores without them."
            * (not group.entries[0].run.strain)
        )
    elif all(o.conformer.optimal_positions is None for o in group.entries[0].run.outcomes):
        notes.append("RMSD needs the reference geometries: give `optbench run --trajectories`.")
    return notes


def _level_notes(group: Group) -> Iterator[str]:
    """Name the models that are scored at another level than they were trained at."""
    data, trained = group.entries[0].run.data, defaultdict(list)
    for entry in group.entries:
        if (level := entry.run.calculator.level) not in (None, data.level):
            trained[str(level)].append(entry.label)
    for level, labels in trained.items():
        flags = f"--level {shlex.quote(level)}" + " --energy-unit ignore --strain estimate" * (
            not data.level_assumed
        )
        yield (
            f"{', '.join(labels)}: trained at {level} and scored at {data.level}, so the "
            "difference between the levels counts as error. "
            + (f"`{flags}` scores at its own." if "/" in level else "optbench lacks that level.")
        )


def _minima_notes(group: Group) -> Iterator[str]:
    counts = group.entries[0].counts
    if number := counts["n_dde_alone"]:
        yield f"No ΔΔE for {counted(number, 'molecule')} with one conformer."
    if number := max(entry.counts["n_dde_no_energy"] for entry in group.entries):
        yield f"No ΔΔE for {counted(number, 'conformer')} for want of DFT energies."
    if number := max(entry.counts["n_without_tfd"] for entry in group.entries):
        yield f"No TFD for {counted(number, 'conformer')} without bond orders or torsions."
    if len({entry.counts["n_covered"] for entry in group.entries}) > 1:
        yield "Each row is over the conformers that it covers. Compare by the paired differences."


def _remarks(entry: Entry) -> Iterator[str]:
    run, counts = entry.run, entry.counts
    if run.precision is not None and counts["n_scored"] < counts["n"]:
        yield (
            f"a random {counts['n_scored']:,} of {counts['n']:,} were scored, enough for "
            f"pct_success to ±{run.precision:g} points"
        )
    mixed = (f"{k} ({v})" for k, v in run.versions.items() if "," in v and k not in _HARMLESS)
    if releases := " and ".join(mixed):
        yield f"made with several releases of {releases}, so a clean run may differ a little"
    if number := counts["n_bonds_changed"]:
        yield f"{counted(number, 'conformer')} ended with other bonds, as another molecule"
    if number := counts["n_stereo_changed"]:
        yield f"{counted(number, 'conformer')} ended as another stereoisomer"
    if number := counts["n_raised"]:
        yield (
            f"outside code raised an error on {counted(number, 'conformer')}, counted as diverged "
            "until the next run tries again"
        )
    if number := counts["n_strain_lower_bound"]:
        advice = " (`--strain relax` goes on)" * (run.strain == "estimate")
        yield f"the strain of {counted(number, 'conformer')} is a lower bound{advice}"
    if number := counts["n_strain_failed"]:
        yield f"the oracle gave no gradient for the strain of {counted(number, 'conformer')}"
    if run.minima and run.complete and counts["n_covered"] < counts["n"]:
        yield f"covers {counts['n_covered']:,} of {counted(counts['n'], 'conformer')}"
    if number := counts["n_dde_no_zero"]:
        yield f"no ΔΔE for {counted(number, 'conformer')} whose molecule's lowest is not covered"
    if not run.minima and (number := counts["n_pct_undefined"]):
        yield f"{counted(number, 'conformer')} started at the minimum, left out of pct_T"
    if number := counts["n_rmsd_cut_short"]:
        yield f"the RMSD of {counted(number, 'conformer')} is an upper bound (search cut short)"
