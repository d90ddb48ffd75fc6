"""Bond orders from coordinates alone: the Lewis structure with the most plausible charges.

Each atom takes one of a few (valence, charge) states, and each bond an order that its length
allows. Choosing them is a small integer program, which the solver ends within a time limit.
"""

from __future__ import annotations

import functools

import numpy as np
from rdkit import Chem

from optbench.chem.bond_orders import NoBondOrders, Structure, sanitized
from optbench.chem.molecule import atom_label, skeleton
from optbench.chem.shape import Shape

TIME_LIMIT = 5.0  # seconds

State = tuple[int, int, float]  # valence, charge, penalty
Bond = tuple[int, int, int, bool]  # two atoms, the highest order, and whether it is short

_HALOGEN: tuple[State, ...] = ((1, 0, 0), (0, -1, 1))
_CHALCOGEN: tuple[State, ...] = ((2, 0, 0), (1, -1, 1.1), (3, 1, 2.5))
_PNICTOGEN: tuple[State, ...] = ((3, 0, 0), (4, 1, 1.5), (2, -1, 3))
_STATES: dict[int, tuple[State, ...]] = {
    1: ((1, 0, 0),),
    5: ((3, 0, 0), (4, -1, 1)),
    6: ((4, 0, 0), (3, -1, 5), (3, 1, 5)),
    7: ((3, 0, 0), (4, 1, 1), (2, -1, 2)),
    8: ((2, 0, 0), (1, -1, 1), (3, 1, 3)),
    14: ((4, 0, 0),),
    **dict.fromkeys((15, 33), _PNICTOGEN),
    **dict.fromkeys((16, 34), _CHALCOGEN),
    **dict.fromkeys((9, 17, 35, 53), _HALOGEN),
    **dict.fromkeys((3, 11, 19, 37, 55), ((0, 1, 0),)),
    **dict.fromkeys((12, 20, 30, 38, 56), ((0, 2, 0),)),
}
# Higher valences by the number of neighbours. A sulfur in a ring or a chain never has them.
_HYPERVALENT: dict[int, dict[int, tuple[State, ...]]] = {
    **{z: {4: ((5, 0, 0),), 5: ((5, 0, 0),), 6: ((6, -1, 1),)} for z in (15, 33)},
    **{z: {3: ((4, 0, 0),), 4: ((6, 0, 0), (4, 0, 1)), 6: ((6, 0, 0),)} for z in (16, 34)},
}
_MAY_BE_MULTIPLE, _SHORT = 0.03, 0.16  # Å below the length of a single bond
_ORDERS = (Chem.BondType.SINGLE, Chem.BondType.DOUBLE, Chem.BondType.TRIPLE)


def perceive(shape: Shape, charge: int) -> Structure:
    """Return the closed-shell structure of this charge, or raise `NoBondOrders`."""
    first, second = np.nonzero(np.triu(shape.bonded))
    saved = -shape.gaps[first, second]
    degrees = shape.bonded.sum(axis=1)
    linear = np.maximum(degrees[first], degrees[second]) <= 2
    highest = np.where(saved > _MAY_BE_MULTIPLE, 2 + linear, 1)
    # Bonds to hydrogen and saturated carbon are single, so all conformers pose one problem.
    closed = (shape.numbers == 1) | ((shape.numbers == 6) & (degrees == 4))
    highest[closed[first] | closed[second]] = 1
    short = (saved > _SHORT) & (highest > 1)
    bonds = zip(first.tolist(), second.tolist(), highest.tolist(), short.tolist(), strict=True)
    return _solve(tuple(shape.numbers.tolist()), tuple(bonds), charge)


