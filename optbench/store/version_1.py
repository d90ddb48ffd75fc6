"""What a store of version 1 did not record, as far as its other facts reveal it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from optbench.conformer import Geometry
from optbench.records import Protocol, Relaxation
from optbench.store.codec import Body

_PROGRAM = "psi4"  # the one oracle whose releases differ, and which that version did not tell apart
_AGAIN = "Run its command again, which starts a new run."


def release_of(entry: Body) -> str | None:
    """Return the release, or the several, of a run's oracle."""
    oracle = entry["oracle"]
    if oracle is None or "release" in oracle:
        return oracle and oracle["release"]
    return entry["versions"].get(_PROGRAM, "unknown") if oracle["engine"] == _PROGRAM else None


def job_doubt(job_id: str, jobs: Mapping[str, Body], runs: Mapping[str, Body]) -> str | None:
    """Say why a job's stored conformers may not be those that it relaxed.

    That version kept one list of conformers for each file, as the first run had read them.
    """
    if "conformers" in jobs[job_id]:
        return None
    data = jobs[job_id]["data"]
    on_file = [
        entry
        for entry in runs.values()
        if (job := jobs.get(entry["job"]))
        and "version" not in entry
        and job["data"]["sha256"] == data["sha256"]
    ]
    if not on_file:
        return None
    level = jobs[on_file[0]["job"]]["data"]["level"]
    if level != data["level"]:
        return f"optbench 0.1 stored it with the set's energies as read at {level}. {_AGAIN}"
    first = on_file[0]["conformers"]
    for entry in on_file:
        ids = entry["conformers"]
        renamed = ids[: len(first)] != first[: len(ids)] and not set(ids).isdisjoint(first)
        if entry["job"] == job_id and renamed:
            return (
                "optbench 0.1 stored the set's molecules under two namings, so its scores may "
                f"stand under the wrong molecules. {_AGAIN}"
            )
    return None


def run_doubt(entry: Body) -> str | None:
    """Say so if a run's scores come from several releases of its oracle."""
    if "," in (release := release_of(entry) or ""):
        return f"Its energies come from several releases of {_PROGRAM} ({release}). {_AGAIN}"
    return None


def completed(relaxation: Relaxation, start: Geometry, protocol: Protocol) -> Relaxation:
    """Return a relaxation with the flags that it was stored without."""
    end, reason = relaxation.positions, relaxation.failure or ""
    if end is None:
        outside = ":" in protocol.optimizer and reason.startswith("the optimizer raised")
        return replace(relaxation, raised=outside or reason.startswith("the calculator raised"))
    from optbench.chem.stereo import stereo_changed

    fits = end.shape == start.positions.shape  # see `job_doubt`
    return replace(relaxation, stereo_changed=fits and stereo_changed(start, end))
