"""What the stores of earlier versions did not record, as far as their other facts reveal it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from optbench.conformer import Conformer
from optbench.records import OracleInfo
from optbench.store.schema import Body
from optbench.store.sqlite import Store

_PROGRAM = "psi4"  # the one oracle whose releases differ, which version 1 did not tell apart
_AGAIN = "Run its command again, which starts a new run."
_CORRECTED_POTENTIALS = {
    "aimnet2": "summed AIMNet2's atomic energies in float32, with up to 0.17 kcal/mol of noise",
    "so3lr": "cut SO3LR's long-range terms off at 12 Å, which moves energies by up to 2 kcal/mol",
}


def task_of(conformers: Iterable[Conformer]) -> str:
    """Return the main task of a run from before version 4, which only its conformers show."""
    return "minima" if any(conformer.is_minimum for conformer in conformers) else "relaxation"


def with_reference_changes(conformers: Iterable[Conformer]) -> dict[str, Conformer]:
    """Return by id conformers that were stored without `reference_changed`, with that field."""
    from optbench.chem.references import with_reference_change

    return {conformer.id: with_reference_change(conformer) for conformer in conformers}


def potential_doubt(job: Body) -> str | None:
    """Say so if a job ran one of the potentials that release 0.5 corrected, before it did."""
    fault = _CORRECTED_POTENTIALS.get(job["calculator"]["spec"].lower())
    if fault is None or "level_revision" in job:
        return None
    return f"Its figures may be off: optbench 0.4 and earlier {fault}. {_AGAIN}"


def release_of(entry: Body) -> str | None:
    """Return the release, or the several, of a run's oracle."""
    oracle = entry["oracle"]
    if oracle is None or "release" in oracle:
        return oracle and oracle["release"]
    return entry["versions"].get(_PROGRAM, "unknown") if oracle["engine"] == _PROGRAM else None


def job_doubt(job_id: str, jobs: Mapping[str, Body], runs: Mapping[str, Body]) -> str | None:
    """Say why a job's stored conformers may not be those that it relaxed.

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
