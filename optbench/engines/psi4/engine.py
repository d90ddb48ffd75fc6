"""The `psi4` engine, which runs Psi4 in a child process and a scratch folder for each geometry."""

from __future__ import annotations

import errno
import json
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from optbench.conformer import Geometry
from optbench.engines.base import (
    BUDGET_CYCLES,
    GIB,
    EngineSpec,
    Failure,
    Hardware,
    Result,
    SerialEngine,
)
from optbench.engines.dft.dispersion import dispersion, library_version
from optbench.engines.dft.settings import MAX_CYCLES, OVER_BUDGET, read_settings, refusal
from optbench.engines.psi4.program import find_psi4, wanted_program
from optbench.errors import InputError, MachineError
from optbench.levels import KRYPTON, coverage
from optbench.levels.disputed import wrong_in_psi4
from optbench.levels.methods import Method
from optbench.units import BOHR, HARTREE

_LOG_CHARACTERS = 20_000
_START_SECONDS = 120
_NOT_A_PROGRAM = (errno.ENOENT, errno.ENOEXEC, errno.EACCES)  # as when its Python is gone
_PYTHON_VARIABLES = ("PYTHONPATH", "PYTHONHOME", "PYTHONSTARTUP", "VIRTUAL_ENV")


class Psi4Engine(SerialEngine):
    """Computes total energies (eV) and forces (eV/Å) with the Psi4 program.

    The child stays in the caller's process group, so that ending the group ends Psi4 too.
    """

    energy_zero = "total"

    def __init__(self, spec: EngineSpec, hardware: Hardware) -> None:
        self.settings, given = read_settings(spec, program="")
        self.hardware = hardware
        self.program = find_psi4(given["program"]) or wanted_program(given["program"])
        self._version = self._ask_version()

    def versions(self) -> dict[str, str]:
        return {"psi4": self._version} | library_version(self.settings.method.functional)

    def memory_bytes(self, geometry: Geometry) -> int:
        from optbench.engines.dft.memory import psi4_bytes

        return psi4_bytes(geometry, self.settings.method)

    def least_memory_bytes(self, geometry: Geometry) -> int:
        from optbench.engines.dft.memory import on_disk_bytes

        return on_disk_bytes(geometry, self.settings.method)

    def relative_cost(self, geometry: Geometry) -> float:
        from optbench.engines.dft.memory import relative_cost

        return relative_cost(geometry, self.settings.method)

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        return self._compute(geometry, forces, budget=None)

    def compute_with_budget(self, geometry: Geometry, forces: bool) -> Result | Failure:
        return self._compute(geometry, forces, BUDGET_CYCLES)

    def _compute(self, geometry: Geometry, forces: bool, budget: int | None) -> Result | Failure:
        method = self.settings.method
        if not coverage.elements(method.basis, coverage.PSI4_AGREES):
            raise self._unsupported("such basis set")
        if wrong_in_psi4(method.functional.name):
            raise self._unsupported("form of this functional that passed our checks")
        refused = refusal(geometry, method, KRYPTON) or _library_refusal(geometry, method)
        if refused:
            return refused
        with _scratch_folder() as folder:
            answer, log = self._run(self._job(geometry, forces, budget), folder)
        if "lacking" in answer:
            raise self._unsupported(answer["lacking"])
        if "failure" in answer:
            return Failure(answer["failure"], log)
        # Psi4 adds ωB97X-D's own dispersion, but would need yet another program for D3 or D4.
        built_in = method.functional.dispersion == "chg"
        energy, gradient = (0.0, 0.0) if built_in else dispersion(method.functional, geometry)
        total = HARTREE * (answer["energy"] + energy)
        if not forces:
            return Result(total)
        return Result(total, -HARTREE / BOHR * (np.array(answer["gradient"]) + gradient))

    def _unsupported(self, part: str) -> InputError:
        """Return the error for a level that Psi4 cannot compute for any molecule."""
        level = self.settings.method.level
        return InputError(
            f"Psi4 {self._version} cannot compute {level}: it has no {part}. Use pyscf."
        )

    def _job(self, geometry: Geometry, forces: bool, budget: int | None) -> dict[str, Any]:
        """Return the contents of job.json, which `input_file.py` reads. Lengths are in Bohr."""
        method = self.settings.method
        lines = [f"{geometry.charge:d} {geometry.multiplicity:d}"]
        for number, (x, y, z) in zip(geometry.numbers, geometry.positions / BOHR, strict=True):
            lines.append(f"{chemical_symbols[number]} {x:.12f} {y:.12f} {z:.12f}")
        lines += ["units bohr", "symmetry c1", "no_reorient", "no_com"]
        options = {
            "basis": method.basis,
            "puream": not method.cartesian,
            "reference": "rks" if geometry.multiplicity == 1 else "uks",
            "scf_type": "df" if method.fitting_basis else "pk",
            "dft_radial_points": self.settings.grid.radial,
            "dft_spherical_points": self.settings.grid.angular,
            "maxiter": budget or MAX_CYCLES,
        }
        electrons = int(geometry.numbers.sum()) - geometry.charge
        functional = method.functional
        solvers = [True] if self.settings.second_order else [False, True]
        from_libxc = {"name": "scf", "dft_functional": _functional_definition(functional.libxc)}
        return {
            "molecule": "\n".join(lines),
            "method": {"name": "wb97x-d"} if functional.dispersion == "chg" else from_libxc,
            "vv10": functional.vv10,
            "options": options,
            "fitting_names": _jkfit_names(method.fitting_basis) if method.fitting_basis else [],
            "forces": forces,
            "orbitals": (electrons + geometry.multiplicity - 1) // 2,
            "second_order": solvers[:1] if budget else solvers,
            "not_converged": OVER_BUDGET if budget else "the SCF did not converge",
            # Psi4's limit covers only its large arrays, so leave room for the rest.
            "memory_bytes": max(GIB // 2, int(0.9 * self.hardware.memory_bytes) - GIB // 2),
        }

    def _run(self, job: dict[str, Any], folder: Path) -> tuple[dict[str, Any], str]:
        """Return Psi4's answer, in Hartree and Bohr, and the end of its output."""
        (folder / "job.json").write_text(json.dumps(job))
        driver = resources.files("optbench.engines.psi4") / "input_file.py"
        (folder / "input.py").write_bytes(driver.read_bytes())
        arguments = ["--skip-preprocessor", "-i", "input.py", "-o", "output.txt"]
        done = self._call([*arguments, "-n", str(self.hardware.threads)], folder)
        output = folder / "output.txt"
        written = output.read_text(errors="replace") if output.exists() else ""
        log = (written + done.stdout)[-_LOG_CHARACTERS:]
        try:
            return json.loads((folder / "answer.json").read_text()), log
        except (OSError, ValueError):
            raise MachineError(_exit_message(done), log) from None

    def _ask_version(self) -> str:
        try:
            with _scratch_folder() as folder:  # even `--version` leaves a file behind
                done = self._call(["--version"], folder, _START_SECONDS)
        except subprocess.TimeoutExpired as error:
            raise MachineError(f"{self.program} did not start in {_START_SECONDS} s") from error
        found = re.search(r"^\d+\.\d+\S*$", done.stdout, re.MULTILINE)
        if done.returncode < 0:
            raise MachineError(_exit_message(done), done.stdout)
        if done.returncode or not found:
            raise InputError(
                f"{self.program} is not a working Psi4: `--version` gave "
                f"{_last_line(done.stdout)!r}. Reinstall it, or name another in OPTBENCH_PSI4."
            )
        return found[0]

    def _call(
        self, arguments: list[str], folder: Path, timeout: float | None = None
    ) -> subprocess.CompletedProcess[str]:
        """Run Psi4 under its own Python, whatever environment ours has."""
        environment = {k: v for k, v in os.environ.items() if k not in _PYTHON_VARIABLES}
        environment["PYTHONNOUSERSITE"] = "1"
        program_folder = str(Path(self.program).resolve().parent)
        environment["PATH"] = os.pathsep.join([program_folder, *os.get_exec_path()])
        for library in ("OMP", "OPENBLAS", "MKL"):
            environment[f"{library}_NUM_THREADS"] = str(self.hardware.threads)
        environment["PSI_SCRATCH"] = str(folder)
        if program_folder == "/usr/bin":
            # Debian prefers its pthread OpenBLAS, whose threads fight Psi4's, if both are there.
            openmp = map(str, Path("/usr/lib").glob("*/openblas-openmp"))
            folders = [environment.get("LD_LIBRARY_PATH"), *openmp]
            environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, folders))
        try:
            return subprocess.run(
                [self.program, *arguments],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                timeout=timeout,
                check=False,
            )
        except OSError as error:
            if error.errno in _NOT_A_PROGRAM:
                raise InputError(f"Cannot start {self.program}: {error}. Reinstall it.") from error
            raise


