"""Inferring a total charge from the geometry alone, as for a carboxylate or an ammonium ion."""

from __future__ import annotations

from rdkit import Chem

from optbench.chem import lewis
from optbench.chem.bond_orders import LewisStructure, NoBondOrders
from optbench.chem.shape import Shape

_HIGHEST_CHARGE = 4  # as of a triphosphate
_CHARGED = Chem.MolFromSmarts("[!+0]")
_REPELLING = Chem.MolFromSmarts("[$([+]~[+]),$([-]~[-])]")
_PAIRED = Chem.MolFromSmarts("[$([+,+2]~[-]),$([-]~[+,+2])]")  # as in a nitro group
# The charged atoms of ligands in water, and how unlikely each is. Any other, such as an alkoxide's,
# is more often a sign of a missing hydrogen.
_USUAL = [
    (Chem.MolFromSmarts(pattern), cost)
    for pattern, cost in (
        ("[#7+,PX4+,SX3+,SX4+2,BX4-,PX6-,FX0-,ClX0-,BrX0-,IX0-,Li+,Na+,K+,Mg+2,Ca+2,Zn+2]", 2),
        ("[$([O-]c),$([O-]*=[O,S]),$([O-][+,+2,+3]),SX1-]", 2),
        ("[$([O-]*=*),$([O-]NC=O)]", 3),
        ("[n-,$([N-][#7,#16]),$([N-]C=[O,S]),$([C-]#[N+]),o+]", 3),
    )
]


def charge_penalty(structure: LewisStructure) -> int | None:
    """Return how unlikely a structure's formal charges are, or None if one of them is unusual.

    The penalty is 0 without formal charges, or with only adjacent opposite ones, as in nitro.
    """
    costs = {
        atom: cost
        for pattern, cost in reversed(_USUAL)
        for (atom,) in structure.mol.GetSubstructMatches(pattern)
    }
    charged = structure.mol.GetSubstructMatches(_CHARGED)
    if len(costs) < len(charged) or structure.mol.HasSubstructMatch(_REPELLING):
        return None
    paired = [atom for (atom,) in structure.mol.GetSubstructMatches(_PAIRED)]
    unmatched = sum(structure.mol.GetAtomWithIdx(atom).GetFormalCharge() for atom in paired)
    return sum(cost for atom, cost in costs.items() if atom not in paired) + 3 * abs(unmatched)


def closed_shell(shape: Shape, charge: int) -> LewisStructure | None:
    """Return the closed-shell structure of this charge, if there is one."""
    electrons = int(shape.numbers.sum()) - charge
    if electrons % 2 or abs(charge) > len(shape.numbers) + _HIGHEST_CHARGE:
        return None
    try:
        return lewis.perceive(shape, charge)
    except NoBondOrders:
        return None


def likeliest_charge(shape: Shape) -> int | None:
    """Return the charge that gives the likeliest structure. A tie gives None, unless 0 is tied."""
    found = []
    for charge in sorted(range(-_HIGHEST_CHARGE, _HIGHEST_CHARGE + 1), key=abs):
        structure = closed_shell(shape, charge)
        if structure and (cost := charge_penalty(structure)) is not None:
            if cost == 0:
                return 0
            found.append((cost, charge))
    likeliest = [charge for cost, charge in found if cost == min(found)[0]]
    return likeliest[0] if len(likeliest) == 1 or 0 in likeliest else None
