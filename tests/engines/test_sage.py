"""Sage with its real parameters. OPTBENCH_TEST_SAGE names the folder of its conda environment."""

import json
import os
import shlex
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import units

import optbench
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.engines.base import Failure
from optbench.engines.force_check import force_problem
from optbench.engines.isolation import renumbered
from optbench.engines.specs import MissingCalculatorError
from tests.support import embed

KJ_PER_MOL = units.kJ / units.mol


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    if not (folder := os.environ.get("OPTBENCH_TEST_SAGE")):
        pytest.skip("OPTBENCH_TEST_SAGE is not set")
    cache = tmp_path_factory.mktemp("cache")
    (cache / "environments").mkdir()
    (cache / "environments/openff").symlink_to(Path(folder).absolute())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPTBENCH_CACHE", str(cache))
        return registry.resolve("sage")


@pytest.fixture(scope="module")
def sage(spec):
    return registry.create(spec)


def test_without_its_environment_the_error_has_the_command_that_list_gives(cache):
    (detail,) = (text for name, _, text in optbench.list()["calc"] if name == "sage")
    command = detail.splitlines()[-1]
    assert {str(cache / "environments/openff"), "conda-forge", "ase"} < set(shlex.split(command))
    with pytest.raises(MissingCalculatorError) as error:
        registry.resolve("sage")
    assert str(error.value).splitlines()[-1] == command


def test_energies_and_forces_are_openffs_own(spec, sage):
    """The salt's ions are 14 Å apart, beyond the cut-off that a periodic system would have."""
    drug, cation, anion = map(embed, ("CC(=O)Nc1ccc(O)cc1", "CC[NH3+]", "CC(=O)[O-]"))
    positions = np.vstack([cation.positions, anion.positions + np.array([14, 0, 0])])
    together = embed("CC[NH3+].CC(=O)[O-]")
    order = [0, 1, 2, *range(7, 15), 3, 4, 5, 6, 15, 16, 17]  # its hydrogens come last
    salt = together.moved_to(positions[np.argsort(order)])
    asked = [(drug.mapped_smiles, drug.positions.tolist())]
    asked.append((f"{cation.mapped_smiles}.{anion.mapped_smiles}", positions.tolist()))
    script = Path(__file__).with_name("openff_alone.py")
    said = subprocess.check_output([spec.python, script], input=json.dumps(asked), text=True)
    (drug_energy, drug_forces), (salt_energy, salt_forces) = json.loads(said)
    twin, twin_order = renumbered(drug)
    ours = sage.compute([drug, twin, salt])
    energies = [each.energy / KJ_PER_MOL for each in ours]
    assert energies == pytest.approx([drug_energy, drug_energy, salt_energy], abs=1e-3)
    forces = np.vstack([drug_forces, np.array(drug_forces)[twin_order], salt_forces])
    found = np.vstack([ours[0].forces, ours[1].forces, ours[2].forces[order]])
    assert found / KJ_PER_MOL == pytest.approx(forces, abs=1e-3)
    assert force_problem(sage, drug) is None


def test_water_is_flexible_and_says_so(sage):
    water = embed("O")
    usual, stretched = sage.compute([water, water.moved_to(1.2 * water.positions)])
    assert stretched.energy > usual.energy + 0.5 and usual.notes


def test_what_sage_cannot_describe_is_a_plain_failure(sage):
    carbene = Geometry(np.array([6, 1, 1]), np.eye(3), mapped_smiles="[C:1]([H:2])[H:3]")
    refused = [embed("[H][H]"), embed("C[SiH3]"), embed("[CH3]"), carbene]
    answers = sage.compute([*refused, replace(embed("C"), mapped_smiles=None)])
    assert [type(each) for each in answers] == [Failure] * 5
