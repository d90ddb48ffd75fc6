"""Finds the job and the run that a command continues, or enters new ones in the store."""

from __future__ import annotations

import datetime
import itertools
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from optbench.conformer import ConformerSet, SetInfo
from optbench.engines.base import FORCE_REVISION, EngineSpec
from optbench.engines.options import spelled
from optbench.engines.registry import traits
from optbench.engines.specs import fingerprint
from optbench.files import digest, sha256_of
from optbench.geomopt import optimizers
from optbench.levels import DFT_ENGINES
from optbench.notices import codes_of, notice
from optbench.progress import tell
from optbench.records import LIVE_PREFIX, CalculatorInfo, OracleInfo, Protocol
from optbench.store import migrations
from optbench.store.corrected_levels import (
    LEVEL_REVISION,
    elements_of,
    wrong_calculator,
    wrong_forces,
    wrong_references,
    wrong_scores,
)
from optbench.store.identity import Evidence, job_difference, set_difference
from optbench.store.run_entry import conformers_of, merged_versions, scope_of
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, encode
from optbench.store.shards import Shard
from optbench.store.sqlite import STORE_VERSION, Store
from optbench.version import VERSION
from optbench.workers.parts import changed


def _setting(data: SetInfo, protocol: Protocol) -> str:
    """Return a hash of all that makes a job but its calculator."""
    source = optimizers.source_file(protocol)
    return digest(
        [
            data.sha256,
            data.level,
            protocol.optimizer,
            sha256_of(source) if source else None,
            optimizers.settings(protocol),
            protocol.steps,
            protocol.fmax,
            protocol.score_at,
        ]
    )


def describe_job(spec: EngineSpec, evidence: Evidence, data: SetInfo, protocol: Protocol) -> Body:
    """Return all that decides a job's results, but for its conformers."""
    hashed = uuid.uuid4().hex if spec.live else fingerprint(spec)  # a live model is always new
    outside = traits(spec.engine).outside_code or optimizers.is_outside(protocol)
    shown = digest([hashed, evidence.parts]) if outside else hashed
    text = spelled(spec.text, spec.options)
    info = CalculatorInfo(spec.name, text, spec.engine, shown, spec.sha256, spec.level)
    return {
        "calculator": asdict(info),
        "hash": hashed,
        "outside_code": outside,
        "evidence": evidence.as_stored(),
        "settings": dict(spec.settings),
        "data": asdict(data),
        "protocol": asdict(protocol),
        "optimizer_settings": optimizers.settings(protocol),
        "setting": _setting(data, protocol),
        "level_revision": LEVEL_REVISION,
    } | ({"force_revision": FORCE_REVISION} if spec.engine in DFT_ENGINES else {})


def changed_part(store: Store, run_ids: Iterable[str]) -> str | None:
    """Name a file or a package that differs between the calculators of some runs."""
    jobs, runs = store.read("job", ""), store.read("run", "")
    parts = [jobs[runs[id]["job"]].get("evidence", {}).get("parts", {}) for id in run_ids]
    return next(filter(None, itertools.starmap(changed, itertools.combinations(parts, 2))), None)


def _fitting(store: Store, wanted: Body, data: ConformerSet) -> Iterator[tuple[str, str | None]]:
    """Yield each stored job on this set and protocol, and why it is not the one wanted."""
    jobs, runs = store.read("job", ""), store.read("run", "")
    differences: dict[str, str | None] = {}
    for job_id, job in jobs.items():
        if job["setting"] != wanted["setting"]:
            continue
        if (scope := scope_of(job)) not in differences:
            differences[scope] = set_difference(conformers_of(store, scope), data.conformers)
        why = differences[scope] or job_difference(job, wanted)
        if why is None and "evidence" not in job:
            why = _version_1_difference(job_id, wanted, jobs, runs)
        if why is None and "level_revision" in wanted and "level_revision" not in job:
            elements = elements_of(data.conformers)
            if wrong_calculator(job, elements) or wrong_references(job, elements):
                why = "how its level of theory is computed"
        if why is None and "level_revision" in wanted and migrations.potential_doubt(job):
            why = "how optbench computes it"
        if why is None and "force_revision" in wanted and wrong_forces(job, data.conformers):
            why = "how its forces on near-symmetric tops are computed"
        yield job_id, why


def _version_1_difference(job_id: str, wanted: Body, jobs: Body, runs: Body) -> str | None:
    if migrations.job_doubt(job_id, jobs, runs) and "evidence" in wanted:
        return "how optbench 0.1 stored its conformers"
    parts = wanted.get("evidence", {}).get("parts", {})
    noted = (entry["versions"] for entry in runs.values() if entry["job"] == job_id)
    for versions in noted:
        if part := changed({name: [version] for name, version in versions.items()}, parts):
            return part
    return None


