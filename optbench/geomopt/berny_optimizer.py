"""`--optimizer Berny`: pyberny, with the library's own defaults."""

from __future__ import annotations

import sys
from typing import Any

import berny

from optbench.conformer import Floats
from optbench.geomopt.adapter import OptimizerAdapter
from optbench.units import BOHR, HARTREE


class Berny(OptimizerAdapter):
    """Rational function optimization in redundant internal coordinates, with a trust radius.

    The options are pyberny's, in atomic units.
    """

    def __init__(
        self,
        atoms: Any,
        logfile: None = None,
        trust: float = 0.3,
        energy_noise: float = 2e-8,
        dihedral: bool = True,
        superweakdih: bool = False,
    ) -> None:
        super().__init__(atoms)
        self._options = {
            "trust": trust,
            "energy_noise": energy_noise,
            "dihedral": dihedral,
            "superweakdih": superweakdih,
        }
        self._berny: Any = None

    def next_positions(self, positions: Floats, energy: float, forces: Floats) -> Floats | None:
        if self._berny is None:
            start = berny.Geometry(self.atoms.get_chemical_symbols(), positions)
            # With these limits pyberny never stops by itself.
            self._berny = berny.Berny(
                start, maxsteps=sys.maxsize, gradientmax=0.0, symmetry="nowarn", **self._options
            )
            next(self._berny)
        try:
            self._berny.send((energy / HARTREE, -forces * BOHR / HARTREE))
        except RuntimeError as error:
            if "trust radius got too small" in str(error):
                return None  # the energy no longer follows the forces
            raise
        following: Floats = next(self._berny).coords
        return following
