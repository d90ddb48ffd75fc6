import os
import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import CalculationFailed
from ase.calculators.fd import calculate_numerical_forces
from rdkit import Chem

import optbench
from optbench.engines.base import Hardware
from optbench.engines.registry import create, resolve
from optbench.units import HARTREE
from tests.engines.test_potentials import installed
from tests.support import ROOT, embed
from tests.workers.test_gpus import calls, card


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


def with_stand_in_gpus(*lines):
    """Run Python where NVIDIA's driver seems to have GPUs. No real GPU takes part."""
    environment = {k: v for k, v in os.environ.items() if k != "CUDA_VISIBLE_DEVICES"}
    environment["PYTHONPATH"] = f"{ROOT / 'tests/workers/fake_gpus'}{os.pathsep}{ROOT}"
    code = "\n".join(["import optbench, ase.build", "water = ase.build.molecule('H2O')", *lines])
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def test_a_faulty_gpu_is_left_for_the_cpu_unless_it_was_asked_for(tmp_path):
    make = f"optbench.calculator({str(card(tmp_path, gpu_scale=1.1))!r}, smiles='O', device="
    said = with_stand_in_gpus(*[f"{make}'auto').get_forces(water)"] * 2, f"{make}'cuda')").stderr
    assert said.count("Running plugin on the CPU") == 1
    assert "InputError: plugin cannot be trusted on cuda:0" in said
    assert [call.device for call in calls(tmp_path) if call.atoms == 3] == ["cpu", "cpu"]


@pytest.mark.parametrize("name", ["aimnet2", "so3lr"])
@pytest.mark.filterwarnings("ignore")
def test_a_gpu_that_pytorch_cannot_use_is_not_blamed_on_the_weights(name):
    with pytest.raises(optbench.InputError, match="needs float64, and this PyTorch cannot"):
        create(resolve(installed(name)), Hardware("mps"))
