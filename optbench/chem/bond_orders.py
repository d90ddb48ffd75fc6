"""Lewis structures from SMILES, and their matching to a geometry's atoms in any order."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdqueries

from optbench.chem.connectivity import IS_METAL, connectivity, covalent
from optbench.chem.handedness import Handedness
from optbench.chem.molecule import check_rings, check_size, mapped_smiles, placed, skeleton
from optbench.chem.shape import Shape
from optbench.conformer import Floats, Geometry, Ints
from optbench.errors import RecordError, shown

# Å beyond a single bond: a stated bond may be this long, and two unbonded atoms this close.
_LONGEST_BOND = 0.55
_CLOSEST_CONTACT = 0.15
MAX_SMILES = 20_000  # characters


class NoBondOrders(Exception):
    """A molecule's bond orders are unknown, which only force fields need. The message says why."""


@dataclass(eq=False)
class LewisStructure:
    """A Lewis structure: a sanitized RDKit molecule with explicit hydrogens."""

    mol: Chem.Mol
    _smiles: dict[tuple[bool, ...], str] = field(default_factory=dict, init=False, repr=False)

    @functools.cached_property
    def numbers(self) -> Ints:
        """The atomic numbers."""
        atom = self.mol.GetAtomWithIdx
        return np.array([atom(i).GetAtomicNum() for i in range(self.mol.GetNumAtoms())])

    @functools.cached_property
    def bonded(self) -> np.ndarray:
        """The adjacency matrix (atoms, atoms), without bonds to metals, whose lengths vary."""
        return Chem.GetAdjacencyMatrix(self.mol).astype(bool) & covalent(self.numbers)

    @functools.cached_property
    def charge(self) -> int:
        """The total charge."""
        return int(Chem.GetFormalCharge(self.mol))

    @functools.cached_property
    def unpaired(self) -> int:
        """The number of radical electrons."""
        radicals = rdqueries.NumRadicalElectronsGreaterQueryAtom(0)
        return sum(a.GetNumRadicalElectrons() for a in self.mol.GetAtomsMatchingQuery(radicals))

    @functools.cached_property
    def mapped_smiles(self) -> str:
        """The SMILES with each atom numbered. It has no stereochemistry: coordinates hold that."""
        mol = Chem.Mol(self.mol)
        Chem.RemoveStereochemistry(mol)
        return mapped_smiles(mol)

    def smiles_at(self, positions: Floats) -> str:
        """Return the canonical SMILES, with the stereochemistry that these positions have."""
        key = self._handedness.key(positions) if self._handedness else None
        if key is None:
            return self._smiles_at(positions)
        if key not in self._smiles:
            self._smiles[key] = self._smiles_at(positions)
        return self._smiles[key]

    @functools.cached_property
    def _handedness(self) -> Handedness | None:
        """The possible stereocentres and double bonds, or None if any is of an unusual kind."""
        mol, centres, double_bonds = Chem.Mol(self.mol), [], []
        for place in Chem.FindPotentialStereo(mol):
            around = list(place.controllingAtoms)
            if place.type == Chem.StereoType.Atom_Tetrahedral and len(around) > 2:
                centres.append((place.centeredOn, *around[:3]))
            elif place.type == Chem.StereoType.Bond_Double and max(around[::2]) < len(self.numbers):
                bond = mol.GetBondWithIdx(place.centeredOn)
                ends = bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()
                double_bonds.append((around[0], *ends, around[2]))
            else:
                return None
        return None if IS_METAL[self.numbers].any() else Handedness(centres, double_bonds)

    def _smiles_at(self, positions: Floats) -> str:
        mol = placed(Chem.Mol(self.mol, True), positions)
        with rdBase.BlockLogs():
            Chem.AssignStereochemistryFrom3D(mol)
            return str(Chem.MolToSmiles(Chem.RemoveHs(mol, sanitize=False)))


def formula(numbers: Iterable[int]) -> str:
    """Return the molecular formula, with carbon and hydrogen first."""
    counts = Counter(Chem.GetPeriodicTable().GetElementSymbol(int(z)) for z in numbers)
    order = sorted(counts, key=lambda symbol: (symbol != "C", symbol != "H", symbol))
    return "".join(symbol + (str(counts[symbol]) if counts[symbol] > 1 else "") for symbol in order)


def is_smiles(text: str) -> bool:
    """Whether a text parses as a SMILES. An overlong text is judged by its characters alone."""
    if len(text) > MAX_SMILES:
        return re.fullmatch(r"[A-Za-z0-9@+\-\[\]()=#%/\\.:]+", text) is not None
    return _unsanitized(text) is not None


def _unsanitized(smiles: str) -> Chem.Mol | None:
    # RDKit reads a SMILES up to the first character that is not ASCII, and ignores the rest.
    if not (smiles and smiles.isascii() and smiles.isprintable()):
        return None
    options = Chem.SmilesParserParams()
    options.sanitize = options.removeHs = options.parseName = False
    with rdBase.BlockLogs():
        return Chem.MolFromSmiles(smiles, options)


def sanitized(mol: Chem.Mol) -> Chem.Mol:
    """Return the molecule with its valences checked and its rings and radicals found."""
    check_rings(mol)
    try:
        with rdBase.BlockLogs():
            Chem.SanitizeMol(mol)
    except (ValueError, RuntimeError) as error:
        raise NoBondOrders(" ".join(str(error).split()[:20])) from None
    return mol


