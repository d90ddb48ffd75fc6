"""A run's errors apart: by charge, by the kind of the scanned bond, and group by group."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from optbench.datasets.group_keys import group_of
from optbench.tasks.assessment import Assessment
from optbench.tasks.energies import metrics
from optbench.tasks.energies.metrics import FrameErrors
from optbench.tasks.sample import Sample


@dataclass(frozen=True)
class GroupErrors:
    """The figures of one scan, or of one molecule's conformers, in kcal/mol."""

    molecule: str
    scan: str | None
    dihedral: str | None
    bond: str | None
    charge: int
    n: int
    mae_kcal: float | None
    rmse_kcal: float | None
    barrier_error_kcal: float | None
    r2: float | None
    spearman: float | None
    pick_cost_kcal: float | None


def by_charge(assessments: Sequence[Assessment]) -> dict[str, Sample]:
    """Return the frames of neutral molecules and of ions, as far as there are any."""
    parts: dict[str, list[Assessment]] = {"neutral": [], "ions": []}
    for each in assessments:
        parts["ions" if each.outcome.conformer.start.charge else "neutral"].append(each)
    return {name: Sample(own) for name, own in parts.items() if own}


def by_bond(assessments: Sequence[Assessment]) -> dict[str, Sample]:
    """Return the frames of the scans about each kind of bond, the largest MAE first."""
    parts = defaultdict(list)
    for each in assessments:
        conformer = each.outcome.conformer
        if group_of(conformer)[0] and "bond" in conformer.keys:
            parts[str(conformer.keys["bond"])].append(each)
    samples = {name: Sample(own) for name, own in parts.items()}
    known = [name for name in samples if samples[name].value(metrics.MAE) is not None]
    known.sort(key=lambda name: -(samples[name].value(metrics.MAE) or 0))
    return {name: samples[name] for name in known}


def by_group(assessments: Sequence[Assessment]) -> list[GroupErrors]:
    """Return each group's figures, in the set's order."""
    found = []
    for frames in metrics.groups_of(assessments):
        parts, sample = [each.part(FrameErrors) for each in frames], Sample(frames)
        zero = min(parts, key=lambda part: (part.reference_kcal, part.conformer.id))
        conformer, is_scan = zero.conformer, group_of(zero.conformer)[0]
        scan, dihedral, bond = (
            str(conformer.keys[key]) if is_scan and key in conformer.keys else None
            for key in ("scan", "dihedral", "bond")
        )
        found.append(
            GroupErrors(
                conformer.molecule,
                scan,
                dihedral,
                bond,
                conformer.start.charge,
                len(frames),
                sample.value(metrics.MAE),
                sample.value(metrics.RMSE),
                zero.barrier_error_kcal,
                zero.r2,
                zero.spearman,
                zero.pick_cost_kcal,
            )
        )
    return found