def _library_refusal(geometry: Geometry, method: Method) -> Failure | None:
    """Return a failure if Psi4's own library has other shells or no adequate fitting set."""
    served = coverage.elements(method.basis, coverage.PSI4_AGREES) - coverage.refitted(method.level)
    names = ", ".join(chemical_symbols[z] for z in sorted(set(geometry.numbers.tolist()) - served))
    reason = (
        f"Psi4 has no basis set for {names} at {method.level} that passed our checks. Use pyscf"
    )
    return Failure(reason) if names else None


def _functional_definition(names: str) -> dict[str, Any]:
    """Return Psi4's description of one of libxc's functionals, or of a pair of them."""
    exchange, _, correlation = names.partition(",")
    if not correlation:
        return {"name": "level", "xc_functionals": {names: {}}}
    exchange_options = {"use_libxc": True} if exchange.startswith("HYB_") else {}
    return {
        "name": "level",
        "x_functionals": {exchange: exchange_options},
        "c_functionals": {correlation: {}},
    }


def _jkfit_names(fitting_basis: str) -> list[str]:
    """Return a fitting basis's names, the preferred one first.

    Psi4 1.4 replaced the def2 JKFIT sets, which are all alike up to krypton, by one.
    """
    if re.fullmatch(r"def2-.*-jkfit", fitting_basis.lower()):
        return ["def2-universal-jkfit", "def2-svp-jkfit"]
    return [fitting_basis]


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """Yield a temporary folder. An `OSError` while it is in use becomes a `MachineError`."""
    try:
        with tempfile.TemporaryDirectory(prefix="optbench-psi4-") as folder:
            yield Path(folder)
    except OSError as error:
        raise MachineError(f"Cannot run Psi4: {error}") from error


def _exit_message(done: subprocess.CompletedProcess[str]) -> str:
    """Return the error message for a Psi4 that ended without an answer."""
    if done.returncode < 0:
        return f"Psi4 was ended by signal {-done.returncode} ({signal.strsignal(-done.returncode)})"
    errors = re.findall(r"^.*(?:Error|ERROR|bad_alloc).*$", done.stdout, re.MULTILINE)
    cause = errors[-1].strip() if errors else _last_line(done.stdout)
    return f"Psi4 stopped with exit code {done.returncode}: {cause}"


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2][:200]
