"""Tripos MOL2 files. Records are split and tidied here, and parsed by RDKit."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rdkit import Chem, rdBase

from optbench.chem.molecule import check_size
from optbench.datasets.file_record import FileRecord, ReadingState, number, to_float, vectors
from optbench.datasets.formats.text import (
    compare_names,
    lines,
    parse_value,
    symbol_of,
    symbols_of_labels,
)
from optbench.datasets.unused import pass_over_remark
from optbench.errors import InputError, RecordError, shown

Sections = dict[str, list[list[str]]]  # the words of each line, under the section's name

_HEADING = re.compile(r"\s*@<TRIPOS>(\w+)\s*", re.I)
_SCORE = re.compile(r"#{10}\s+([^:]{1,60}):(.*)")  # DOCK's, above the molecule
_COUNTS = re.compile(r"[0-9]{1,9}")
_ORDERS = {"1": "1", "2": "2", "3": "3", "am": "1", "ar": "ar"}
# The sections that are read, and those that only name residues or atom types.
_KNOWN = ("MOLECULE", "ATOM", "BOND", "UNITY_ATOM_ATTR", "SUBSTRUCTURE", "ALT_TYPE")
_NEARLY_WHOLE = 0.1  # partial charges are rounded


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the molecules. A file's only molecule may be named after the file."""
    blocks = itertools.chain(_blocks(path, reading), [None])
    for count, (block, following) in enumerate(itertools.pairwise(blocks), 1):
        assert block
        start, scores, text = block
        record = FileRecord(f"record {count} at line {start}", values=scores, charges_unmarked=True)
        record.named_by_file = count == 1 and following is None
        with record.parsing():
            _read_record(text, record, reading)
        yield record


def _blocks(
    path: Path, reading: ReadingState
) -> Iterator[tuple[int, dict[str, object], list[str]]]:
    """Yield each molecule's first line number, the DOCK scores above it, and its lines."""
    block: tuple[int, dict[str, object], list[str]] | None = None
    scores: dict[str, object] = {}
    stray = None
    for place, line in lines(path, reading):
        line = line.strip()
        if line.upper() == "@<TRIPOS>MOLECULE":
            if block:
                yield block
            block, scores = (place, scores, []), {}
        elif line.startswith("#"):
            if score := _SCORE.fullmatch(line):
                # Under a prefix, since a score called "Total Energy" is no reference.
                scores["dock_" + "_".join(score[1].lower().split())] = parse_value(score[2].strip())
            else:
                pass_over_remark(f"line {place}", line, reading)
        elif block and line:
            block[2].append(line)
        elif line:
            stray = stray or line
            pass_over_remark(f"line {place}", line, reading)
    if block:
        yield block
    elif stray:
        raise InputError(f"{path} has no @<TRIPOS>MOLECULE line; it begins {shown(stray)}.")


def _joined(text: list[str]) -> Iterator[list[str]]:
    """Yield the words of each line. A line that ends in a backslash continues on the next."""
    words: list[str] = []
    for index, (line, following) in enumerate(itertools.pairwise([*text, ""])):
        # A name may end in a backslash of its own, and then the counts follow it.
        is_name = index == 0 and not line[0].isdigit() and _COUNTS.match(following)
        continued = line.endswith("\\") and not is_name
        words += (line[:-1] if continued else line).split()
        if words and not (continued and following and not _HEADING.fullmatch(following)):
            yield words
            words = []


