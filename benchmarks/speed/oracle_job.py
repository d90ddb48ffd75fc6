"""One timed job of the oracle, which any release can run. It reads and prints JSON."""

from __future__ import annotations

import json
import os
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Hardware, Result
from optbench.engines.registry import create
from optbench.levels import DEFAULT_LEVEL
from optbench.units import BOHR, HARTREE

STEP = 0.02  # Å: the furthest that an atom moves, as late in a relaxation
WATER = Geometry(np.array([8, 1, 1]), np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]]))


def timed(call: Any) -> dict[str, Any]:
    """Return the wall seconds and the answer of a call."""
    began = time.perf_counter()
    answer = call()
    if not isinstance(answer, Result):
        raise SystemExit(f"The engine failed: {answer.reason}\n{answer.log}")
    forces = None if answer.forces is None else answer.forces.tolist()
    return {"seconds": time.perf_counter() - began, "energy": answer.energy, "forces": forces}


def stock_pyscf(geometry: Geometry, forces: bool, memory: int) -> Result:
    """Run PySCF at the default level as quickly as it goes within 0.1 kcal/mol.

    It has density fitting in memory and loose convergence. Most iterations use its coarsest
    grid, and the rest its grid of level 2, which does not move in a gradient.
    """
    # The OpenBLAS in PySCF's wheels does not know newer processors, and would run slow kernels.
    if " avx2 " in Path("/proc/cpuinfo").read_text():
        os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
    from pyscf import dft, gto

    from optbench.engines.dft.dispersion import dispersion
    from optbench.levels.methods import method_of

    method = method_of(DEFAULT_LEVEL)
    atoms = list(zip(geometry.numbers.tolist(), geometry.positions, strict=True))
    mol = gto.M(atom=atoms, basis=method.basis, max_memory=memory / 1e6, verbose=0)
    solver = dft.RKS(mol, xc=method.functional.libxc).density_fit(method.fitting_basis)
    solver.set(conv_tol=1e-2, conv_tol_grad=5e-2, conv_check=False, chkfile=None)
    solver.grids.level = 0
    solver.kernel()
    solver.set(conv_tol=1e-5, conv_tol_grad=1e-3 if forces else 1e-2)
    solver.grids.level = 2
    energy, gradient = dispersion(method.functional, geometry)
    energy += solver.kernel(solver.make_rdm1())
    found = -HARTREE / BOHR * (gradient + solver.Gradients().kernel()) if forces else None
    return Result(HARTREE * energy, found)


def run(spec: EngineSpec, task: str, geometry: Geometry, memory: int) -> dict[str, Any]:
    """Time an energy or a gradient from nothing, loading included, and then the next step."""
    made = []

    def first() -> Any:
        made.append(create(spec, Hardware(memory_bytes=memory)))
        return made[0].compute([geometry], forces=task != "energy")[0]

    if spec.engine == "stock":
        return {task: timed(lambda: stock_pyscf(geometry, task != "energy", memory))}
    if task == "loaded gradient":
        engine = create(spec, Hardware(memory_bytes=memory))
        engine.compute([WATER])
        return {"gradient": timed(lambda: engine.compute([geometry])[0])}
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
    numbers, positions = np.array(job["numbers"]), np.array(job["positions"])
    geometry = Geometry(numbers, positions, charge=job["charge"], multiplicity=job["multiplicity"])
    spec = EngineSpec(job["engine"], job["engine"], job["settings"])
    found = run(spec, job["task"], geometry, job["memory"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps({"timings": found, "peak": peak}))


if __name__ == "__main__":
    main()
