"""OpenFF's force fields, through OpenMM. They are on conda-forge, so `hosted` usually runs this."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from ase import units

from optbench.conformer import Geometry, Ints
from optbench.engines.base import GIB, Failure, Result, SerialEngine
from optbench.engines.importing import describe, package_versions
from optbench.errors import InputError

_KJ_PER_MOL = units.kJ / units.mol
_METHANOL = "[C:1]([O:2][H:3])([H:4])([H:5])[H:6]"
_FLEXIBLE_WATER = "water is flexible, with the force field's general terms, and not rigid TIP3P"
_cached = functools.cache(functools.cache)  # gives the same caching wrapper for each function


class _System(NamedTuple):
    context: Any  # OpenMM's
    order: Ints  # the geometry's index of each of the context's atoms
    notes: tuple[str, ...]


class Sage(SerialEngine):
    """A SMIRNOFF force field in vacuum, in float64, with no cut-off and no constraints."""

    def __init__(self, force_field: str = "openff_unconstrained-2.3.0.offxml") -> None:
        self._name = force_field
        _force_field(force_field)

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        if geometry.mapped_smiles is None:
            return Failure(f"Sage needs bond orders: {geometry.bond_problem or 'none were given'}")
        system = _system(self._name, geometry.mapped_smiles)
        if isinstance(system, Failure):
            return system
        # OpenMM's units are nm and kJ/mol.
        system.context.setPositions(geometry.positions[system.order] / units.nm)
        state = system.context.getState(getEnergy=True, getForces=True)
        energy, ordered = state.getPotentialEnergy(), state.getForces(asNumpy=True)
        found = np.empty_like(geometry.positions)
        found[system.order] = ordered.value_in_unit(ordered.unit) * (_KJ_PER_MOL / units.nm)
        return Result(energy.value_in_unit(energy.unit) * _KJ_PER_MOL, found, system.notes)

    def versions(self) -> dict[str, str]:
        return package_versions(["openff", "openforcefields", "openmm", "rdkit"])

    def memory_bytes(self, geometry: Geometry) -> int:
        return GIB


@functools.cache
def _force_field(name: str) -> Any:
    """Load a force field without its constraints, and try it on methanol."""
    from openff.toolkit import ForceField

    try:
        field = ForceField(name)
    except OSError as error:
        raise InputError(
            f"OpenFF cannot read the force field {name!r}. Give `force_field` the name of an "
            "installed one, such as openff_unconstrained-2.3.0.offxml, or the path of a file."
        ) from error
    if "VirtualSites" in field.registered_parameter_handlers:
        raise InputError(f"The force field {name} has virtual sites, which optbench cannot place.")
    # OpenMM would be given no term for a constrained bond, and no optimizer here holds one fixed.
    if "Constraints" in field.registered_parameter_handlers:
        field.deregister_parameter_handler("Constraints")
    try:
        _parametrize(field, _METHANOL)
    except ValueError as error:
        raise InputError(
            f"OpenFF cannot apply {name} to methanol ({describe(error)}). Force fields before "
            "2.3.0 need AmberTools for their charges: install ambertools beside OpenFF."
        ) from error
    return field


@functools.lru_cache(1024)  # the frames of many molecules may come in any order
def _system(name: str, mapped_smiles: str) -> _System | Failure:
    from openff.interchange.exceptions import InterchangeException
    from openff.toolkit.utils.exceptions import OpenFFToolkitException

    try:
        return _parametrize(_force_field(name), mapped_smiles)
    except (OpenFFToolkitException, InterchangeException, ValueError) as error:
        return Failure(f"Sage has no parameters for this molecule ({describe(error)})")


def _parametrize(field: Any, mapped_smiles: str) -> _System:
    """Assign the parameters. Each part of a salt or a complex gets charges of its own."""
    import openmm
    from openff.nagl import GNNModel
    from openff.toolkit import Molecule, Topology
    from rdkit import Chem

    from optbench.chem.molecule import from_mapped_smiles

    places: list[tuple[int, ...]] = []
    parts = Chem.GetMolFrags(from_mapped_smiles(mapped_smiles), True, fragsMolAtomMapping=places)
    molecules = [
        Molecule.from_rdkit(part, allow_undefined_stereo=True, hydrogens_are_explicit=True)
        for part in parts
    ]
    # OpenFF would load its network for charges anew for each molecule, which takes seconds.
    with mock.patch.object(GNNModel, "load", _cached(GNNModel.load)):
        system = field.create_openmm_system(Topology.from_molecules(molecules))
    context = openmm.Context(
        system,
        openmm.VerletIntegrator(1.0),  # which a context requires, and which is never stepped
        openmm.Platform.getPlatformByName("Reference"),
    )
    has_water = any(molecule.hill_formula == "H2O" for molecule in molecules)
    return _System(context, np.concatenate(places), (_FLEXIBLE_WATER,) if has_water else ())
