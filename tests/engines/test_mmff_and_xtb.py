from dataclasses import replace

import numpy as np
import pytest
from rdkit.Chem import AllChem

import optbench
from optbench.chem.molecule import to_mol
from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.engines.conformance import conformance
from optbench.engines.xtb import _SKEW
from optbench.levels import find_level
from optbench.tasks.accuracy.labels import comparable_zero
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.engines.slopes import energy_and_slope_error
from tests.runs.support import notices_in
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


@pytest.mark.parametrize("library", ["auto", "tblite"])
@pytest.mark.parametrize(
    ("method", "solvent"), [("GFN1-xTB", "none"), ("GFN1-xTB", "dmso"), ("GFN2-xTB", "H2O")]
)
def test_a_method_and_a_solvent_give_tblites_own_energy(library, method, solvent):
    from tblite.interface import Calculator

    xtb = engine("xtb", library=library, method=method, solvent=solvent, accuracy=0.01)
    for start in (embed("CC(=O)[O-]"), embed("C[CH2]")):
        state = start.charge, start.multiplicity - 1
        # GBSA's surface is summed on a fixed grid, so it matters how the molecule is turned.
        turned = start.positions @ _SKEW if "xtb" in xtb.versions() else start.positions
        own = Calculator(method, start.numbers, turned / BOHR, *state)
        own.set("verbosity", 0)
        if solvent != "none":
            own.add("gbsa-solvation", solvent.lower())
        here, slope_error = energy_and_slope_error(xtb, start)
        assert here == pytest.approx(own.singlepoint().get("energy") * HARTREE, abs=1e-4)
        assert slope_error < 1e-3


@pytest.mark.parametrize(
    "settings",
    [{"solvent": "octanol"}, {"solvent": "dmf", "method": "GFN1-xTB"}, {"method": "GFN0-xTB"}],
)
def test_xtb_refuses_a_model_that_it_lacks(settings):
    with pytest.raises(optbench.InputError, match=f"`{next(iter(settings))}`"):
        engine("xtb", **settings)


def test_a_solvent_is_warned_of_and_never_reaches_the_oracle_or_a_level(tmp_path):
    (smiles := tmp_path / "in.smi").write_text("[OH-] hydroxide\n")
    (card := tmp_path / "wet.toml").write_text('engine = "xtb"\n[settings]\nsolvent = "water"')
    data = tmp_path / "set.db"
    optbench.dataset_build(smiles, data, level="gfn2-xtb", workers=1)
    (run,) = optbench.run(card, data, out=tmp_path / "runs", steps=5, workers=1)
    (outcome,) = run.outcomes
    end = outcome.conformer.start.moved_to(outcome.relaxation.positions)
    assert outcome.score.energy == pytest.approx(engine("xtb").compute([end])[0].energy, abs=1e-4)
    assert "water" in notices_in(tmp_path / "runs")["engine-note"].values["note"]
    # Neither a solvent nor GFN1 has the zero of the level gfn2-xtb.
    level = find_level("gfn2-xtb")
    for name, zero in (("xtb", "own"), (str(card), None), ("gfn1", None)):
        assert comparable_zero(registry.resolve(name), "own", level, "set", True)[0] == zero


@pytest.mark.parametrize("smiles", ["CC(=O)Nc1ccccc1", "CS(=O)(=O)[O-]", "FB(F)F"])
def test_uff_gives_rdkits_energy_and_its_slope(smiles):
    start = embed(smiles)
    energy, slope_error = energy_and_slope_error(registry.create(registry.resolve("uff")), start)
    mol = to_mol(start)
    own = AllChem.UFFGetMoleculeForceField(mol).CalcEnergy()
    assert energy == pytest.approx(own * KCAL_PER_MOL) and slope_error < 1e-3


def test_uff_refuses_what_rdkit_would_give_part_of_an_energy():
    untyped, radical = engine("uff").compute([embed("CS(F)(F)(F)(F)F"), embed("[CH3]")])
    assert "no parameters" in untyped.reason and "multiplicity 2" in radical.reason


def test_uff_keeps_the_parts_of_a_complex_apart():
    pair = embed("[Cl-].[Cl-]").moved_to([[0, 0, 0], [2, 0, 0]])
    assert engine("uff").compute([pair])[0].energy > 1


@pytest.mark.parametrize(
    ("smiles", "is_noted"),
    [("CC(=O)[O-]", True), ("C[N+](=O)[O-]", True), ("CC(N)=[NH2+]", True), ("CC(=O)O", False)],
)
def test_uff_warns_where_its_energy_depends_on_the_resonance_structure(smiles, is_noted):
    (answer,) = registry.create(registry.resolve("uff")).compute([embed(smiles)])
    assert bool(answer.notes) == is_noted
