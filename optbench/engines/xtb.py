"""GFN2-xTB and GFN1-xTB, through xtb-python where it is installed and tblite elsewhere."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

from ase.units import kB
from scipy.spatial.transform import Rotation

from optbench.conformer import Floats, Geometry
from optbench.engines.base import (
    EngineSpec,
    Failure,
    Hardware,
    Result,
    SerialEngine,
    Traits,
    settings_of,
)
from optbench.errors import InputError
from optbench.levels.libraries import how_to_install
from optbench.units import BOHR, HARTREE

LIBRARIES = ("xtb", "tblite")
GFN2, GFN1 = "GFN2-xTB", "GFN1-xTB"
GAS = "none"
# The solvents of the GBSA model, which is the only one that both libraries have.
_GFN1_SOLVENTS = (
    "acetone", "acetonitrile", "benzene", "ch2cl2", "chcl3", "cs2", "dmso", "ether", "methanol",
    "thf", "toluene", "water",
)  # fmt: skip
SOLVENTS = {GFN2: (*_GFN1_SOLVENTS, "dmf", "nhexane"), GFN1: _GFN1_SOLVENTS}
_ALIASES = {"h2o": "water", "chloroform": "chcl3", "hexane": "nhexane", "n-hexane": "nhexane"}


def _computes_level(settings: Mapping[str, Any]) -> bool:
    """Return whether the settings give the level gfn2-xtb, which is GFN2-xTB in the gas phase."""
    method, solvent = settings.get("method", GFN2), settings.get("solvent", GAS)
    return method == GFN2 and str(solvent).lower() == GAS


TRAITS = Traits(
    lambda settings: None if any(map(find_spec, LIBRARIES)) else how_to_install("tblite"),
    level="gfn2-xtb",
    computes_level=_computes_level,
    error_kcal=0.001,
    hard_cases={case: {"accuracy": 0.01} for case in ("scf", "careful", "frequencies")},
)
HEAVIEST_ELEMENT = 86
USUAL_KELVIN = 300.0  # the electronic temperature that both libraries use by default
# xtb-python 22.1 gives wrong forces for a bond along a coordinate axis, as hand-made files have.
# It therefore gets every molecule turned by this rotation, which no such file lines up with.
_SKEW = Rotation.from_euler("xyz", [0.3, 0.7, 1.1]).as_matrix()


class _Model(NamedTuple):
    """What either library is asked to compute."""

    method: str
    solvent: str
    accuracy: float
    kelvin: float


class _XtbPython:
    """One molecule in xtb-python. Each SCF starts from the previous call's charges."""

    def __init__(self, geometry: Geometry, model: _Model) -> None:
        from xtb.interface import Calculator, Param
        from xtb.libxtb import VERBOSITY_MUTED
        from xtb.utils import get_solvent

        self._calculator = Calculator(
            Param.GFN2xTB if model.method == GFN2 else Param.GFN1xTB,
            geometry.numbers,
            geometry.positions @ _SKEW / BOHR,
            charge=geometry.charge,
            uhf=geometry.multiplicity - 1,
        )
        self._calculator.set_verbosity(VERBOSITY_MUTED)
        self._calculator.set_accuracy(model.accuracy)
        if model.kelvin != USUAL_KELVIN:
            self._calculator.set_electronic_temperature(model.kelvin)
        if model.solvent != GAS:
            self._calculator.set_solvent(get_solvent(model.solvent))
        self._last: Any = None

    def __call__(self, bohr: Floats) -> tuple[float, Floats]:
        self._calculator.update(bohr @ _SKEW)
        self._last = self._calculator.singlepoint(self._last)
        return self._last.get_energy(), self._last.get_gradient() @ _SKEW.T


