"""Finds the job and the run that a command continues, or enters new ones in the store."""

from __future__ import annotations

import datetime
from dataclasses import asdict
from typing import Any

import numpy as np

from optbench.conformer import ConformerSet, SetInfo
from optbench.engines.base import EngineSpec
from optbench.engines.specs import fingerprint
from optbench.files import digest, sha256_of
from optbench.progress import say
from optbench.records import CalculatorInfo, OracleInfo, Protocol
from optbench.relax import optimizers
from optbench.store import codec
from optbench.store.ledger import Ledger
from optbench.store.shards import Shard
from optbench.store.sqlite import Store
from optbench.version import VERSION
from optbench.workers.probe import Probe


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


def enter_job(
    store: Store, spec: EngineSpec, probe: Probe, data: SetInfo, protocol: Protocol
) -> str:
    """Return the id of the job, which is new if anything that decides its results has changed."""
    identity, setting = fingerprint(spec), _setting(data, protocol)
    namesakes = {
        job_id: job
        for job_id, job in store.read("job", "").items()
        if (job["calculator"]["fingerprint"], job["setting"]) == (identity, setting)
    }
    for job_id, job in namesakes.items():
        if _same_forces(job["witness"], probe):
            return job_id
    if namesakes:
        say(f"{spec.name} gives other forces than it did in the stored run: starting a new run.")
    job_id = digest([identity, setting, len(namesakes)])[:16]
    body = {
        "calculator": asdict(
            CalculatorInfo(spec.name, spec.text, spec.engine, identity, spec.sha256)
        ),
        "settings": dict(spec.settings),
        "data": asdict(data),
        "protocol": asdict(protocol),
        "optimizer_settings": optimizers.settings(protocol),
        "setting": setting,
        "witness": None if probe.witness is None else probe.witness.tolist(),
    }
    store.put("job", "", job_id, body)
    return job_id


def _same_forces(stored: Any, probe: Probe) -> bool:
    if stored is None or probe.witness is None:
        return True
    return bool(np.abs(probe.witness - stored).max() <= probe.witness_tolerance)


def find_jobs(store: Store, text: str, data: SetInfo, protocol: Protocol) -> dict[str, str]:
    """Return the calculator's name by job id, for the jobs that `--calc text` has made."""
    setting = _setting(data, protocol)
    return {
        job_id: job["calculator"]["name"]
        for job_id, job in store.read("job", "").items()
        if (job["calculator"]["spec"], job["setting"]) == (text, setting)
    }


def adopt(shard: Store, parent: Store, keys: list[str]) -> None:
    """Give a shard what the unsharded folder above it has relaxed of its conformers."""
    own = shard.read("job", "")
    for job_id, job in parent.read("job", "").items():
        if job_id not in own:
            shard.put("job", "", job_id, job)
        elif own[job_id]["witness"] != job["witness"]:
            continue
        relaxed = parent.read("relaxation", job_id)
        for key in (relaxed.keys() & keys) - shard.read("relaxation", job_id).keys():
            shard.put("relaxation", job_id, key, relaxed[key])
    shard.commit()


def enter_run(
    store: Store,
    job_id: str,
    label: dict[str, str],
    data: ConformerSet,
    oracle: OracleInfo | None,
    shard: Shard | None,
) -> Ledger:
    """Return the ledger of the run. One that was only relaxed is taken over by its first oracle."""
    keys = [conformer.id for conformer in data.conformers]
    wanted = oracle and asdict(oracle)
    siblings = {
        run_id: entry
        for run_id, entry in store.read("run", "").items()
        if (entry["job"], entry["conformers"]) == (job_id, keys)
    }
    for run_id, entry in siblings.items():
        had = entry["oracle"]
        if had is None or oracle is None or had["engine"] == oracle.engine:
            changes = {"oracle": had or wanted, "label": entry["label"] | label}
            store.put("run", "", run_id, entry | changes)
            break
    else:
        run_id = digest([job_id, keys, len(siblings)])[:12]
        known = store.read("conformer", data.info.sha256).keys()
        for conformer in data.conformers:
            if conformer.id not in known:
                store.put(
                    "conformer", data.info.sha256, conformer.id, codec.conformer_body(conformer)
                )
        entry = {
            "job": job_id,
            "label": label,
            "conformers": keys,
            "oracle": wanted,
            "shard": shard and list(shard),
            "versions": {"optbench": VERSION},
            "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "precision": None,
        }
        store.put("run", "", run_id, entry)
    store.commit()
    return Ledger(store, run_id, data.conformers)
