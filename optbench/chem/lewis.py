"""Bond orders from coordinates alone: the closed-shell Lewis structure that costs least.

Each atom takes one of a few (valence, charge) states, and each bond an order that its length
allows. Choosing them is a small integer program, which the solver ends within a time limit.
"""

from __future__ import annotations

import contextlib
import functools
import time

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdForceFieldHelpers

from optbench.chem.bond_orders import LewisStructure, NoBondOrders, sanitized
from optbench.chem.molecule import named_atoms
from optbench.chem.plausibility import BondGraph, LewisCosts, bond_graph_of
from optbench.chem.shape import Shape
from optbench.conformer import Ints

TIME_LIMIT = 5.0  # seconds
_CLOSE = 0.2  # a structure that costs at most this much more is about as plausible
_MOST_ALTERNATIVES = 12
_ORDERS = (Chem.BondType.SINGLE, Chem.BondType.DOUBLE, Chem.BondType.TRIPLE)


def perceive(shape: Shape, charge: int) -> LewisStructure:
    """Return the closed-shell structure of this charge, or raise `NoBondOrders`.

    A carbene in it is a singlet, though RDKit counts its lone pair as two radical electrons.
    """
    return _search(bond_graph_of(shape), charge).best


def ambiguity(shape: Shape, charge: int) -> str | None:
    """Describe an equally plausible structure with other MMFF parameters, or return None."""
    with contextlib.suppress(NoBondOrders):
        search = _search(bond_graph_of(shape), charge)
        if search.alternative:
            return f"{_smiles(search.best)} was taken, but {search.alternative} fits about as well"
    return None


