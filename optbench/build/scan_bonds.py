"""Choosing the dihedrals to scan: those that some SMARTS match, or else one for each rotor."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rdkit import Chem, rdBase
from rdkit.Chem import rdCIPLabeler

from optbench.build.isomers import with_stereochemistry
from optbench.chem.connectivity import bonded_pairs
from optbench.chem.internal import InternalCoordinates
from optbench.chem.molecule import atom_label, skeleton
from optbench.conformer import Geometry
from optbench.datasets.group_keys import Dihedral, either_way
from optbench.errors import InputError, RecordError, shown

ROTATABLE = "[!D1;!$([CX4H3])]-&!@[!D1;!$([CX4H3])]"  # matched with the hydrogens present
_MOST_MATCHES = 100_000


class Chosen(NamedTuple):
    """The dihedrals to scan, the SMARTS that gave any, and the matches that cannot be scanned."""

    dihedrals: list[Dihedral]
    used: set[str]
    unfit: list[str]  # bonds, by name


def parse_pattern(smarts: str) -> tuple[Chem.Mol, list[int]]:
    """Return the query of a --scan, and its two or four atoms. Map numbers may pick these."""
    with rdBase.BlockLogs():
        query = Chem.MolFromSmarts(smarts) if len(smarts.split()) == 1 else None
    if query is None:
        raise InputError(f"--scan {shown(smarts)} is no valid SMARTS. An example is 'c-!@c'.")
    mapped = sorted((a.GetAtomMapNum(), a.GetIdx()) for a in query.GetAtoms() if a.GetAtomMapNum())
    atoms = [index for _, index in mapped] or list(range(query.GetNumAtoms()))
    is_chain = all(query.GetBondBetweenAtoms(*pair) for pair in itertools.pairwise(atoms))
    if len(atoms) not in (2, 4) or not is_chain:
        raise InputError(
            f"--scan {shown(smarts)} must match the two atoms of a bond, or the four of a dihedral "
            "in their order. In a longer pattern, mark them with map numbers, as in "
            "'O=[C:1]-[N:2]'."
        )
    return query, atoms


def atom_names(molecule: Geometry, atoms: Sequence[int]) -> str:
    """Return a name such as "C3-N4", with the atoms counted from 1, as drawings count them."""
    return "-".join(atom_label(molecule.numbers, atom) for atom in atoms)


def choose(molecule: Geometry, patterns: Sequence[str]) -> Chosen:
    """Return one dihedral for each bond that a pattern matches, without symmetry copies.

    Of the dihedrals about a bond, the one with the heaviest ends is taken.
    """
    if (mol := with_stereochemistry(molecule)) is None:
        raise RecordError(f"its bond orders are not known: {molecule.bond_problem}")
    classes, numbers = _symmetry_classes(molecule, mol), molecule.numbers
    defined = [tuple(row) for row in InternalCoordinates(molecule).torsions.tolist()]

    def kind(atoms: Sequence[int]) -> Dihedral:
        return either_way(tuple(classes[atom] for atom in atoms))

    def weight(dihedral: Dihedral) -> tuple[object, ...]:
        ends = sorted(numbers[[dihedral[0], dihedral[3]]].tolist())
        return ends[0] > 1, sum(ends), kind(dihedral)

    found: dict[Dihedral, Dihedral] = {}
    used, unfit = set(), dict[str, None]()
    for smarts in patterns or [ROTATABLE]:
        matches = set(_matches(mol, smarts))
        bonds = {either_way(atoms[1:3] if atoms[2:] else atoms) for atoms in matches}
        for bond in sorted(bonds):
            about = [d for d in defined if d[1:3] == bond and {bond, either_way(d)} & matches]
            if about and not mol.GetBondBetweenAtoms(*bond).IsInRing():
                dihedral = max(about, key=weight)
                found.setdefault(kind(dihedral), dihedral)
                used.add(smarts)
            elif patterns and all(mol.GetAtomWithIdx(atom).GetDegree() > 1 for atom in bond):
                unfit[atom_names(molecule, bond)] = None
    return Chosen(list(found.values()), used, list(unfit))


def _matches(mol: Chem.Mol, smarts: str) -> Iterator[Dihedral]:
    query, atoms = parse_pattern(smarts)
    for match in mol.GetSubstructMatches(query, uniquify=False, maxMatches=_MOST_MATCHES):
        yield either_way(tuple(match[atom] for atom in atoms))


def _symmetry_classes(molecule: Geometry, mol: Chem.Mol) -> list[int]:
    """Return a number that equivalent atoms share, in any resonance form of one stereoisomer."""
    graph = skeleton(molecule.numbers.tolist(), bonded_pairs(molecule))
    rdCIPLabeler.AssignCIPLabels(mol)
    for atom in mol.GetAtoms():
        labelled = (each for each in (atom, *atom.GetBonds()) if each.HasProp("_CIPCode"))
        label = sum(ord(each.GetProp("_CIPCode")[0]) for each in labelled)
        graph.GetAtomWithIdx(atom.GetIdx()).SetIsotope(label)
    graph.UpdatePropertyCache(strict=False)
    return list(Chem.CanonicalRankAtoms(graph, breakTies=False))