class _Tblite:
    """One molecule in tblite. Each SCF starts from the previous call's charges."""

    def __init__(self, geometry: Geometry, model: _Model) -> None:
        from tblite.interface import Calculator

        self._calculator = Calculator(
            model.method,
            geometry.numbers,
            geometry.positions / BOHR,
            charge=geometry.charge,
            uhf=geometry.multiplicity - 1,
        )
        self._calculator.set("verbosity", 0)
        self._calculator.set("accuracy", model.accuracy)
        if model.kelvin != USUAL_KELVIN:
            self._calculator.set("temperature", model.kelvin * kB / HARTREE)
        if model.solvent != GAS:
            self._calculator.add("gbsa-solvation", model.solvent)
        self._last: Any = None

    def __call__(self, bohr: Floats) -> tuple[float, Floats]:
        self._calculator.update(bohr)
        self._last = self._calculator.singlepoint(self._last)
        return float(self._last.get("energy")), self._last.get("gradient")


class Xtb(SerialEngine):
    """The xTB engine. It uses one thread, as threaded xTB does not repeat bit for bit."""

    def __init__(self, library: str, model: _Model) -> None:
        interface = importlib.import_module(f"{library}.interface")
        self._library, self._model = library, model
        note = f"xTB ran in implicit {model.solvent}, but oracles and levels are in the gas phase"
        self._notes = () if model.solvent == GAS else (note,)
        self._errors = (ValueError, RuntimeError, getattr(interface, "XTBException", ValueError))
        from threadpoolctl import ThreadpoolController  # whose import sets an environment variable

        self._threads = ThreadpoolController()
        self._species: object = None
        self._system: _XtbPython | _Tblite | None = None

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        if geometry.numbers.max() > HEAVIEST_ELEMENT or geometry.numbers.min() < 1:
            return Failure(f"{self._model.method} has parameters for H to Rn only")
        if geometry.species != self._species:
            self.reset()
        warm = self._system is not None
        try:
            with self._threads.limit(limits=1):
                if self._system is None:
                    kind = _XtbPython if self._library == "xtb" else _Tblite
                    self._species, self._system = geometry.species, kind(geometry, self._model)
                energy, gradient = self._system(geometry.positions / BOHR)
        except self._errors as error:
            self.reset()
            if warm:  # the last step's charges may be a worse guess than none
                return self.compute_one(geometry, forces)
            return Failure(f"xTB failed: {' '.join(str(error).split())}", str(error))
        return Result(energy * HARTREE, -gradient * (HARTREE / BOHR), self._notes)

    def reset(self) -> None:
        self._species = self._system = None

    def versions(self) -> dict[str, str]:
        return {self._library: version(self._library)}


def create(spec: EngineSpec, hardware: Hardware) -> Xtb:
    """Make the engine."""
    settings = settings_of(
        spec,
        library="auto",
        accuracy=1.0,
        level=TRAITS.level,
        electronic_temperature=USUAL_KELVIN,
        method=GFN2,
        solvent=GAS,
    )
    if settings["level"] != TRAITS.level or settings["library"] not in ("auto", *LIBRARIES):
        raise InputError(f"{spec.name}: `level` must be gfn2-xtb, and `library` xtb or tblite.")
    method, solvent = settings["method"], settings["solvent"].lower()
    solvent = _ALIASES.get(solvent, solvent)
    if method not in SOLVENTS:
        raise InputError(f"{spec.name}: `method` must be {' or '.join(SOLVENTS)}.")
    if solvent not in (GAS, *SOLVENTS[method]):
        raise InputError(
            f"{spec.name}: {method} has no GBSA parameters for {settings['solvent']!r}. Give "
            f"`solvent` as {GAS} or one of {', '.join(sorted(SOLVENTS[method]))}."
        )
    model = _Model(method, solvent, settings["accuracy"], settings["electronic_temperature"])
    for library in LIBRARIES:
        if settings["library"] in ("auto", library) and find_spec(library):
            return Xtb(library, model)
    advice = "Run `pip install xtb`." if settings["library"] == "xtb" else how_to_install("tblite")
    raise InputError(f"xTB is not installed. {advice}")
