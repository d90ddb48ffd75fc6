"""GFN2-xTB with a curl added to its forces."""

import numpy as np
from ase.calculators.calculator import Calculator
from tblite.ase import TBLite


class Curled(Calculator):
    """Adds the field c × (x - centre), whose Jacobian is antisymmetric, and keeps the energy."""

    implemented_properties = ("energy", "forces")

    def __init__(self, curl):
        super().__init__()
        self.axis = np.array([0, 0, curl])

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        xtb, offsets = TBLite(verbosity=0, accuracy=0.01), atoms.positions - atoms.positions.mean(0)
        forces = xtb.get_forces(atoms) + np.cross(self.axis, offsets)
        self.results = {"energy": xtb.get_potential_energy(atoms), "forces": forces}
