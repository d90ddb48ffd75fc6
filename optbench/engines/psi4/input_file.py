"""The input file that Psi4 runs for each geometry. It reads job.json and writes answer.json.

Psi4's own Python runs it, which may be an old one and cannot import optbench. Anything unforeseen
ends it without an answer, and so counts as a fault of the machine and not of the molecule.
"""

import contextlib
import json
from pathlib import Path

import psi4
from psi4.driver.p4util.exceptions import SCFConvergenceError
from psi4.driver.procrouting.dft import build_superfunctional
from psi4.driver.qcdb.exceptions import BasisSetNotFound

job = json.loads(Path("job.json").read_text())
psi4.set_memory(job["memory_bytes"])
psi4.set_options(job["options"])
if "WCOMBINE" in psi4.core.get_global_option_list():
    psi4.set_options({"wcombine": False})  # on in 1.4.0 and 1.4.1, where it gives wrong energies
molecule = psi4.geometry(job["molecule"])
for name in job["fitting_names"]:
    psi4.set_options({"df_basis_scf": name})
    if name != job["fitting_names"][-1]:
        with contextlib.suppress(BasisSetNotFound):
            orbital = job["options"]["basis"]
            psi4.core.BasisSet.build(molecule, "DF_BASIS_SCF", name, "JKFIT", orbital, quiet=True)
            break


def build_functional(name: str, points: int, derivatives: int, restricted: bool) -> object:
    """Return the job's functional with the job's VV10 parameters, which override libxc's."""
    functional = build_superfunctional(definition, restricted)[0]
    functional.set_lock(False)
    b, c = job["vv10"] or (0.0, 0.0)
    functional.set_vv10_b(b)
    functional.set_vv10_c(c)
    functional.set_do_vv10(bool(b))
    return functional


def unsupported_part() -> str:
    """Return what this Psi4 lacks for the job whatever the molecule, or "" if nothing."""
    try:
        psi4.core.BasisSet.build(psi4.core.Molecule.from_string("H\nH 1 0.7"), quiet=True)
    except BasisSetNotFound:
        return "such basis set"
    try:
        if definition:
            build_superfunctional(definition, True)
    except (RuntimeError, ValueError):
        return "such functional"
    return "forces with VV10" if job["vv10"] and job["forces"] else ""


definition = job["method"].get("dft_functional")
if definition:
    job["method"]["dft_functional"] = build_functional
missing = unsupported_part()
answer: dict = {"lacking": missing} if missing else {"failure": job["not_converged"]}
run = psi4.gradient if job["forces"] else psi4.energy
for second_order in [] if missing else job["second_order"]:
    psi4.set_options({"soscf": second_order})
    try:
        if psi4.core.BasisSet.build(molecule).nbf() < job["orbitals"]:
            answer = {"failure": "the basis set has too few functions for its electrons"}
            break
        result, wavefunction = run(molecule=molecule, return_wfn=True, **job["method"])
    except SCFConvergenceError:
        psi4.core.clean()
        continue
    except BasisSetNotFound:
        answer = {"failure": "no basis set for one of its elements"}
        break
    gradient = result.np.tolist() if job["forces"] else None
    answer = {"energy": wavefunction.energy(), "gradient": gradient}
    break
Path("answer.json").write_text(json.dumps(answer))
