"""Every accepted functional name against other programs' definitions of it.

    python benchmarks/level_functionals.py

Each is computed for hydrogen fluoride by the fast SCF, by stock PySCF and by the `psi4` engine's
input file, and then by Psi4 under its own table of names. PySCF's table of names, its table of
dispersion terms and Psi4's damping parameters are compared too. Only disagreements are listed.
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
from pyscf.scf import dispersion

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Hardware, Result
from optbench.engines.dft.dispersion import dispersion as our_dispersion
from optbench.engines.dft.settings import read_settings
from optbench.engines.psi4.engine import Psi4Engine
from optbench.engines.registry import create
from optbench.levels import functionals
from optbench.levels.functionals import Functional, find_functional
from optbench.levels.spelling import UnknownPart, key_of
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

MOLECULE = Geometry(np.array([9, 1]), np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 0.92]]))
BASIS, GRID = "6-31g", [40, 146]
TOLERANCE_KCAL = 0.1
# One Psi4 runs the engine's input file for every job, and then each name of its own table.
PSI4_SCRIPT = """
import json, runpy, pathlib, psi4
from psi4.driver.procrouting.dft import dft_builder
table = {name.replace("-", ""): name for name in dft_builder.functionals}
found = {"engine": {}, "own": {}, "damping": {}}
for name, job in json.load(open("jobs.json")).items():
    pathlib.Path("job.json").write_text(json.dumps(job))
    try:
        runpy.run_path("driver.py")
        found["engine"][name] = json.load(open("answer.json"))
    except Exception as error:
        found["engine"][name] = {"failure": repr(error)[:80]}
    psi4.core.clean()
    own = table.get(name.replace("-", ""))
    if own and not name.endswith(("d3", "d3bj", "d4")):
        psi4.set_options({"soscf": False})
        found["own"][name] = psi4.energy(own, molecule=psi4.geometry(job["molecule"]))
        psi4.core.clean()
for key, name in table.items():
    found["damping"][key] = dft_builder.functionals[name].get("dispersion", {}).get("params")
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


def fingerprint(code: str) -> np.ndarray:
    """Return a functional's shares of exact exchange, and its energy at a few densities."""
    rho = np.random.default_rng(0).uniform(0.2, 0.4, (2, 5, 6)) * [[1], [1], [1], [1], [3]]
    rows = {"LDA": 0, "GGA": slice(4)}.get(libxc.xc_type(code), slice(5))
    energies = libxc.eval_xc(code, rho[:, rows], spin=1, deriv=0)[0]
    omega, far, near = libxc.rsh_coeff(code)
    return np.array([omega, far + near if omega else libxc.hybrid_coeff(code), *energies])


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
    """Return the `pyscf` engine's energy in Hartree, without a pairwise dispersion term."""
    (found,) = create(spec("pyscf", name, tuned=fast)).compute([MOLECULE], forces=False)
    if not isinstance(found, Result):
        return np.nan
    return found.energy / HARTREE - our_dispersion(find_functional(name), MOLECULE)[0]


def run_psi4(names: list[str]) -> dict:
    """Return the engine's answers, Psi4's energies by its own names, and its damping parameters."""
    first, jobs = Psi4Engine(spec("psi4", names[0]), Hardware()), {}
    for name in names:
        first.settings = read_settings(spec("psi4", name))[0]
        jobs[name] = first._job(MOLECULE, forces=False)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        driver = resources.files("optbench.engines.psi4") / "input_file.py"
        (folder / "driver.py").write_bytes(driver.read_bytes())
        (folder / "jobs.json").write_text(json.dumps(jobs))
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
        parameters = ZeroDampingParam(s6=theirs["s6"], s8=theirs["s8"], rs6=theirs["sr6"], s9=0.0)
    pair = Geometry(np.array([18, 18]), np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 3.5]]))
    found = DispersionModel(pair.numbers, pair.positions / BOHR).get_dispersion(parameters, False)
    return bool(np.isclose(found["energy"], our_dispersion(functional, pair)[0], rtol=2e-3))


def main() -> None:
    whole = accepted([*functionals._names().values(), *functionals._FITTED])
    corrected = accepted([f"{n}-{d}" for n in whole for d in ("d3", "d3bj", "d4", "vv10")])
    partners = {"X": "{},lyp", "C": "b88,{}"}
    halves = accepted([partners[r].format(n) for n, _, r in functionals._library() if r != "XC"])
    counts: Counter[str] = Counter()

    def check(test: str, name: str, fault: object) -> None:
        counts[test] += 1
        if fault:
            print(f"| `{name}` | {test} | {fault} |", flush=True)

    def compare(test: str, name: str, ours: float, theirs: float) -> None:
        error = (ours - theirs) * HARTREE / KCAL_PER_MOL
        check(test, name, "" if abs(error) < TOLERANCE_KCAL else f"{error:+.2f} kcal/mol")

    print(f"{len(whole)} whole functionals, {len(corrected)} corrected, {len(halves)} halves\n")
    print("| name | compared with | difference |\n|---|---|---|")
    for name, functional in (whole | corrected | halves).items():
        check("its canonical name, read again", name, find_functional(name) != functional)
        if (fault := by_pyscf_name(name, functional)) is not None:
            check("PySCF's names", name, fault)
    special = {n: f for n, f in (corrected | halves).items() if f.vv10 or "HYB" in f.libxc}
    computed = [*whole, *(n for n, f in special.items() if not f.dispersion and n not in whole)]
    psi4 = run_psi4(computed)
    for name in computed:
        stock, answer = energy(name, fast=False), psi4["engine"][name]
        compare("stock PySCF", name, energy(name, fast=True), stock)
        if name == "wb97x-d":  # Psi4 adds this term itself
            stock += our_dispersion(whole[name], MOLECULE)[0]
        if "lacking" not in answer:
            compare("the psi4 engine", name, stock, answer.get("energy", np.nan))
        if name in psi4["own"]:
            compare("Psi4's names", name, stock, psi4["own"][name])
    for name, functional in corrected.items():
        theirs = psi4["damping"].get(key_of(name))
        if theirs and functional.dispersion in ("d3", "d3bj"):
            check("Psi4's damping", name, "" if same_damping(functional, theirs) else theirs)
    print("\n" + "\n".join(f"{count} compared with {test}" for test, count in counts.items()))


if __name__ == "__main__":
    main()
