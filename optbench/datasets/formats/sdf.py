"""SDF and MOL files, V2000 and V3000. Records are split and tidied here, and parsed by RDKit."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rdkit import Chem, rdBase

from optbench.chem.bond_orders import NoBondOrders, sanitized
from optbench.chem.connectivity import IS_METAL
from optbench.chem.molecule import check_size
from optbench.datasets.file_record import FileRecord, ReadingState, to_float
from optbench.datasets.formats.text import Line, element, lines, parse_value, symbol_of
from optbench.errors import RecordError, shown

_COUNTS = re.compile(r".*[0-9]\s+[Vv][23]000\s*|(?:[ 0-9]{2}[0-9]){2}(?:[ 0-9]{3}){3,}\s*")
_FIXED_ATOM = re.compile(r"(?:[ 0-9-]{5}\.[0-9]{4}){3} [A-Z][a-z ][ 0-9-]*")
_NUMBER = r"\s*+([-+]?(?>[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]++)?)"
_LOOSE_ATOM = re.compile(3 * _NUMBER + r"\s(.+)")
_V3000_ATOM = re.compile(r"(M  V30 [0-9]+ )(\S+)( .*)")
_FIELD = re.compile(r">[^<]*<(.*)>.*")
_TEXT_FIELDS = ("name", "id", "title")
_FLAGS = {"True": True, "False": False}


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the records. The last may lack its `$$$$`."""
    for number, block in enumerate(_blocks(lines(path, reading)), 1):
        record = FileRecord(f"record {number} at line {block[0][0]}")
        record.named_by_file = ".sd" not in path.name.lower()
        with record.parsing():
            _read_record([text for _, text in block], record)
        yield record


def _blocks(source: Iterator[Line]) -> Iterator[list[Line]]:
    block: list[Line] = []
    for line in source:
        if line[1].rstrip() != "$$$$":
            block.append(line)
            continue
        if any(text.strip() for _, text in block):
            yield block
        block = []
    if any(text.strip() for _, text in block):
        yield block


def _read_record(block: list[str], record: FileRecord) -> None:
    # The header's three lines may be blank, so blank lines around them cannot be counted on.
    usual = len(block) > 3 and _COUNTS.fullmatch(block[3][:80])
    found = (i for i, line in enumerate(block) if _COUNTS.fullmatch(line[:80]))
    counts = 3 if usual else next(found, None)
    if counts is None:
        first = next(line for line in block if line.strip())
        raise RecordError(f"it has no counts line, so it is no MOL block; it begins {shown(first)}")
    header = block[:3] if counts == 3 else [line for line in block[:counts] if line.strip()]
    stamp = next((line for line in header if re.search(r"(\s|[0-9]{6})[23]D\b", line)), None)
    record.title = "" if not header or (header[0] is stamp and counts != 3) else header[0]
    record.free_text = header[2].strip() if len(header) > 2 and header[2] is not stamp else ""
    record.marked_2d = stamp is not None and "2D" in stamp
    record.from_open_babel = any("openbabel" in line.lower() for line in header)
    ends = (i for i in range(counts, len(block)) if re.match(r"\s*(M\s+END|>)", block[i]))
    end = next(ends, len(block))
    table = [line for line in block[counts:end] if line.strip()]
    _read_fields(block[end:], record)
    kinds = (re.match(r"\s*M\s+(?!CHG|RAD|ISO|V30)([A-Z]{3})", line) for line in table)
    record.unread += tuple(f"M  {kind[1]}" for kind in kinds if kind)
    table = _v3000(table) if "V3000" in table[0].upper() else _v2000(table)
    mol = None
    with rdBase.BlockLogs(), contextlib.suppress(ValueError, RuntimeError):
        text = "\n".join(["", "", "", *table, "M  END", ""])
        mol = Chem.MolFromMolBlock(text, sanitize=False, removeHs=False)
    if mol is None or not mol.GetNumConformers():
        raise RecordError("its table of atoms and bonds is damaged or truncated")
    check_size(mol.GetNumAtoms())
    if end == len(block) and not _is_valid(mol):
        raise RecordError("it has no `M  END`, and its charges are missing: it is truncated")
    record.numbers = np.array(
        [mol.GetAtomWithIdx(i).GetAtomicNum() for i in range(mol.GetNumAtoms())]
    )
    record.positions = mol.GetConformer().GetPositions()
    first = mol.GetAtomWithIdx(0)
    is_radical = first.GetNumRadicalElectrons() or first.GetNoImplicit()
    if mol.GetNumBonds() or (
        len(record.numbers) == 1 and is_radical and not IS_METAL[record.numbers]
    ):
        record.mol, record.singlets = mol, _singlets(text)
    elif charge := Chem.GetFormalCharge(mol):
        stated = record.values.setdefault("formal_charge", charge)
        record.unread += ("the atoms' charges",) * (stated != charge)


def _is_valid(mol: Chem.Mol) -> bool:
    try:
        sanitized(Chem.Mol(mol))
    except NoBondOrders:
        return False
    return True


