"""GFN2-xTB with a spring on one bond, angle or dihedral."""

import numpy as np
from ase.calculators.calculator import Calculator
from tblite.ase import TBLite

from optbench.chem import internal


class Sprung(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, atoms_of, rest, stiffness):
        super().__init__()
        self.term, self.rest, self.stiffness = np.array([atoms_of]), rest, stiffness

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        measure = {2: internal.distances, 3: internal.angles, 4: internal.torsions}
        (value,), (slopes,) = measure[self.term.size](atoms.positions, self.term)
        xtb, stretch = TBLite(verbosity=0), value - self.rest
        if self.term.size == 4:
            stretch = np.sin(stretch)
        forces = xtb.get_forces(atoms)
        forces[self.term[0]] -= self.stiffness * stretch * slopes
        energy = xtb.get_potential_energy(atoms) + self.stiffness * stretch**2 / 2
        self.results = {"energy": energy, "forces": forces}
