"""GFN2-xTB, through xtb-python where it is installed and tblite elsewhere."""

from __future__ import annotations

import importlib
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from ase.units import kB
from scipy.spatial.transform import Rotation
from threadpoolctl import ThreadpoolController

from optbench.conformer import Floats, Geometry
from optbench.engines.base import (
    EngineSpec,
    Failure,
    Hardware,
    Result,
    SerialEngine,
    Traits,
    from_pip,
    settings_of,
)
from optbench.errors import InputError
from optbench.units import BOHR, HARTREE

LIBRARIES = ("xtb", "tblite")
TRAITS = Traits(
    from_pip(*LIBRARIES),
    level="gfn2-xtb",
    error_kcal=0.001,
    hard_cases={case: {"accuracy": 0.01} for case in ("scf", "careful", "frequencies")},
)
HEAVIEST_ELEMENT = 86
USUAL_KELVIN = 300.0  # the electronic temperature that both libraries use by default
# xtb-python 22.1 gives wrong forces for a bond along a coordinate axis, as hand-made files have.
# It therefore gets every molecule turned by this rotation, which no such file lines up with.
_SKEW = Rotation.from_euler("xyz", [0.3, 0.7, 1.1]).as_matrix()


class _XtbPython:
    """One molecule in xtb-python. Each SCF starts from the previous call's charges."""

    def __init__(self, geometry: Geometry, accuracy: float, kelvin: float) -> None:
        from xtb.interface import Calculator, Param
        from xtb.libxtb import VERBOSITY_MUTED

        self._calculator = Calculator(
            Param.GFN2xTB,
            geometry.numbers,
            geometry.positions @ _SKEW / BOHR,
            charge=geometry.charge,
            uhf=geometry.multiplicity - 1,
        )
        self._calculator.set_verbosity(VERBOSITY_MUTED)
        self._calculator.set_accuracy(accuracy)
        if kelvin != USUAL_KELVIN:
            self._calculator.set_electronic_temperature(kelvin)
        self._last: Any = None

    def __call__(self, bohr: Floats) -> tuple[float, Floats]:
        self._calculator.update(bohr @ _SKEW)
        self._last = self._calculator.singlepoint(self._last)
        return self._last.get_energy(), self._last.get_gradient() @ _SKEW.T


class _Tblite:
    """One molecule in tblite. Each SCF starts from the previous call's charges."""

    def __init__(self, geometry: Geometry, accuracy: float, kelvin: float) -> None:
        from tblite.interface import Calculator

        self._calculator = Calculator(
            "GFN2-xTB",
            geometry.numbers,
            geometry.positions / BOHR,
            charge=geometry.charge,
            uhf=geometry.multiplicity - 1,
        )
        self._calculator.set("verbosity", 0)
        self._calculator.set("accuracy", accuracy)
        if kelvin != USUAL_KELVIN:
            self._calculator.set("temperature", kelvin * kB / HARTREE)
        self._last: Any = None

    def __call__(self, bohr: Floats) -> tuple[float, Floats]:
        self._calculator.update(bohr)
        self._last = self._calculator.singlepoint(self._last)
        return float(self._last.get("energy")), self._last.get("gradient")


class Xtb(SerialEngine):
    """The GFN2-xTB engine. It uses one thread, as threaded xTB does not repeat bit for bit."""

    def __init__(self, library: str, accuracy: float, kelvin: float = USUAL_KELVIN) -> None:
        interface = importlib.import_module(f"{library}.interface")
        self._library = library
        self._settings = accuracy, kelvin
        self._errors = (ValueError, RuntimeError, getattr(interface, "XTBException", ValueError))
        self._threads = ThreadpoolController()
        self._species: object = None
        self._system: _XtbPython | _Tblite | None = None

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        if geometry.numbers.max() > HEAVIEST_ELEMENT or geometry.numbers.min() < 1:
            return Failure("GFN2-xTB has parameters for H to Rn only")
        if geometry.species != self._species:
            self.reset()
        warm = self._system is not None
        try:
            with self._threads.limit(limits=1):
                if self._system is None:
                    kind = _XtbPython if self._library == "xtb" else _Tblite
                    self._species, self._system = geometry.species, kind(geometry, *self._settings)
                energy, gradient = self._system(geometry.positions / BOHR)
        except self._errors as error:
            self.reset()
            if warm:  # the last step's charges may be a worse guess than none
                return self.compute_one(geometry, forces)
            return Failure(f"xTB failed: {' '.join(str(error).split())}", str(error))
        return Result(energy * HARTREE, -gradient * (HARTREE / BOHR))

    def reset(self) -> None:
        self._species = self._system = None

    def versions(self) -> dict[str, str]:
        return {self._library: version(self._library)}


def create(spec: EngineSpec, hardware: Hardware) -> Xtb:
    """Make the engine."""
    settings = settings_of(
        spec, library="auto", accuracy=1.0, level=TRAITS.level, electronic_temperature=USUAL_KELVIN
    )
    if settings["level"] != TRAITS.level or settings["library"] not in ("auto", *LIBRARIES):
        raise InputError(f"{spec.name}: `level` must be gfn2-xtb, and `library` xtb or tblite.")
    for library in LIBRARIES:
        if settings["library"] in ("auto", library) and find_spec(library):
            return Xtb(library, settings["accuracy"], settings["electronic_temperature"])
    wanted = "xtb" if settings["library"] == "xtb" else "tblite"
    raise InputError(f"xTB is not installed. Run `pip install {wanted}`.")