def enter_job(store: Store, wanted: Body, data: ConformerSet) -> str:
    """Return the id of the job, which is new if anything that decides its results has changed."""
    jobs, reason = store.read("job", ""), None
    for job_id, why in _fitting(store, wanted, data):
        job = jobs[job_id]
        if why is None:
            for kind, known in job.get("evidence", {}).items():  # another --limit adds to it
                job["evidence"][kind] = wanted.get("evidence", {}).get(kind, {}) | known
            latest = {key: wanted[key] for key in ["force_problem"] if key in wanted}
            store.put("job", "", job_id, job | latest | {"data": asdict(data.info)})
            return job_id
        if job["calculator"]["spec"] == wanted["calculator"]["spec"]:
            reason = why
    if reason:
        info = CalculatorInfo(**wanted["calculator"])
        if info.is_live:
            tell(notice("new-run", case="live", label=info.name))
        else:
            tell(notice("new-run", case="job", label=info.name, difference=reason))
    job = wanted | {"conformers": _scope_for(store, jobs, data)}
    job_id = digest(job)[:16]
    store.put("job", "", job_id, job)
    return job_id


def _scope_for(store: Store, jobs: Body, data: ConformerSet) -> str:
    """Return where conformers are kept that were read as these were. Calculators share them."""
    stem = f"{data.info.sha256} {data.info.level} "
    scopes = dict.fromkeys(
        scope for scope in map(scope_of, jobs.values()) if scope.startswith(stem)
    )
    for scope in scopes:
        if not set_difference(conformers_of(store, scope), data.conformers):
            return scope
    return f"{stem}{len(scopes) + 1}"


def jobs_of(
    store: Store, text: str, data: ConformerSet, protocol: Protocol
) -> Iterator[tuple[str, Body]]:
    """Yield the id and the body of each job of `--calc text` on these conformers, newest first."""
    setting = _setting(data.info, protocol)
    for job_id, job in reversed(store.read("job", "").items()):
        if (job["calculator"]["spec"], job["setting"]) != (text, setting):
            continue
        if not set_difference(conformers_of(store, scope_of(job)), data.conformers):
            yield job_id, job


def adopt(run: RunStore, parent: Store, data: ConformerSet) -> None:
    """Give a shard the results that the unsharded folder above it has for its conformers."""
    for job_id, why in _fitting(parent, run.job, data):
        for results in () if why else run.stages():
            results.adopt(parent, job_id)
    run.store.commit()


def enter_run(
    store: Store,
    job_id: str,
    label: Body,
    task: str,
    data: ConformerSet,
    oracle: OracleInfo | None,
    shard: Shard | None,
) -> str:
    """Enter a run or find it, and return its id. An unscored run adopts the first oracle used."""
    keys = [conformer.id for conformer in data.conformers]
    scope = scope_of(store.read("job", "", job_id)[job_id])
    _put_conformers(store, scope, data)
    runs = store.read("run", "")
    kin = {run_id: entry for run_id, entry in runs.items() if entry["job"] == job_id}
    siblings = {run_id: entry for run_id, entry in kin.items() if entry["conformers"] == keys}
    wanted = oracle and asdict(oracle)
    elements = elements_of(data.conformers)
    sound = {id: entry for id, entry in siblings.items() if not wrong_scores(entry, elements)}
    run_id = _continued(store, sound, scope, oracle)
    run_id = run_id or digest([job_id, keys, wanted, len(siblings)])[:12]
    if run_id not in siblings and len(sound) < len(siblings):
        tell(notice("new-run", case="level", level=data.info.level))
    alike = [entry["versions"] for entry in kin.values() if entry["oracle"] in (None, wanted)]
    # A training loop may begin two runs of one name in a second, and reports name the later.
    timespec = "milliseconds" if label["spec"].startswith(LIVE_PREFIX) else "seconds"
    entry = siblings.get(run_id) or {
        "version": STORE_VERSION,
        "job": job_id,
        "conformers": keys,
        "oracle": None,
        "shard": shard and list(shard),
        "versions": merged_versions({"optbench": VERSION}, *alike),  # it shares their work
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec=timespec),
        "precision": None,
    }
    entry |= {
        "label": label,
        "task": task,
        "skipped": list(map(asdict, data.skipped)),
        "set_warnings": list(map(str, data.warnings)),
        "set_warning_codes": codes_of(data.warnings),
        "level_revision": LEVEL_REVISION,
    }
    store.put("run", "", run_id, entry | {"oracle": entry["oracle"] or wanted})
    store.commit()
    return run_id


def _put_conformers(store: Store, scope: str, data: ConformerSet) -> None:
    """Store new conformers, and today's names and keys for the others."""
    known = store.read("conformer", scope)
    for conformer in data.conformers:
        if (body := encode(conformer)) != known.get(conformer.id):
            store.put("conformer", scope, conformer.id, body)


def _continued(store: Store, siblings: Body, scope: str, oracle: OracleInfo | None) -> str | None:
    """Return the id of the stored run that a command with this oracle resumes, or None."""
    reason = None
    for run_id, entry in siblings.items():
        had, release = entry["oracle"], migrations.release_of(entry)
        if had is None or oracle is None:
            return str(run_id)
        if had["engine"] != oracle.engine:
            continue
        if release != oracle.release:
            reason = notice(
                "new-run", case="release", engine=oracle.engine, before=release, now=oracle.release
            )
        elif (
            release is None
            or "release" in had
            or migrations.file_under_release(store, run_id, scope, oracle)
        ):
            entry["oracle"] = asdict(oracle)
            return str(run_id)
        else:
            reason = notice("new-run", case="unknown-release", engine=oracle.engine)
    if reason:
        tell(reason)
    return None
