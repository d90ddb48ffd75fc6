"""PM7 and PM6-D3H4, from the MOPAC library in the wheel of mopactools."""

from __future__ import annotations

import numpy as np
from ase.data import chemical_symbols

from optbench.conformer import Geometry
from optbench.engines.base import Failure, Result, SerialEngine
from optbench.errors import InputError
from optbench.units import KCAL_PER_MOL

METHODS = ("PM7", "PM6-D3H4")
# For an element without parameters, the library gives a meaningless number or ends the process.
_ELEMENTS = {*range(1, 58), *range(71, 84)}
# A factor on MOPAC's SCF criteria. At 1, PM6-D3H4's slope on paracetamol is 0.001 eV/Å off.
_TOLERANCE = 0.01


class Mopac(SerialEngine):
    """The heat of formation and its forces. Each SCF starts anew, and open shells are UHF."""

    def __init__(self, method: str = "PM7") -> None:
        if method not in METHODS:
            raise InputError(f"MOPAC's `method` is {' or '.join(METHODS)}, not {method!r}.")
        from mopactools import api

        self._method, self._version = method, api.VERSION

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        from mopactools import api

        if foreign := sorted(set(geometry.numbers.tolist()) - _ELEMENTS):
            symbols = ", ".join(chemical_symbols[number] for number in foreign)
            return Failure(f"{self._method} has no parameters for {symbols}")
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

    def versions(self) -> dict[str, str]:
        return {"MOPAC": self._version}
