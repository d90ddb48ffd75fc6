from dataclasses import replace

import numpy as np
import pytest
from rdkit.Chem import AllChem

from optbench.chem.molecule import to_mol
from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.engines.conformance import conformance
from optbench.units import KCAL_PER_MOL
from tests.support import embed


def engine(name, **settings):
    return registry.create(EngineSpec(name, name, settings))


@pytest.mark.quick
@pytest.mark.parametrize("name", ["mmff", "xtb"])
def test_forces_are_the_gradient_and_repeat(name):
    checks = list(conformance(engine(name), [embed("CS(=O)CCBr"), embed("CO")]))
    assert len(checks) == 4 and all(holds for _, holds, _ in checks), checks


def test_mmff_gives_rdkits_values_at_new_positions():
    mmff, start = engine("mmff"), embed("CC(=O)Nc1ccccc1")
    moved = start.moved_to(start.positions + np.random.default_rng(0).normal(0, 0.1, (19, 3)))
    _, found = mmff.compute([start, moved])
    mol = to_mol(moved)
    fresh = AllChem.MMFFGetMoleculeForceField(mol, AllChem.MMFFGetMoleculeProperties(mol))
    assert found.energy == pytest.approx(fresh.CalcEnergy() * KCAL_PER_MOL)
    assert -found.forces.ravel() == pytest.approx(np.array(fresh.CalcGrad()) * KCAL_PER_MOL)


def test_mmff_says_why_it_cannot_treat_a_molecule():
    unknown = replace(embed("CO"), mapped_smiles=None, bond_problem="it is ambiguous")
    answers = engine("mmff").compute([unknown, embed("FB(F)F"), embed("[CH3]"), embed("CO")])
    for answer, words in zip(
        answers, ["ambiguous", "no parameters", "multiplicity 2"], strict=False
    ):
        assert words in answer.reason
    assert np.isfinite(answers[3].energy)


@pytest.mark.parametrize("smiles", ["CS(=O)c1cc(F)c(Cl)c(Br)n1", "CC(=O)[O-]", "C[CH2]"])
def test_xtb_python_and_tblite_agree(smiles):
    pytest.importorskip("xtb", reason="xtb-python has no wheel for this Python")
    one, other = (engine("xtb", library=n).compute([embed(smiles)])[0] for n in ("xtb", "tblite"))
    assert one.energy == pytest.approx(other.energy, abs=1e-5)
    assert one.forces == pytest.approx(other.forces, abs=1e-3)


@pytest.mark.parametrize("library", ["auto", "tblite"])
def test_xtb_takes_charge_into_account_and_survives_fused_atoms(library):
    water = embed("O")
    fused = water.moved_to(water.positions[[0, 0, 2]])
    cation = replace(water, charge=1, multiplicity=2)
    before, failed, ion, after = engine("xtb", library=library).compute(
        [water, fused, cation, water]
    )
    assert "xTB failed" in failed.reason
    assert after.energy == before.energy < ion.energy - 10


def test_xtb_forces_are_right_for_a_bond_along_an_axis():
    water = embed("O").moved_to([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]])
    one, other = (engine("xtb", library=n).compute([water])[0] for n in ("auto", "tblite"))
    assert one.forces == pytest.approx(other.forces, abs=1e-3)


def test_mmff_refuses_a_singlet_carbene():
    carbene = replace(embed("F[C]F"), multiplicity=1)
    (answer,) = registry.create(registry.resolve("mmff")).compute([carbene])
    assert "carbene" in answer.reason
