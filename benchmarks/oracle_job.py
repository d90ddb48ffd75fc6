"""One timed job of oracle_speed.py, which any release can run. It reads and prints JSON."""

from __future__ import annotations

import cProfile
import json
import pstats
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Hardware, Result
from optbench.engines.registry import create

STEP = 0.02  # Å: the furthest that an atom moves, as late in a relaxation


def timed(call: Any) -> dict[str, Any]:
    """Return the wall seconds and the answer of a call."""
    began = time.perf_counter()
    answer = call()
    if not isinstance(answer, Result):
        raise SystemExit(f"The engine failed: {answer.reason}\n{answer.log}")
    forces = None if answer.forces is None else answer.forces.tolist()
    return {"seconds": time.perf_counter() - began, "energy": answer.energy, "forces": forces}


def run(engine: str, task: str, geometry: Geometry, memory: int) -> dict[str, Any]:
    """Time an energy or a gradient from nothing, loading included, and then the next step."""
    made = []

    def first() -> Any:
        made.append(create(EngineSpec(engine, engine), Hardware(memory_bytes=memory)))
        return made[0].compute([geometry], forces=task != "energy")[0]

    found = {"energy" if task == "energy" else "gradient": timed(first)}
    if task == "path":
        bend = STEP / 3**0.5 * np.sin(geometry.positions[:, [1, 2, 0]] / 2)
        ahead, behind = (geometry.moved_to(geometry.positions + step) for step in (bend, -bend))
        found["next gradient"] = timed(lambda: made[0].compute([ahead])[0])
        if hasattr(made[0], "rough"):
            found["rough gradient"] = timed(lambda: made[0].rough(behind))
    return found


def main() -> None:
    """Run the job that the one argument describes."""
    job = json.loads(sys.argv[1])
    geometry = Geometry(np.array(job["numbers"]), np.array(job["positions"]))
    arguments = (job["engine"], job["task"], geometry, job["memory"])
    profile, functions = cProfile.Profile(), {}
    found = profile.runcall(run, *arguments) if job["profile"] else run(*arguments)
    if job["profile"]:
        for (file, _, name), (*_, total, _) in pstats.Stats(profile).stats.items():
            if Path(file).parent.name == "dft":
                key = f"{Path(file).stem}.{name}"
                functions[key] = functions.get(key, 0) + total
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps({"timings": found, "peak": peak, "functions": functions}))


if __name__ == "__main__":
    main()