def _read_record(text: list[str], record: FileRecord, reading: ReadingState) -> None:
    sections: Sections = {}
    rows = head = sections["MOLECULE"] = []
    for words in _joined(text):
        if len(words) == 1 and (heading := _HEADING.fullmatch(words[0])):
            rows = sections.setdefault(heading[1].upper(), [])
        else:
            rows.append(words)
    if len(head) > 1 and _COUNTS.fullmatch(head[1][0]):  # else its name is blank
        record.title = " ".join(head.pop(0)).strip("*")
    counts = [int(word) for word in itertools.takewhile(_COUNTS.fullmatch, head[0] if head else [])]
    if not counts:
        raise RecordError("it has no line with its counts of atoms and bonds")
    check_size(counts[0])
    atoms, bonds = sections.get("ATOM", []), sections.get("BOND", [])
    for found, declared, what in zip((atoms, bonds), counts, ("atoms", "bonds"), strict=False):
        if len(found) != declared:
            raise RecordError(
                f"it has {len(found)} {what} and declares {declared}: it is truncated, or the "
                "count is wrong"
            )
    for found, least, what in ((atoms, 6, "an atom"), (bonds, 4, "a bond")):
        if short := next((row for row in found if len(row) < least), None):
            raise RecordError(f"{shown(' '.join(short))} is not {what}'s line")
    lone_pairs = {row[0] for row in atoms if row[5].upper() == "LP"}
    record.charge_hint = _total_charge(atoms, sections.get("UNITY_ATOM_ATTR", []))
    record.unread += tuple(f"@<TRIPOS>{name}" for name in sections if name not in _KNOWN)
    if not record.charge_hint and any(row[8].strip("-+0.,") for row in atoms if row[8:]):
        record.unread += ("partial charges with no whole sum",)
    # After the counts come the molecule's type and its charges' type, and then a comment.
    record.free_text = " ".join(word for row in head[3:] for word in row).strip("* ")
    atoms = [row for row in atoms if row[0] not in lone_pairs]
    check_size(len(atoms))
    record.positions = vectors(
        [[number(word, "coordinate") for word in row[2:5]] for row in atoms],
        len(atoms),
        "coordinates",
    )
    bonds = [row for row in bonds if lone_pairs.isdisjoint(row[1:3]) and row[3].lower() != "nc"]
    types = _types(atoms, record.positions)
    symbols = [kind.partition(".")[0] for kind in types]
    compare_names([row[1] for row in atoms], symbols, record, reading)
    mol = _parsed(atoms, types, bonds)
    record.numbers = np.array([atom.GetAtomicNum() for atom in mol.GetAtoms()])
    record.mol = mol if bonds else None


def _types(atoms: list[list[str]], positions: np.ndarray) -> list[str]:
    """Return SYBYL's types in their usual case, and elements for Amber's and GAFF's."""
    written = [row[5].partition(".") for row in atoms]
    if dummy := next((row for row in atoms if row[5].lower().startswith(("du", "any"))), None):
        raise RecordError(f"its atom {shown(dummy[1])} is a dummy atom")
    if any(dot for _, dot, _ in written):
        return [symbol_of(name) + dot + kind.lower() for name, dot, kind in written]
    return symbols_of_labels([name for name, _, _ in written], positions)


def _parsed(atoms: list[list[str]], types: list[str], bonds: list[list[str]]) -> Chem.Mol:
    """Return RDKit's molecule, whose formal charges are its guesses from the valences."""
    places = {row[0]: place for place, row in enumerate(atoms, 1)}
    if len(places) < len(atoms) or any(not places.keys() >= {*row[1:3]} for row in bonds):
        raise RecordError("its atoms' numbers are repeated, or are not those that its bonds name")
    orders = {
        tuple(sorted((places[i], places[j]))): _ORDERS.get(order.lower(), "1")
        for _, i, j, order, *_ in bonds
    }
    text = "\n".join(
        [
            f"@<TRIPOS>MOLECULE\n-\n{len(atoms)} {len(orders)}\nSMALL\nNO_CHARGES\n@<TRIPOS>ATOM",
            *(f"{place} X {place} 0 0 {kind}" for place, kind in enumerate(types, 1)),
            "@<TRIPOS>BOND",
            *(f"1 {i} {j} {order}" for (i, j), order in orders.items()),
            "\n",
        ]
    )
    # The clean-up gives carboxylates and amidines their charges, and gives up on phosphates.
    for clean_up in (True, False):
        with rdBase.BlockLogs(), contextlib.suppress(ValueError, RuntimeError):
            if mol := Chem.MolFromMol2Block(text, False, False, clean_up):
                for atom in mol.GetAtoms():
                    atom.SetNoImplicit(False)  # an open valence is a missing hydrogen
                return mol
    raise RecordError("its table of atoms and bonds is damaged")


def _total_charge(atoms: list[list[str]], attributes: list[list[str]]) -> tuple[str, int] | None:
    """Return the sum of the formal charges, or else of the partial ones if it is a whole number."""
    formal = [row[1] for row in attributes if row[1:] and row[0].lower() in ("charge", "atomexpr")]
    partial = [row[8] for row in atoms if len(row) > 8]
    if len(partial) < len(atoms):
        partial = []
    for what, words in (("formal", formal), ("partial", partial)):
        with contextlib.suppress(ValueError, OverflowError):
            charges = [to_float(word) for word in words]
            total = math.fsum(charges)
            if any(charges) and abs(total - round(total)) < _NEARLY_WHOLE:
                return f"the sum of its {what} charges", round(total)
    return None