def _states(numbers: tuple[int, ...], bonds: tuple[Bond, ...]) -> list[list[State]]:
    """Return each atom's possible states, with the valence that its single bonds leave open."""
    arms: list[list[tuple[int, int]]] = [[] for _ in numbers]
    for i, j, highest, _ in bonds:
        arms[i].append((j, highest))
        arms[j].append((i, highest))
    states = []
    for atom, z in enumerate(numbers):
        degree, most = len(arms[atom]), sum(highest for _, highest in arms[atom])
        known = _STATES.get(z, ()) + _HYPERVALENT.get(z, {}).get(degree, ())
        oxo = sum(numbers[other] == 8 and len(arms[other]) == 1 for other, _ in arms[atom])
        if z == 16 and ((degree == 2 and oxo) or (degree == 3 and oxo >= 2)):  # SO2, SO3
            known += ((2 * degree, 0, 0.5),)
        if z == 7 and any(
            numbers[other] == 16 and len(arms[other]) == 4 for other, _ in arms[atom]
        ):
            known += ((2, -1, 0.9),)  # a sulfonamide's anion, even beside a carbonyl group
        if z == 7 and degree == 1:
            known += ((2, -1, 1.9),)  # an azide's charge is at its end
        states.append([(v - degree, q, cost) for v, q, cost in known if degree <= v <= most])
        if not states[-1]:
            raise NoBondOrders(
                f"atom {atom_label(numbers, atom)}, with {degree} neighbours, has no usual valence"
            )
    return states


@functools.lru_cache(256)
def _solve(numbers: tuple[int, ...], bonds: tuple[Bond, ...], charge: int) -> Structure:
    from scipy.optimize import Bounds, LinearConstraint, milp

    states = _states(numbers, bonds)
    choices = [(atom, *state) for atom, own in enumerate(states) for state in own]
    multiple = [bond for bond in bonds if bond[2] > 1]
    atoms = len(numbers)
    # Columns: the choices, then each bond's order above 1.
    # Rows: each atom's open valence is filled; each atom has one state; the charges add up.
    matrix = np.zeros((2 * atoms + 1, len(choices) + len(multiple)))
    for column, (atom, unfilled, formal, _) in enumerate(choices):
        matrix[[atom, atoms + atom, -1], column] = -unfilled, 1, formal
    for column, (i, j, _, _) in enumerate(multiple, len(choices)):
        matrix[[i, j], column] = 1
    sums = [0] * atoms + [1] * atoms + [charge]
    result = milp(
        [cost for *_, cost in choices] + [-0.01 * short for *_, short in multiple],
        constraints=LinearConstraint(matrix, sums, sums),
        integrality=1,
        bounds=Bounds(0, [1] * len(choices) + [highest - 1 for _, _, highest, _ in multiple]),
        options={"time_limit": TIME_LIMIT},
    )
    if result.status == 1:
        raise NoBondOrders(f"the search for them took more than {TIME_LIMIT:g} s")
    if not result.success:
        raise NoBondOrders(f"no closed-shell structure of charge {charge} fits the distances")
    answer = result.x.round().astype(int).tolist()
    mol = skeleton(numbers, (bond[:2] for bond in bonds))
    for (atom, _, formal, _), chosen in zip(choices, answer, strict=False):
        if chosen and formal:
            mol.GetAtomWithIdx(atom).SetFormalCharge(formal)
    for (i, j, _, _), extra in zip(multiple, answer[len(choices) :], strict=True):
        mol.GetBondBetweenAtoms(i, j).SetBondType(_ORDERS[extra])
    if charge == 0:
        _refuse_lone_charges(mol, numbers)
    return Structure(sanitized(mol.GetMol()))


def _refuse_lone_charges(mol: Chem.RWMol, numbers: tuple[int, ...]) -> None:
    """A charged carbon in a neutral molecule, but for an ylide's, is a sign of a wrong input."""
    for index, z in enumerate(numbers):
        atom = mol.GetAtomWithIdx(index)
        own = atom.GetFormalCharge() if z == 6 else 0
        if own and not any(
            other.GetAtomicNum() != 6 and other.GetFormalCharge() == -own
            for other in atom.GetNeighbors()
        ):
            raise NoBondOrders(
                f"a neutral structure would need a charge on {atom_label(numbers, index)}"
            )
