"""What the stores of earlier versions did not record, as far as their other facts reveal it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from optbench.conformer import Conformer
from optbench.notices import Notice, notice
from optbench.records import OracleInfo, Relaxation
from optbench.store.schema import Body
from optbench.store.sqlite import Store

_PROGRAM = "psi4"  # the one oracle whose releases differ, which version 1 did not tell apart
_CORRECTED_POTENTIALS = ("aimnet2", "so3lr")


def with_reference_changes(conformers: Iterable[Conformer]) -> dict[str, Conformer]:
    """Return by id conformers that were stored without `reference_changed`, with that field."""
    from optbench.chem.references import with_reference_change

    return {conformer.id: with_reference_change(conformer) for conformer in conformers}


def with_broken_flag(score: Body) -> Body:
    """Add to a score of 0.5 or earlier the flag that only the opening of its failure gave."""
    return {"broken": str(score.get("failure")).startswith("broken geometry: "), **score}


def may_have_stalled(relaxation: Relaxation | None) -> bool:
    """Return whether a relaxation has the failure that releases before 0.5 stored for a stall."""
    return relaxation is not None and relaxation.failure == "non-finite positions"


def potential_doubt(job: Body) -> Notice | None:
    """Warn of AIMNet2 or SO3LR results from before 0.5."""
    name = job["calculator"]["spec"].lower()
    is_outdated = name in _CORRECTED_POTENTIALS and "level_revision" not in job
    return notice("corrected-potential", case=name) if is_outdated else None


def release_of(entry: Body) -> str | None:
    """Return the release, or the several, of a run's oracle."""
    oracle = entry["oracle"]
    if oracle is None or "release" in oracle:
        return oracle and oracle["release"]
    return entry["versions"].get(_PROGRAM, "unknown") if oracle["engine"] == _PROGRAM else None


def job_doubt(job_id: str, jobs: Mapping[str, Body], runs: Mapping[str, Body]) -> Notice | None:
    """Warn if a job's stored conformers may not be those that it relaxed.

    Version 1 kept one list of conformers for each file, as the first run had read them.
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
        return notice("stored-ambiguously", case="level", level=level)
    first = on_file[0]["conformers"]
    for entry in on_file:
        ids = entry["conformers"]
        renamed = ids[: len(first)] != first[: len(ids)] and not set(ids).isdisjoint(first)
        if entry["job"] == job_id and renamed:
            return notice("stored-ambiguously", case="names")
    return None


def run_doubt(entry: Body) -> Notice | None:
    """Warn if a run's scores come from several releases of its oracle."""
    if "," in (releases := release_of(entry) or ""):
        return notice("mixed-oracle-releases", program=_PROGRAM, releases=releases)
    return None


def file_under_release(store: Store, run_id: str, start_scope: str, oracle: OracleInfo) -> bool:
    """Copy a version 1 run's scores to its oracle's release, if all are known to come from it.

    `start_scope` is the scope of the run's conformers, under which their starts were scored.
    """
    runs = store.read("run", "")
    unfiled = (entry for entry in runs.values() if "release" not in (entry["oracle"] or {}))
    if {release_of(entry) for entry in unfiled} - {None, oracle.release}:
        return False
    job_id, old = runs[run_id]["job"], f"{oracle.engine} {oracle.level}"
    steps = "terminal", *store.read("job", "", job_id)[job_id]["protocol"]["score_at"]
    places = [("start score", start_scope, ""), *(("score", job_id, f" {step}") for step in steps)]
    scores = [
        (kind, f"{owner} {old} {oracle.release}{step}", key, body)
        for kind, owner, step in places
        for key, body in store.read(kind, f"{owner} {old}{step}").items()
    ]
    if any(body["reused"] for *_, body in scores):
        return False
    for score in scores:
        store.put(*score)
    return True
