"""The settings and checks that both DFT engines share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from optbench.conformer import Geometry
from optbench.engines.base import BUDGET_CYCLES, EngineSpec, Failure, geometry_problem, settings_of
from optbench.errors import InputError
from optbench.levels import DEFAULT_LEVEL, coverage, find_level
from optbench.levels.libraries import require_library
from optbench.levels.methods import Method, method_of

GRID_RADII = ("psi4-1.3", "psi4-1.4")  # Psi4 changed its radii between these releases
MAX_CYCLES = 100
OVER_BUDGET = f"the SCF did not converge in the {BUDGET_CYCLES} iterations that broken bonds get"
XENON = 54  # the last atomic number for which the grids have a radius
_ANGULAR_GRIDS = (110, 146, 170, 194, 302, 350, 434, 590, 770, 974, 1202)
_RADIAL_GRIDS = range(20, 301)
_CLOSEST_NUCLEI = 0.1  # Å


@dataclass(frozen=True)
class GridSettings:
    """The numbers of radial and angular points on each atom, and the radii that scale them."""

    radial: int = 75
    angular: int = 302
    radii: str = GRID_RADII[0]

    @property
    def nonlocal_grid(self) -> GridSettings:
        """The coarser grid of VV10's double integral. Its size is Psi4's."""
        return GridSettings(50, 146, self.radii)


@dataclass(frozen=True)
class Settings:
    """The method, its integration grid, and whether to go straight to second-order SCF."""

    method: Method
    grid: GridSettings = GridSettings()
    second_order: bool = False
    budget: int | None = None  # the most SCF iterations in all, for a geometry with broken bonds


def read_settings(spec: EngineSpec, **engine_defaults: Any) -> tuple[Settings, dict[str, Any]]:
    """Return the settings that both engines share, and a dict of all with defaults filled in."""
    given = settings_of(
        spec,
        level=DEFAULT_LEVEL,
        grid=[GridSettings.radial, GridSettings.angular],
        second_order=False,
        **engine_defaults,
    )
    level = find_level(given["level"])
    if spec.engine not in level.engines:
        raise InputError(f"{spec.name} cannot compute {level.name}. Use {level.engines[0]}.")
    grid = given["grid"]
    if len(grid) != 2 or grid[0] not in _RADIAL_GRIDS or grid[1] not in _ANGULAR_GRIDS:
        raise InputError(
            f"{spec.name}: give `grid` as [radial, angular] points, like [99, 590], with "
            f"{_RADIAL_GRIDS[0]} to {_RADIAL_GRIDS[-1]} radial points and one of "
            f"{', '.join(map(str, _ANGULAR_GRIDS))} angular ones."
        )
    radii = given.get("grid_radii", GridSettings.radii)
    if radii not in GRID_RADII:
        raise InputError(f"{spec.name}: `grid_radii` must be {' or '.join(GRID_RADII)}.")
    points = GridSettings(int(grid[0]), int(grid[1]), radii)
    require_library(level.name)
    return Settings(method_of(level.name), points, given["second_order"]), given


def refusal(geometry: Geometry, method: Method, heaviest: int) -> Failure | None:
    """Return why no SCF can be set up for a geometry, or None if one can.

    `heaviest` is the highest atomic number that the engine supports.
    """
    from ase.data import chemical_symbols

    beyond = sorted({int(z) for z in geometry.numbers if not 1 <= z <= heaviest})
    if beyond:
        names = ", ".join(chemical_symbols[z] for z in beyond)
        return Failure(f"no basis set or dispersion parameters for {names} at {method.level}")
    checked = coverage.elements(method.basis, *coverage.ACCEPTED)
    if others := sorted(set(geometry.numbers.tolist()) - checked):
        names = ", ".join(chemical_symbols[z] for z in others)
        fault = coverage.fault(method.basis, others[0])
        reason = f": it has {fault}. Use another, such as def2-tzvp" if fault else ""
        return Failure(f"no basis set for {names} at {method.level}{reason}")
    electrons = int(geometry.numbers.sum()) - geometry.charge
    paired = electrons - (geometry.multiplicity - 1)
    if electrons < 1 or geometry.multiplicity < 1 or paired < 0 or paired % 2:
        return Failure(f"{electrons} electrons cannot have multiplicity {geometry.multiplicity}")
    return Failure(problem) if (problem := geometry_problem(geometry, _CLOSEST_NUCLEI)) else None