def _singlets(table: str) -> int:
    """Count the atoms with RAD 1, which RDKit reads as it does the triplet's RAD 3."""
    listed = (line.split()[4::2] for line in re.findall(r"^M  RAD.*", table, re.M))
    return sum(kinds.count("1") for kinds in listed) + len(re.findall(r" RAD=1\b", table))


def _read_fields(block: list[str], record: FileRecord) -> None:
    fields: list[tuple[str, list[str]]] = []
    value: list[str] = []
    for line in block:
        if heading := _FIELD.fullmatch(line):
            fields.append((heading[1].strip(), value := []))
        elif re.fullmatch(r".*[0-9]\s+V[23]000\s*", line[:80]):
            raise RecordError("another molecule follows it with no `$$$$` line between them")
        elif line.strip() and not fields and not re.match(r"\s*M\s+END", line):
            record.free_text = record.free_text or line.strip()
        elif line.strip():
            value.append(line.strip())
    for name, parts in fields:
        if text := " ".join(parts):
            is_text = name.lower() in _TEXT_FIELDS
            record.put(name, text if is_text else _FLAGS.get(text, parse_value(text)))


def _in_threes(line: str) -> str:
    """Return a line of whole numbers in its columns of three, if tabs or trimming upset them."""
    if re.fullmatch(r"(?:[ 0-9]{2}[0-9]){3,}\s*", line):
        return line
    return "".join(f"{field:>3}" for field in line.split())


def _v2000(table: list[str]) -> list[str]:
    counts = table[0]
    if not re.match(r"(?:[ 0-9]{2}[0-9]){2}[ 0-9]{2}[ 0-9]", counts):
        counts = _in_threes(" ".join(counts.split()[:2]))
    if not re.match(r"(?:[ 0-9]{2}[0-9]){2}", counts):
        raise RecordError(f"its counts line, {shown(table[0])}, is damaged")
    atoms, bonds = (int(counts[i : i + 3].split()[-1]) for i in (0, 3))
    check_size(atoms)
    if len(table) <= atoms + bonds:
        raise RecordError(f"it ends before its {atoms} atoms and {bonds} bonds do: it is truncated")
    rest = [line.strip().replace("\t", " ") for line in table[1 + atoms + bonds :]]
    if stray := next((line for line in rest if re.fullmatch(r"[0-9 ]{5,}", line)), None):
        raise RecordError(f"the line {shown(stray)} follows the {bonds} bonds that it declares")
    return [
        f"{atoms:3}{bonds:3}  0  0  0  0  0  0  0  0999 V2000",
        *(_no_query(_atom_line(line)) for line in table[1 : 1 + atoms]),
        *(_in_threes(line)[:12] for line in table[1 + atoms : 1 + atoms + bonds]),  # no query
        *(_property_line(line) for line in rest if re.match(r"M +(CHG|RAD|ISO) ", line)),
    ]


def _atom_line(line: str) -> str:
    if _FIXED_ATOM.fullmatch(line):
        element(line[31:33].strip())
        return line
    if not (match := _LOOSE_ATOM.fullmatch(line[:200])) or not match[4].strip():
        raise RecordError(f"{shown(line.strip())} is not an atom's line")
    symbol, *flags = match[4].split()
    mass, *flags = flags or ["0"]
    place = "".join(f"{to_float(match[i]):10.6f}"[:10] for i in (1, 2, 3))
    return f"{place} {symbol_of(symbol):<3}{mass:>2}" + "".join(f"{flag:>3}" for flag in flags)


def _no_query(line: str) -> str:
    """Clear the hydrogen count, which PDBbind fills in: RDKit would read a search pattern."""
    return line[:42] + "  0" + line[45:] if line[42:45].strip(" 0") else line


def _property_line(line: str) -> str:
    _, kind, *fields = line.split()
    if not fields or fields[0] != str((len(fields) - 1) / 2).removesuffix(".0"):
        raise RecordError(f"the line {shown(line)} is damaged")
    return f"M  {kind}{fields[0]:>3}" + "".join(f"{field:>4}" for field in fields[1:])


def _v3000(table: list[str]) -> list[str]:
    # A line that ends in a hyphen goes on in the next.
    joined = re.sub(r"-[ \t]*\nM\s+V30 ", "", "\n".join(table[1:]))
    tidied = ["  0  0  0  0  0  0  0  0  0  0999 V3000"]
    section = ""
    for line in joined.split("\n"):
        line = re.sub(r"^M V30", "M  V30", " ".join(line.split()))
        if counts := re.match(r"M  V30 COUNTS ([0-9]{1,9}) ([0-9]{1,9})", line):
            check_size(int(counts[1]))
        elif line.startswith(("M  V30 BEGIN", "M  V30 END")):
            section = line[7:]
        elif section == "BEGIN ATOM" and (atom := _V3000_ATOM.fullmatch(line)):
            line = atom[1] + symbol_of(atom[2]) + atom[3]
        tidied.append(line)
    return tidied
