"""PM7 and PM6-D3H4, from the MOPAC library in the wheel of mopactools.

MOPAC's call without files is quick, but now and then reports as converged an SCF solution that is
over 100 kcal/mol too high. Its run of an input file solves the SCF in another way, and takes up to
0.2 s longer. That run checks a molecule's first energy and every large rise, and the lower counts.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Failure, Result, SerialEngine
from optbench.errors import InputError
from optbench.units import KCAL_PER_MOL

METHODS = ("PM7", "PM6-D3H4")
_ELEMENTS = {*range(1, 58), *range(71, 84)}  # those that both methods have parameters for
_TOLERANCE = 0.01  # a factor on MOPAC's SCF criteria; at 1, slopes are up to 0.001 eV/Å off
_LARGE_RISE, _SAME_ENERGY = 20 * KCAL_PER_MOL, 0.01 * KCAL_PER_MOL
_KEYWORDS = f"1SCF RELSCF={_TOLERANCE} GEO-OK NOREOR NOSYM AUX(PRECISION=9,MOS=0,COMP)"
_NUMBER = r"[-+]?\d*\.\d+(?:[DE][-+]\d+)?"


class Mopac(SerialEngine):
    """The heat of formation and its forces. Each SCF starts anew, and open shells are UHF."""

    def __init__(self, method: str = "PM7") -> None:
        if method not in METHODS:
            raise InputError(f"MOPAC's `method` is {' or '.join(METHODS)}, not {method!r}.")
        # With conda's OpenMP runtime loaded, the wheel's own copy hangs when it is first asked for
        # its threads. Opening the environment's by this name makes MOPAC link to that one.
        with contextlib.suppress(OSError):
            ctypes.CDLL("libiomp5.so")
        from mopactools import api

        self._method, self._version = method, api.VERSION
        self._species: object = None
        self._last_energy = 0.0

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        if foreign := sorted(set(geometry.numbers.tolist()) - _ELEMENTS):
            symbols = ", ".join(chemical_symbols[number] for number in foreign)
            return Failure(f"{self._method} has no parameters for {symbols}")
        answer = self._from_data(geometry, forces)
        energy = answer.energy if isinstance(answer, Result) else np.inf
        if geometry.species != self._species or energy > self._last_energy + _LARGE_RISE:
            other = self._from_file(geometry, forces)
            if other is not None and other.energy < energy - _SAME_ENERGY:
                answer = other
        if isinstance(answer, Result):
            self._species, self._last_energy = geometry.species, answer.energy
        return answer

    def _from_data(self, geometry: Geometry, forces: bool) -> Result | Failure:
        from mopactools import api

        system = api.MopacSystem()
        system.model, system.tolerance = self._method, _TOLERANCE
        system.natom = len(geometry)
        system.natom_move = len(geometry) if forces else 0  # only these get a gradient
        system.atom = np.array(geometry.numbers, np.int32)
        system.coord = np.array(geometry.positions, np.float64).ravel()
        system.charge = int(geometry.charge)
        system.spin = (int(geometry.multiplicity) - 1) // 2  # 0 for a singlet and for a doublet
        found = api.from_data(system, api.MopacState())
        if found.error_msg:
            reason = " ".join(found.error_msg[0].split()).rstrip(".")
            return Failure(f"MOPAC failed: {reason}", "\n".join(found.error_msg))
        gradient = found.coord_deriv.reshape(-1, 3)
        return Result(found.heat * KCAL_PER_MOL, -gradient * KCAL_PER_MOL if forces else None)

    def _from_file(self, geometry: Geometry, forces: bool) -> Result | None:
        from mopactools import api

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "job.mop")
            path.write_text(self._input(geometry, forces))
            with _stderr_to(path.with_suffix(".err")):  # it announces the end of each job
                failed = api.from_file(path)
            aux = path.with_suffix(".aux")
            results = aux.read_text("latin-1") if aux.exists() else ""
        heat, gradient = _values(results, "HEAT_OF_FORMATION"), _values(results, "GRADIENTS")
        if failed or heat.size != 1 or (forces and gradient.size != 3 * len(geometry)):
            return None
        found = -KCAL_PER_MOL * gradient.reshape(-1, 3) if forces else None
        return Result(heat.item() * KCAL_PER_MOL, found)

    def _input(self, geometry: Geometry, forces: bool) -> str:
        words = [self._method, _KEYWORDS, f"CHARGE={geometry.charge}"]
        if geometry.multiplicity > 1:
            words.append(f"UHF MS={(geometry.multiplicity - 1) / 2}")
        if forces:
            words.append("GRADIENTS")
        atoms = (
            f"{chemical_symbols[geometry.numbers[row]]} {x:.12f} 1 {y:.12f} 1 {z:.12f} 1\n"
            for row, (x, y, z) in enumerate(geometry.positions)
        )
        return f"{' '.join(words)}\n\n\n{''.join(atoms)}"

    def versions(self) -> dict[str, str]:
        return {"MOPAC": self._version}


def _values(results: str, name: str) -> Floats:
    """Return the numbers of one entry in MOPAC's auxiliary file, or none if it is not there."""
    entry = re.search(rf"^ {name}:[^=\n]*=((?:\s*{_NUMBER})+)", results, re.MULTILINE)
    numbers = re.findall(_NUMBER, entry[1]) if entry else []
    return np.array([float(number.replace("D", "E")) for number in numbers])


@contextlib.contextmanager
def _stderr_to(path: Path) -> Iterator[None]:
    """Send to a file what compiled code writes to the standard error stream."""
    with path.open("wb") as file:
        before = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(before, 2)
            os.close(before)