@functools.lru_cache(256)
def from_smiles(smiles: str) -> LewisStructure:
    """Return the molecule of a SMILES. A full atom map from 1 sets the order of the atoms."""
    if len(smiles) > MAX_SMILES:
        raise RecordError(
            f"its SMILES is too long: it has {len(smiles):,} characters, and the limit is "
            f"{MAX_SMILES:,}"
        )
    mol = _unsanitized(smiles)
    if mol is None:
        raise RecordError(f"{shown(smiles)} is not a valid SMILES")
    check_size(mol.GetNumAtoms())
    try:
        mol = Chem.AddHs(sanitized(mol))
    except NoBondOrders as error:
        raise RecordError(f"{shown(smiles)} is not a valid SMILES ({error})") from None
    check_size(mol.GetNumAtoms())
    if ":" in smiles:
        places = [atom.GetAtomMapNum() for atom in mol.GetAtoms()]
        if sorted(places) == list(range(1, len(places) + 1)):
            mol = Chem.RenumberAtoms(mol, np.argsort(places).tolist())
        for atom in mol.GetAtoms():
            atom.SetAtomMapNum(0)
    structure = LewisStructure(sanitized(mol))
    if not structure.numbers.all():
        raise RecordError(f"the SMILES {shown(smiles)} has a wildcard in place of an element")
    return structure


def check_formula(smiles: str, numbers: Ints) -> LewisStructure:
    """Return the molecule of a SMILES that has exactly these atoms, in any order."""
    structure = from_smiles(smiles)
    if structure.numbers is numbers:
        return structure
    wanted, present = np.sort(structure.numbers), np.sort(numbers)
    if np.array_equal(wanted, present):
        return structure
    both = f"the SMILES {shown(smiles)} is {formula(wanted)} and the atoms are {formula(present)}"
    if len(wanted) > len(present) and np.array_equal(wanted[wanted > 1], present[present > 1]):
        raise RecordError(f"hydrogens are missing: {both}")
    raise RecordError(f"its SMILES disagrees with its atoms: {both}")


def match(smiles: str, shape: Shape, bonded: np.ndarray | None = None) -> LewisStructure:
    """Return a SMILES's molecule in the order of the atoms, matched by distances or `bonded`."""
    structure = check_formula(smiles, shape.numbers)
    if np.array_equal(structure.numbers, shape.numbers) and (
        _fits(structure, shape) if bonded is None else np.array_equal(structure.bonded, bonded)
    ):
        return structure
    graphs = [bonded] if bonded is not None else [shape.bonded, shape.bonded & (shape.gaps < 0.25)]
    for graph in graphs:
        edges = np.flatnonzero(graph).tobytes()
        if found := _renumbered(structure, tuple(shape.numbers.tolist()), edges):
            return found
    raise RecordError(
        f"its SMILES disagrees with its atoms: {shown(smiles)} has their formula but other bonds, "
        "so it is an isomer or tautomer, or the geometry is broken"
    )


@functools.lru_cache(256)
def _renumbered(
    structure: LewisStructure, numbers: tuple[int, ...], edges: bytes
) -> LewisStructure | None:
    """Return a structure renumbered to match a graph, or None if their bonds are not isomorphic.

    `edges` are the places of the bonds in the flattened adjacency matrix.
    """
    graph = np.zeros((len(numbers), len(numbers)), dtype=bool)
    graph.flat[np.frombuffer(edges, np.intp)] = True
    theirs, their_order = canonical_graph(structure.numbers, structure.bonded)
    ours, our_order = canonical_graph(np.array(numbers), graph)
    if ours != theirs:
        return None
    order = np.array(their_order)[np.argsort(our_order)]
    return LewisStructure(sanitized(Chem.RenumberAtoms(structure.mol, order.tolist())))


def _fits(structure: LewisStructure, shape: Shape) -> bool:
    """Return whether the distances agree with the structure's bonds, with the atoms as ordered."""
    close = (shape.gaps < _CLOSEST_CONTACT) & covalent(shape.numbers)
    return not np.where(structure.bonded, shape.gaps > _LONGEST_BOND, close).any()


def canonical_graph(numbers: Ints, bonded: np.ndarray) -> tuple[str, list[int]]:
    """Return a canonical SMILES of the bond graph, and the atoms in its order.

    Unlike a substructure search, comparing these takes no longer on symmetric molecules that
    differ. If an atom has over eight neighbours, both results are empty.
    """
    if bonded.sum(axis=1).max() > 8:
        return "", []
    mol = skeleton(numbers.tolist(), np.argwhere(np.triu(bonded)).tolist())
    mol.UpdatePropertyCache(strict=False)
    text = Chem.MolToSmiles(mol, isomericSmiles=False)
    return text, [int(i) for i in mol.GetProp("_smilesAtomOutputOrder").strip("[,]").split(",")]


def graph_of(geometry: Geometry) -> str:
    """Return a molecule's bond graph as a SMILES without stereochemistry, or else its formula."""
    return canonical_graph(geometry.numbers, connectivity(geometry))[0] or formula(geometry.numbers)


def recanonicalized(graph: str) -> str:
    """Return a stored `graph_of` as this release of RDKit writes it."""
    with rdBase.BlockLogs():
        mol = Chem.MolFromSmiles(graph, sanitize=False)
    if mol is None:  # a formula
        return graph
    bonded = Chem.GetAdjacencyMatrix(mol).astype(bool)
    return canonical_graph(LewisStructure(mol).numbers, bonded)[0]
