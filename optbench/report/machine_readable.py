"""Reports for programs: JSON with everything, and CSV with one row per run."""

from __future__ import annotations

import csv
import io
import itertools
import json
from dataclasses import asdict
from typing import Any

from optbench.escaping import spreadsheet
from optbench.metrics.by_kind import shown_size
from optbench.metrics.comparison import Difference
from optbench.metrics.scores import METRICS, PAPER_METRICS, Verdict, conformer_figures
from optbench.report import published
from optbench.report.notes import all_warnings, run_warnings
from optbench.report.sheets import leaderboard_notes, neighbour_differences
from optbench.report.strain_sheets import finding
from optbench.report.summary import Entry, Group, Report, Sample
from optbench.units import KCAL_PER_MOL

FORMAT_VERSION = 1
COMPARED = (
    "pct_success", "pct_div", "pct_T", "residual_kcal", "energy_drop_kcal", "rmsd_mean",
    "force_calls_mean", *(name for name in METRICS if name not in PAPER_METRICS),
)  # fmt: skip
# The CSV's counts that stand before the metrics.
_FIRST_COUNTS = (
    "n", "n_scored", "n_unscored", "n_diverged", "n_without_reference", "n_pct_undefined",
    "n_near_threshold", "n_bonds_changed", "n_rmsd_cut_short",
)  # fmt: skip
# These follow the others, and any count in neither list follows these, so that no column moves.
_LATER_COLUMNS = [
    "n_stereo_changed", "n_raised", "n_skipped", "doubts", "n_strain_lower_bound",
    "n_strain_failed", "n_covered", "n_without_tfd", "n_dde", "n_dde_alone", "n_dde_no_energy",
    "n_dde_no_zero", "n_not_minima",
    *(name + end for name in METRICS if name not in PAPER_METRICS for end in ("", "_low", "_high")),
    "n_tuned_on",
]  # fmt: skip


def to_json(report: Report) -> str:
    """Return the whole report, unrounded."""
    document = {
        "format_version": FORMAT_VERSION,
        "warnings": all_warnings(report),
        "notes": [note for group in report.groups for note in leaderboard_notes(group)],
        "runs": [
            _run(entry, group, report.by) for group in report.groups for entry in group.entries
        ],
        "comparisons": [pair for group in report.groups for pair in _comparisons(group)],
    }
    if report.published:
        document["published"] = [
            {**row, "source": published.SOURCE} for row in published.published_rows()
        ]
    return json.dumps(document, indent=1, allow_nan=False, default=_plain) + "\n"


def to_csv(report: Report) -> str:
    """Return a row for each run, followed by rows for its parts and its scored steps."""
    rows = []
    for group in report.groups:
        for entry in group.entries:
            run = entry.run
            which = {
                "calculator": run.calculator.name,
                "label": entry.label,
                "source": "measured",
                "group": group.title,
                "optimizer": run.protocol.optimizer,
                "oracle": run.oracle.engine if run.oracle else None,
                "complete": run.complete,
                "doubts": " ".join(run.doubts),
                "n_tuned_on": len(run.tuned_on),
                "warnings": " ".join(run_warnings(entry)),
            }
            failures = (
                f"{v.outcome.conformer.id}: {v.failure if v.raised else v.reason}"
                for v in entry.failures
            )
            rows.append({**which, "part": None, **_flat(entry), "failures": " | ".join(failures)})
            parts = {f"step {step}": sample for step, sample in entry.at_steps.items()}
            if report.by is not None:
                parts |= {f"{report.by}={k}": part for k, part in entry.split_by(report.by).items()}
            rows += [{**which, "part": name, **_flat(part)} for name, part in parts.items()]
    for row in published.published_rows() if report.published else []:
        name, figures = published.label_of(row), {key: row[key] for key in published.METRICS}
        source = f"published: {published.SOURCE}"
        rows.append({"calculator": name, "label": name, "source": source, **figures})

    file = io.StringIO()
    listed = (*_FIRST_COUNTS, *_LATER_COLUMNS)
    last = [*_LATER_COLUMNS, *(n for n in report.entries[0].counts if n not in listed), "warnings"]
    columns = [name for name in rows[0] if name not in last] + last
    writer = csv.DictWriter(file, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: spreadsheet(v) if isinstance(v, str) else v for k, v in row.items()})
    return file.getvalue()


def _flat(sample: Sample) -> dict[str, Any]:
    row: dict[str, Any] = dict(sample.counts)
    for name in METRICS:
        row[name] = sample.value(name)
        row[f"{name}_low"], row[f"{name}_high"] = sample.interval(name) or (None, None)
    return row


def _figures(sample: Sample) -> dict[str, Any]:
    return {
        **sample.counts,
        **{name: sample.value(name) for name in METRICS},
        "intervals": {name: sample.interval(name) for name in METRICS},
    }


def _run(entry: Entry, group: Group, by: str | None) -> dict[str, Any]:
    run, oracle = entry.run, entry.run.oracle
    record = {
        "calculator": run.calculator.name,
        "label": entry.label,
        "id": run.id,
        "group": group.title,
        "complete": run.complete,
        "missing_shards": run.missing_shards,
        "precision": run.precision,
        "strain": run.strain,
        "minima": run.minima,
        "tuned_on": run.tuned_on,
        "warnings": run_warnings(entry),
        **_figures(entry),
        "provenance": {
            "calculator": asdict(run.calculator),
            "set": asdict(run.data),
            "protocol": {**vars(run.protocol), "options": dict(run.protocol.options)},
            "oracle": oracle
            and {
                "engine": oracle.engine,
                "level": oracle.level,
                "error_kcal": oracle.error / KCAL_PER_MOL,
            },
            "versions": dict(run.versions),
            "created": run.created,
        },
        "skipped": list(map(asdict, run.skipped)),
        "strain_groups": [vars(g) | {"finding": finding(g)} for g in entry.strain_groups],
        "errors_by_kind": list(map(vars, entry.error_groups)),
        "at_steps": [{"step": step, **_figures(part)} for step, part in entry.at_steps.items()],
    }
    if by is not None:
        record["by"] = [
            {"key": by, "value": value, **_figures(part)}
            for value, part in entry.split_by(by).items()
        ]
    return {**record, "conformers": list(map(_conformer, entry.in_set_order))}


def _conformer(verdict: Verdict) -> dict[str, Any]:
    strain = verdict.outcome.strain
    terms = strain and [
        {
            **{name: getattr(term, name) for name in ("kind", "atoms", "elements", "group")},
            "error": shown_size(term.kind, term.error),
            "kcal": term.energy / KCAL_PER_MOL,
        }
        for term in strain.terms
        if term.energy
    ]
    return conformer_figures(verdict) | {
        "molecule": verdict.outcome.conformer.molecule,
        "strain_terms": None if verdict.strain_kcal is None else terms,
    }


def _comparisons(group: Group) -> list[dict[str, Any]]:
    """Return every pair. What the table of paired differences shows is as it stands there."""
    pairs, shown = [], neighbour_differences(group)
    for first, second in itertools.combinations(group.entries, 2):
        differences = {name: first.less(second, name) for name in COMPARED}
        differences |= shown.get((first, second), {})
        pairs.append(
            {
                "group": group.title,
                "first": first.label,
                "second": second.label,
                "differences": {
                    name: found and _difference(found) for name, found in differences.items()
                },
            }
        )
    return pairs


def _difference(found: Difference) -> dict[str, Any]:
    return {**asdict(found), "p_adjusted": found.p_adjusted, "significant": found.significant}


def _plain(value: Any) -> Any:
    """Return a NumPy number as Python's, and an option of any other type as its text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
