"""Compare every accepted functional name with other programs' definitions of it.

    python -m benchmarks.validation.level_functionals

A functional's fingerprint is its range parameter, its exact-exchange fractions, VV10's parameters
and its energy at a few densities. Ours is compared with what PySCF and Psi4 make of the same name,
and with what the `psi4` engine's input file builds. Dispersion terms are compared with PySCF's
table and Psi4's damping parameters. The fast SCF is compared with stock PySCF on hydrogen
fluoride, for one functional of each form. Disagreements are listed, and fail it unless they are
explained.
"""

from __future__ import annotations

import contextlib
import io
import json
import re
import tempfile
import warnings
from collections import Counter
from importlib import resources
from pathlib import Path

import numpy as np
from pyscf.dft import libxc
from pyscf.dft.numint import NumInt
from pyscf.scf import dispersion

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Hardware, Result
from optbench.engines.dft.dispersion import dispersion as our_dispersion
from optbench.engines.dft.settings import read_settings
from optbench.engines.psi4.engine import Psi4Engine
from optbench.engines.registry import create
from optbench.levels import functionals
from optbench.levels.disputed import wrong_in_psi4
from optbench.levels.functionals import Functional, find_functional
from optbench.levels.spelling import UnknownPart
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

MOLECULE = Geometry(np.array([9, 1]), np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 0.92]]))
BASIS, GRID = "6-31g", [40, 146]
TOLERANCE_KCAL = 0.1
# Where another program's table gives a name another meaning, and why ours stands.
EXPLAINED = {
    ("PySCF's names", "revb3lyp|mpw3pw|mpw3lyp|b97-d3|b97-d3bj"): "Psi4 agrees with us",
    ("PySCF's names", "wb97x-d4|b97-d4"): "dftd4's parameters are for our form",
    (
        "PySCF's names",
        "b88,(b88|chachiyo)|(tau-hcth|apbe|llp|ol2),lyp",
    ): "libxc has two of that name",
    ("Psi4's (names|damping)", "tpss0.*"): "Psi4 1.3 takes it for TPSSh",
    ("Psi4's names", "wb97x-d3"): "Psi4 1.3 takes ωB97X, and VQM24's energies agree with us",
}
# A closed shell's density, the three components of its gradient, and τ, at six points.
DENSITIES = np.random.default_rng(0).uniform(0.2, 0.4, (5, 6)) * [[1], [1], [1], [1], [3]]
# One Psi4 runs the engine's input file for every job, without an SCF, and reads its own table.
PSI4_SCRIPT = """
import json, runpy, pathlib, numpy, psi4
from psi4.driver.procrouting.dft import build_superfunctional, dft_builder

jobs, rho = json.load(open("jobs.json"))
rho = numpy.array(rho)
points = {"RHO_A": rho[0], "GAMMA_AA": (rho[1:4] ** 2).sum(axis=0), "TAU_A": rho[4]}
points = {key: psi4.core.Vector.from_array(values) for key, values in points.items()}

def fingerprint(f):
    f.set_lock(False), f.set_max_points(6), f.set_deriv(1), f.allocate()
    energies = f.compute_functional(points, 6)["V"].np / rho[0]
    vv10 = [f.vv10_b(), f.vv10_c()] if f.needs_vv10() else [0, 0]
    beta = f.x_beta() if f.x_omega() else 0
    return [f.x_omega() if beta else 0, f.x_alpha(), beta, *vv10, *energies]

table = {name.replace("-", ""): name for name in dft_builder.functionals}
found = {"engine": {}, "own": {}, "damping": {}}
for name, job in jobs.items():
    if job:
        pathlib.Path("job.json").write_text(json.dumps(job))
        driver = runpy.run_path("driver.py")
        if driver["definition"] and not driver["missing"]:
            found["engine"][name] = fingerprint(driver["build_functional"]("", 6, 1, True))
    own = table.get(name.replace("-vv10", "nl").replace("-", ""), table.get(name.replace("-", "")))
    if own:
        found["own"][name] = fingerprint(build_superfunctional(own, True)[0])
        found["damping"][name] = dft_builder.functionals[own].get("dispersion", {}).get("params")
json.dump(found, open("found.json", "w"))
"""


def accepted(names: list[str]) -> dict[str, Functional]:
    """Return the functionals of those names that are not refused, by canonical name."""
    found = {}
    for name in names:
        with contextlib.suppress(UnknownPart):
            functional = find_functional(name)
            found[functional.name] = functional
    return found


def fingerprint(code: str, vv10: tuple[float, float] | None = None) -> np.ndarray:
    """Return ω, the fractions of full- and long-range exchange, b, C, and the energies."""
    rows = {"LDA": 0, "GGA": slice(4)}.get(libxc.xc_type(code), slice(5))
    energies = libxc.eval_xc(code, DENSITIES[rows], deriv=0)[0]
    omega, beta, alpha = NumInt().rsh_and_hybrid_coeff(code)
    beta = beta - alpha if omega else 0
    return np.array([omega if beta else 0, alpha, beta, *(vv10 or (0, 0)), *energies])


