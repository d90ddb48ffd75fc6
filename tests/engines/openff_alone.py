"""OpenFF's own answers, without optbench. It runs under the interpreter of Sage's environment.

Standard input is a JSON list of [mapped SMILES, positions in Å], and the output a list of
[energy in kJ/mol, forces in kJ/mol/Å]. With `minimize`, it is of [energy, positions] after OpenMM's
minimizer. The parts of a complex must be in order, each with its own map numbers.
"""

import functools
import json
import sys

import openmm
from openff.interchange.drivers import get_openmm_energies
from openff.toolkit import ForceField, Molecule, Quantity, Topology
from openmm import unit

FIELD = ForceField("openff_unconstrained-2.3.0.offxml")


@functools.cache
def interchange_of(smiles):
    parts = [Molecule.from_mapped_smiles(s, allow_undefined_stereo=True) for s in smiles.split(".")]
    return FIELD.create_interchange(Topology.from_molecules(parts))


def answer(smiles, positions):
    interchange = interchange_of(smiles)
    interchange.positions = Quantity(positions, "angstrom")
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(interchange.to_openmm_system(), openmm.VerletIntegrator(1), platform)
    context.setPositions(interchange.positions.to_openmm())
    if sys.argv[1:] == ["minimize"]:
        openmm.LocalEnergyMinimizer.minimize(context, 1e-3)
        state = context.getState(getEnergy=True, getPositions=True)
        energy = state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
        return energy, state.getPositions(asNumpy=True).value_in_unit(unit.angstrom).tolist()
    forces = context.getState(getForces=True).getForces(asNumpy=True)
    energy = get_openmm_energies(interchange).total_energy.m_as("kilojoule / mole")
    return energy, forces.value_in_unit(unit.kilojoule_per_mole / unit.angstrom).tolist()


print(json.dumps([answer(*each) for each in json.load(sys.stdin)]))
