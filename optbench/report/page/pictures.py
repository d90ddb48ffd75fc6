"""Pictures of molecules: 2D drawings, and a terminal geometry laid over its reference."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from rdkit import Chem, rdBase
from rdkit.Chem.Draw import rdMolDraw2D

from optbench.chem.connectivity import bonded_pairs, bonds_changed
from optbench.chem.molecule import skeleton, to_mol
from optbench.chem.rmsd import best_fit
from optbench.conformer import Conformer, Floats, Geometry
from optbench.tasks.view import Highlight

_SIZE = (300, 160)
_Colours = Mapping[int, tuple[float, ...]]  # by the index of an atom or a bond
_FARTHEST = 1000.0  # Å; atoms that flew further are drawn here
_NOTABLE = 0.05  # Å; a bond that is nearer its reference length is not blamed


def drawing(conformer: Conformer) -> str:
    """Return the molecule as SVG, from its connectivity alone if it has no bond orders."""
    if found := smiles_drawing(conformer.smiles or ""):
        return found
    start = conformer.start
    with rdBase.BlockLogs():
        mol = to_mol(start) or skeleton(start.numbers.tolist(), bonded_pairs(start))
        return _drawn(Chem.RemoveHs(mol, sanitize=False))


def smiles_drawing(smiles: str) -> str | None:
    """Return a SMILES as SVG, or None if it is no molecule's."""
    with rdBase.BlockLogs():
        mol = Chem.MolFromSmiles(smiles)
    return _drawn(mol) if mol is not None and mol.GetNumAtoms() else None


def marked_drawing(start: Geometry, highlights: Sequence[Highlight]) -> str:
    """Return the molecule with some atoms or chains of them marked, the strongest most deeply."""
    mol = Chem.RWMol(to_mol(start) or skeleton(start.numbers.tolist(), bonded_pairs(start)))
    colours: dict[tuple[int, int], tuple[float, ...]] = {}
    lone = {}
    for highlight in reversed(highlights):
        pale = 1 - highlight.strength
        colour = 1.0, 0.42 + 0.45 * pale, 0.3 + 0.35 * pale
        colours |= dict.fromkeys(itertools.pairwise(highlight.atoms), colour)
        if len(highlight.atoms) == 1:
            lone[highlight.atoms[0]] = colour
    marked = {*lone, *(atom for pair in colours for atom in pair)}
    for atom in mol.GetAtoms():
        atom.SetIntProp("place", atom.GetIdx())
        if atom.GetIdx() in marked:
            atom.SetAtomMapNum(1)  # which keeps a hydrogen in the drawing
            atom.SetProp("atomNote", str(atom.GetIdx() + 1))
    options = Chem.RemoveHsParameters()
    options.removeMapped = False
    with rdBase.BlockLogs():
        mol = Chem.RemoveHs(mol, options, sanitize=False)
        places = {atom.GetIntProp("place"): atom.GetIdx() for atom in mol.GetAtoms()}
        for atom in mol.GetAtoms():
            atom.SetAtomMapNum(0)
        bonds = {pair: mol.GetBondBetweenAtoms(*(places[a] for a in pair)) for pair in colours}
        marks = {bond.GetIdx(): colours[pair] for pair, bond in bonds.items() if bond}
        return _drawn(mol, marks, {places[atom]: colour for atom, colour in lone.items()})


def _drawn(mol: Chem.Mol, bonds: _Colours | None = None, atoms: _Colours | None = None) -> str:
    with rdBase.BlockLogs():
        mol.RemoveAllConformers()
        mol.UpdatePropertyCache(strict=False)
        canvas = rdMolDraw2D.MolDraw2DSVG(*_SIZE, -1, -1, True)  # letters as text, which is small
        options = canvas.drawOptions()
        options.clearBackground = False
        options.bondLineWidth = 1.6
        options.minFontSize = 11
        options.fixedBondLength = 32
        options.updateAtomPalette({9: (0, 0.55, 0.55), 16: (0.7, 0.55, 0), 17: (0, 0.6, 0)})
        if bonds or atoms:
            options.highlightBondWidthMultiplier, options.annotationFontScale = 14, 0.85
            atoms, bonds = dict(atoms or {}), dict(bonds or {})
            canvas.DrawMolecule(mol, list(atoms), list(bonds), atoms, bonds)
        else:
            canvas.DrawMolecule(mol)
        canvas.FinishDrawing()
    return str(canvas.GetDrawingText())


def overlay(
    conformer: Conformer, end: Floats | None, highlights: Sequence[Highlight] = ()
) -> dict[str, Any] | None:
    """Return s_T over s_opt, or else over s0, in hundredths of an Å and flat face forward."""
    if end is None or not np.isfinite(end).all():
        return None
    start, optimal = conformer.start, conformer.optimal_positions
    under = start.positions if optimal is None else optimal
    over = best_fit(start, end, under).positions
    centre = under.mean(axis=0)
    axes = np.linalg.eigh((under - centre).T @ (under - centre))[1][:, ::-1]
    axes[:, 2] *= np.sign(np.linalg.det(axes))  # never the mirror image

    def placed(positions: Floats) -> list[list[int]]:
        turned = np.clip((positions - centre) @ axes, -_FARTHEST, _FARTHEST)
        return (100 * turned).round().astype(int).tolist()

    return {
        "symbols": [chemical_symbols[number] for number in start.numbers],
        "bonds": bonded_pairs(start),
        "over": placed(over),
        "under": placed(under),
        "underName": "start" if optimal is None else "reference",
        "blame": _bond_to_blame(start, end, optimal, highlights),
    }


def _bond_to_blame(
    start: Geometry, end: Floats, optimal: Floats | None, highlights: Sequence[Highlight]
) -> dict[str, Any] | None:
    """Return the worst highlighted bond, or else the bond furthest from its reference length.

    A bond is compared between the same two atoms. The match of `best_fit` would not do, since it
    can swap an acid's C=O and C–OH.
    """
    source = "nearest minimum"
    errors = [(h.atoms, h.excess_length) for h in highlights if h.excess_length][:1]
    if not errors and optimal is not None and not bonds_changed(start, optimal):
        every = ((b, math.dist(*end[b]) - math.dist(*optimal[b])) for b in bonded_pairs(start))
        source, errors = "reference", [pair for pair in every if abs(pair[1]) >= _NOTABLE]
    if not errors:
        return None
    atoms, error = max(errors, key=lambda pair: abs(pair[1]))
    length = math.dist(*end[list(atoms)])
    return {"atoms": atoms, "length": length, "expected": length - error, "source": source}