def by_pyscf_name(name: str, functional: Functional) -> str | None:
    """Return how PySCF's tables differ on a name: "" if they do not, and None if they lack it."""
    if re.search(r"-(vv10|13)$", name):  # PySCF reads such a hyphen as a minus sign
        return None
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            code, _, term = dispersion.parse_dft(name)
            if "," in name:
                code = code.replace("-", "_")
            same = np.allclose(fingerprint(code), fingerprint(functional.libxc), atol=1e-7)
    except (KeyError, ValueError, NotImplementedError):
        return None
    kind = (term or "").partition(":")[0].removesuffix("zero") or None
    return "another dispersion term" if kind != functional.dispersion else "" if same else code


def spec(kind: str, name: str, **settings: object) -> EngineSpec:
    return EngineSpec(kind, kind, {"level": f"{name}/{BASIS}", "grid": GRID, **settings})


def energy(name: str, fast: bool) -> float:
    """Return the `pyscf` engine's energy in Hartree."""
    (found,) = create(spec("pyscf", name, tuned=fast)).compute([MOLECULE], forces=False)
    if not isinstance(found, Result):
        return np.nan
    return found.energy / HARTREE


def run_psi4(named: dict[str, Functional]) -> dict:
    """Return the fingerprints by the engine and by Psi4's names, and its damping parameters."""
    first, jobs = Psi4Engine(spec("psi4", "pbe"), Hardware()), dict.fromkeys(named)
    for name, functional in named.items():
        if (not functional.dispersion or name in functionals._FITTED) and not wrong_in_psi4(name):
            first.settings = read_settings(spec("psi4", name))[0]
            jobs[name] = first._job(MOLECULE, False, None) | {"second_order": []}
            jobs[name]["fitting_names"] = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        driver = resources.files("optbench.engines.psi4") / "input_file.py"
        (folder / "driver.py").write_bytes(driver.read_bytes())
        (folder / "jobs.json").write_text(json.dumps([jobs, DENSITIES.tolist()]))
        (folder / "all.py").write_text(PSI4_SCRIPT)
        done = first._call(["--skip-preprocessor", "all.py"], folder)
        if done.returncode:
            raise SystemExit(done.stdout[-3000:])
        return json.loads((folder / "found.json").read_text())


def same_damping(functional: Functional, theirs: dict) -> bool:
    """Return whether Psi4 has the D3 parameters that dftd3 has under the name that we give it."""
    from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam

    if functional.dispersion == "d3bj":
        parameters = RationalDampingParam(**theirs, s9=0.0)
    else:
        parameters = ZeroDampingParam(
            s6=theirs["s6"], s8=theirs["s8"], rs6=theirs["sr6"], rs8=theirs["sr8"], s9=0.0
        )
    pair = Geometry(np.array([18, 18]), np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 3.5]]))
    found = DispersionModel(pair.numbers, pair.positions / BOHR).get_dispersion(parameters, False)
    return bool(np.isclose(found["energy"], our_dispersion(functional, pair)[0], rtol=2e-3))


def main() -> None:
    whole = accepted([*functionals._names().values(), *functionals._FITTED])
    corrected = accepted([f"{n}-{d}" for n in whole for d in ("d3", "d3bj", "d4", "vv10")])
    partners = {"X": "{},lyp", "C": "b88,{}"}
    halves = accepted([partners[r].format(n) for n, _, r in functionals._library() if r != "XC"])
    counts: Counter[str] = Counter()
    unexplained = []

    def check(test: str, name: str, fault: object) -> None:
        counts[test] += 1
        if fault:
            reasons = (
                why
                for (tests, names), why in EXPLAINED.items()
                if re.fullmatch(tests, test) and re.fullmatch(names, name)
            )
            if not (reason := next(reasons, "")):
                unexplained.append(name)
            print(f"| `{name}` | {test} | {fault} | {reason} |", flush=True)

    print(f"{len(whole)} whole functionals, {len(corrected)} corrected, {len(halves)} halves\n")
    print("| name | compared with | difference | explanation |\n|---|---|---|---|")
    for name, functional in (whole | corrected | halves).items():
        check("its canonical name, read again", name, find_functional(name) != functional)
        if (fault := by_pyscf_name(name, functional)) is not None:
            check("PySCF's names", name, fault)
    named, forms = whole | corrected | halves, {}
    psi4 = run_psi4(named)
    for name, functional in named.items():
        ours = fingerprint(functional.libxc, functional.vv10)
        check("finite energies", name, not np.isfinite(ours).all())
        forms.setdefault((libxc.xc_type(functional.libxc), *np.sign(ours[:4].round(9))), name)
        for test, key in (("the psi4 engine", "engine"), ("Psi4's names", "own")):
            if name in psi4[key] and not wrong_in_psi4(name):
                errors = np.array(psi4[key][name]) - ours
                shown = f"{errors[:5].round(4)}, energies {abs(errors[5:]).max():.0e}"
                check(test, name, "" if abs(errors).max() < 2e-5 else shown)
        theirs = psi4["damping"].get(name)
        if theirs and functional.dispersion in ("d3", "d3bj"):
            check("Psi4's damping", name, "" if same_damping(functional, theirs) else theirs)
    for name in forms.values():
        error = (energy(name, fast=True) - energy(name, fast=False)) * HARTREE / KCAL_PER_MOL
        check("stock PySCF", name, "" if abs(error) < TOLERANCE_KCAL else f"{error:+.2f} kcal/mol")
    print("\n" + "\n".join(f"{count} compared with {test}" for test, count in counts.items()))
    if unexplained:
        raise SystemExit(f"Unexplained: {', '.join(unexplained)}.")


if __name__ == "__main__":
    main()
