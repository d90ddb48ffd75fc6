import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import CalculationFailed
from ase.calculators.fd import calculate_numerical_forces
from rdkit import Chem

import optbench
from optbench.units import HARTREE
from tests.support import embed


def atoms_of(smiles):
    geometry = embed(smiles)
    return Atoms(geometry.numbers, geometry.positions)


@pytest.mark.parametrize("bonds", [{"smiles": "OCC=O"}, {"mol": Chem.MolFromSmiles("O=CCO")}])
def test_mmff_takes_atoms_in_any_order(bonds):
    atoms = atoms_of("OCC=O")
    order = np.random.default_rng(0).permutation(len(atoms))
    shuffled = atoms[order]
    atoms.calc, shuffled.calc = (optbench.calculator("mmff", **bonds) for _ in range(2))
    assert shuffled.get_forces() == pytest.approx(atoms.get_forces()[order])
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-4), abs=1e-4)


def test_mmff_needs_the_right_molecule():
    with pytest.raises(optbench.InputError, match="smiles="):
        optbench.calculator("mmff")
    with pytest.raises(optbench.InputError, match="isomer"):
        optbench.calculator("mmff", smiles="COC").get_forces(atoms_of("CCO"))
    with pytest.raises(CalculationFailed, match="no parameters"):
        optbench.calculator("mmff", smiles="FB(F)F").get_forces(atoms_of("FB(F)F"))


def test_a_change_of_charge_is_noticed():
    atoms = atoms_of("O")
    atoms.calc = optbench.calculator("xtb")
    neutral = atoms.get_potential_energy()
    atoms.info["charge"] = 1
    assert atoms.get_potential_energy() > neutral + 10


def test_charge_and_spin_are_read_as_from_a_file():
    atoms = atoms_of("F[C]F")
    calculator = optbench.calculator("xtb", smiles="F[C]F")
    triplet = calculator.get_potential_energy(atoms)
    atoms.info["multiplicity"] = 1
    assert calculator.get_potential_energy(atoms) < triplet - 1
    atoms.info["total_charge"] = 2
    with pytest.raises(optbench.InputError, match="`total_charge` gives 2, its SMILES gives 0"):
        calculator.get_potential_energy(atoms)


def test_dft_gives_a_total_energy_in_electronvolts():
    atoms = atoms_of("O")
    atoms.calc = optbench.calculator("pyscf")
    assert atoms.get_potential_energy() / HARTREE == pytest.approx(-76.335, abs=0.01)
    assert atoms.get_forces().shape == (3, 3)
