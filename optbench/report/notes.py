"""The sentences under a table: what is unfinished, missing or in doubt."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence

from optbench.datasets.set_warnings import NOT_MINIMA
from optbench.engines.registry import traits
from optbench.metrics.drift import LARGEST_FORCE
from optbench.metrics.scores import Verdict, below_reference, has_failed, has_not_moved
from optbench.report.summary import Entry, Group, Report, counted
from optbench.runs.leakage import first_few, flattery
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


def set_warnings(entry: Entry) -> list[str]:
    """Return what is wrong or assumed of a run's set, as far as the run shows."""
    run, counts, found = entry.run, entry.counts, list(entry.run.set_warnings)
    if number := counts["n_not_minima"]:
        found.append(
            f"{NOT_MINIMA}: the stored forces on {number:,} of its "
            f"{counted(counts['n'], 'conformer')} exceed {LARGEST_FORCE * BOHR / HARTREE:g} "
            "Hartree/Bohr. Drift from those is no error of a calculator. Drop --minima."
        )
    if lower := below_reference(entry.in_set_order):
        lead = f"{NOT_MINIMA} of" if run.minima else "Some references are not minima of"
        depth = -min(verdict.residual_kcal or 0 for verdict in lower)
        found.append(
            f"{lead} {run.data.level}: {entry.label} ends up to {depth:.2f} kcal/mol below those "
            f"of {_named(lower)}. Check --level, or relax them with `optbench dataset build`."
        )
    return found


def run_warnings(entry: Entry) -> list[str]:
    """Return all that a reader must know before using one run's figures. Every output shows it."""
    run, label = entry.run, entry.label
    found = [incompleteness(entry), *(f"{label}: {doubt}" for doubt in run.doubts)]
    found.append(run.force_problem and f"{label}: {run.force_problem}")
    found += [flattery(label, run.tuned_on)] if run.tuned_on else []
    found += [f"{label}: {text}" for text in _flattering(entry)]
    return [*filter(None, found), *set_warnings(entry)]


def _flattering(entry: Entry) -> Iterator[str]:
    """Yield each way in which a run's figures look better than its calculator is."""
    run, verdicts = entry.run, entry.in_set_order
    if still := list(filter(has_not_moved, verdicts)):
        cause = "its forces there are below --fmax" if run.protocol.steps else "--steps is 0"
        yield (
            f"{counted(len(still), 'relaxation')} did not move from the start ({_named(still)}), "
            f"as {cause}. Such a geometry says nothing of the calculator."
        )
    ended = [r for v in verdicts if (r := v.outcome.relaxation) and r.failure is None and r.steps]
    if run.minima and 2 * (early := sum(not r.converged for r in ended)) > len(ended):
        yield (
            f"{early:,} of {counted(len(ended), 'relaxation')} did not converge, so their drift "
            "may be understated. Raise --steps, or --fmax if the forces are noisy."
        )
    if (run.minima or run.oracle is None) and (failed := list(filter(has_failed, verdicts))):
        yield (
            f"It failed on {counted(len(failed), 'conformer')} ({_named(failed)}), which its means "
            "leave out."
        )
    if any(o.strain and o.strain.gradients and not o.strain.saddle_checked for o in run.outcomes):
        yield (
            "Its strain is from optbench 0.4 or earlier, which could stop on a saddle point, so it "
            "may be too low. Run it again with --strain, which reuses the stored gradients."
        )


def _named(verdicts: Sequence[Verdict]) -> str:
    return first_few([verdict.outcome.conformer.id for verdict in verdicts])


def warnings_of(group: Group) -> list[str]:
    """Return the warnings of a group's runs, each once, and any on comparing them."""
    found = [text for entry in group.entries for text in run_warnings(entry)]
    if len({entry.run.strain for entry in group.entries} - {None}) > 1:
        found.append(
            "Some of these runs estimated their strain, and others relaxed for it. An estimate "
            "can be lower, so give them all one --strain before comparing them."
        )
    return list(dict.fromkeys(found))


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
        calculator = entry.run.calculator
        if calculator.level in (None, data.level):
            continue
        if traits(calculator.engine).dear_forces:
            yield f"{entry.label} relaxed at {calculator.level}, and not at the set's {data.level}."
        else:
            trained[str(calculator.level)].append(entry.label)
    for level, labels in trained.items():
        flags = f"--level {shlex.quote(level)}"
        flags += "" if data.level_assumed else " --energy-unit ignore --strain estimate"
        advice = f"`{flags}` scores at its own."
        if group.minima:
            advice = f"`optbench dataset build --level {shlex.quote(level)}` finds its own minima."
        yield (
            f"{', '.join(labels)}: trained at {level} and scored at {data.level}, so the "
            "difference between the levels counts as error. "
            + (advice if "/" in level else "optbench lacks that level.")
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
    if number := counts["n_strain_bonds_changed"]:
        yield (
            f"the oracle relaxes {counted(number, 'conformer')} to another molecule, left out of "
            "the mean strain"
        )
    relaxed = sum(verdict.drift.covered is not None for verdict in entry.verdicts)
    if counts["n_covered"] < relaxed:
        yield f"covers {counts['n_covered']:,} of {counted(relaxed, 'conformer')}"
    if number := counts["n_dde_no_zero"]:
        yield f"no ΔΔE for {counted(number, 'conformer')} whose molecule's lowest is not covered"
    if not run.minima and (number := counts["n_pct_undefined"]):
        yield f"{counted(number, 'conformer')} started at the minimum, left out of pct_T"
    if number := counts["n_rmsd_cut_short"]:
        yield f"the RMSD of {counted(number, 'conformer')} is an upper bound (search cut short)"