class _Search:
    """The integer program of one molecule, and its best solution.

    Columns are the atoms' states, then the bonds' orders above 1. Rows say that each atom's open
    valence is filled, that each atom has one state, and that the charges add up.
    """

    def __init__(self, graph: BondGraph, charge: int) -> None:
        self._costs, self._charge = LewisCosts(graph), charge
        costs, atoms = self._costs, range(len(graph.numbers))
        states = {atom: own for atom in atoms if (own := costs.states(atom)) != [(0, 0, 0)]}
        self._row = {atom: row for row, atom in enumerate(states)}
        self._choices = [(atom, *state) for atom, own in states.items() for state in own]
        self._bonds = [
            (i, j)
            for i, j, _ in graph.bonds
            if i in states and j in states and costs.extra_orders(i, j)
        ]
        # Ties are broken by a tiny term from each atom's symmetry class, never by the atom order.
        classes = Chem.CanonicalRankAtoms(costs.skeleton, breakTies=False, includeChirality=False)
        tie_break = np.sin(1.0 + np.array(classes))
        self._objective = np.array(
            [cost + 1e-3 * formal * tie_break[atom] for atom, _, formal, cost in self._choices]
            + [costs.bond(i, j) + 1e-5 * tie_break[i] * tie_break[j] for i, j in self._bonds]
        )
        answer = self._solve(TIME_LIMIT)
        if answer is None:
            raise NoBondOrders(f"no closed-shell structure of charge {charge} fits the distances")
        self._answer, self.best = answer, self._structure(answer)

    def _solve(self, seconds: float, used: set[int] | None = None, most: int = 0) -> Ints | None:
        """Return the cheapest solution that has at most `most` of the `used` columns, if any."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import coo_array

        if not self._choices:
            return None if self._charge else np.zeros(0, dtype=int)
        size = len(self._row)
        cells = [(2 * size + 1, column, 1) for column in used or ()]
        for column, (atom, unfilled, formal, _) in enumerate(self._choices):
            row = self._row[atom]
            cells += [(row, column, -unfilled), (size + row, column, 1), (2 * size, column, formal)]
        for column, bond in enumerate(self._bonds, len(self._choices)):
            cells += [(self._row[atom], column, 1) for atom in bond]
        rows, columns, values = np.array(cells, dtype=np.int32).T
        matrix = coo_array((values, (rows, columns)), (2 * size + 2, len(self._objective)))
        sums = [0] * size + [1] * size + [self._charge]
        highest = [1] * len(self._choices) + [self._costs.extra_orders(*b) for b in self._bonds]
        deadline = time.monotonic() + seconds
        # The LP relaxation is far quicker, and usually has an integer answer.
        for integral in (0, 1):
            result = milp(
                1e3 * self._objective,  # the solver's tolerances are absolute
                constraints=LinearConstraint(matrix, [*sums, 0], [*sums, most]),
                integrality=integral,
                bounds=Bounds(0, highest),
                options={"time_limit": max(deadline - time.monotonic(), 0), "mip_rel_gap": 0},
            )
            if result.status == 1:
                raise NoBondOrders(f"the search for them took more than {TIME_LIMIT:g} s")
            if not result.success:
                return None
            if np.abs(result.x - result.x.round()).max() < 1e-6:
                break
        return np.asarray(result.x.round(), dtype=int)

    def _charged(self, answer: Ints) -> list[int]:
        return [n for n, choice in enumerate(self._choices) if answer[n] and choice[2]]

    def _structure(self, answer: Ints) -> LewisStructure:
        mol = Chem.RWMol(self._costs.skeleton, True)
        charges = {self._choices[n][0]: self._choices[n][2] for n in self._charged(answer)}
        self._refuse_lone_charges(charges)
        for atom, formal in charges.items():
            mol.GetAtomWithIdx(atom).SetFormalCharge(formal)
        for (i, j), extra in zip(self._bonds, answer[len(self._choices) :], strict=True):
            mol.GetBondBetweenAtoms(i, j).SetBondType(_ORDERS[extra])
        return LewisStructure(sanitized(mol.GetMol()))

    def _refuse_lone_charges(self, charges: dict[int, int]) -> None:
        """Refuse charged carbons as a sign of wrong input. Ylides and an ion's one carbon pass."""
        numbers, neighbours = self._costs.numbers, self._costs.neighbours
        lone = [
            atom
            for atom, own in charges.items()
            if numbers[atom] == 6
            and not any(
                numbers[other] != 6 and charges.get(other) == -own for other in neighbours[atom]
            )
        ]
        if len(lone) > bool(self._charge):
            labels = named_atoms(numbers, *lone[:2])
            kind = f"structure of charge {self._charge}" if self._charge else "neutral structure"
            raise NoBondOrders(f"a {kind} would need a charge on {labels}")

    @functools.cached_property
    def alternative(self) -> str | None:
        """The SMILES of a structure that costs little more and has other MMFF parameters."""
        charged = self._charged(self._answer)
        if not any(self._choices[n][0] in bond for n in charged for bond in self._bonds):
            return None
        deadline, used = time.monotonic() + TIME_LIMIT, self._with_equivalent_atoms(charged)
        with contextlib.suppress(NoBondOrders):
            for _ in range(_MOST_ALTERNATIVES):  # each moves a charge to an atom that has had none
                answer = self._solve(deadline - time.monotonic(), used, len(charged) - 1)
                if answer is None or self._objective @ (answer - self._answer) > _CLOSE:
                    break
                other = self._structure(answer)
                same = _smiles(other) == _smiles(self.best)
                if not same and _mmff_atoms(other) != _mmff_atoms(self.best):
                    return _smiles(other)
                used |= self._with_equivalent_atoms(self._charged(answer))
        return None

    def _with_equivalent_atoms(self, columns: list[int]) -> set[int]:
        """Add the same states of equivalent end atoms, such as a carboxylate's other oxygen."""
        wanted = set()
        for atom, _, formal, _ in (self._choices[n] for n in columns):
            neighbours = self._costs.neighbours[atom]
            equivalent = (
                self._costs.terminal_neighbours(*neighbours, self._costs.numbers[atom])
                if len(neighbours) == 1
                else []
            )
            wanted |= {(each, formal) for each in (atom, *equivalent)}
        return {n for n, choice in enumerate(self._choices) if (choice[0], choice[2]) in wanted}


_search = functools.lru_cache(256)(_Search)


def _smiles(structure: LewisStructure) -> str:
    with rdBase.BlockLogs():
        return str(Chem.MolToSmiles(Chem.RemoveHs(structure.mol, sanitize=False)))


def _mmff_atoms(structure: LewisStructure) -> list[tuple[int, float]] | None:
    """Return each atom's MMFF type and partial charge, or None if it has no parameters."""
    with rdBase.BlockLogs():
        found = rdForceFieldHelpers.MMFFGetMoleculeProperties(Chem.Mol(structure.mol))
    if found is None:
        return None
    atoms = range(len(structure.numbers))
    return [(found.GetMMFFAtomType(i), round(found.GetMMFFPartialCharge(i), 3)) for i in atoms]
