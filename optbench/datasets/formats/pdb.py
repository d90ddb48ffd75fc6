"""PDB files of small molecules. Models are split and tidied here, and parsed by RDKit."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from rdkit import Chem, rdBase

from optbench.chem.molecule import MAX_ATOMS, check_size
from optbench.datasets.file_record import FileRecord, ReadingState, to_float, vectors
from optbench.datasets.formats.text import Line, compare_names, lines, symbol_of, symbols_of_labels
from optbench.datasets.unused import is_quantity
from optbench.errors import InputError, RecordError, shown

_KIND = re.compile(r"\s*(HETATM|ATOM|CONECT|MODEL|ENDMDL|END|COMPND|TITLE|REMARK)(?![a-z])", re.I)
_GARBLED = re.compile(r"\S{1,9}?(HETATM|ATOM)")  # it must not be lost as an unknown line
_IN_COLUMNS = re.compile(r"[^\t]{30}(?:[ 0-9-]{4}\.[0-9]{3}){3}(?![0-9])[^\t]*")
_DECIMAL = r"\s*([-+−]?[0-9]*[.,][0-9]+(?:[eE][-+]?[0-9]+)?)"
_LOOSE = re.compile(rf"\s*[a-z]+\s*([0-9]+)\s+(\S+).*?(?<![0-9.,−-]){3 * _DECIMAL}(.*)", re.I)
_ELEMENT = re.compile(r"([a-z]{1,2})?\s*(?:([0-9]?)([-+])([0-9]?)|0)?", re.I)
_TITLE = re.compile(r"\s*(?:COMPND|TITLE|REMARK\s+Name\s*=)\s+(.*)", re.I)
# A record's second and later lines have their number in columns 8 to 10.
_CONTINUED = re.compile(r"\s*(?:COMPND|TITLE\s?)(?:\s{1,3}[0-9]|\s{1,2}[0-9]{2})\s+\S", re.I)
# The archive's COMPND is a list of these tokens, which describe its macromolecules.
_TOKEN = re.compile(
    r"(?:[0-9]+\s+)?(?:MOL_ID|MOLECULE|CHAIN|FRAGMENT|SYNONYM|EC|ENGINEERED|MUTATION|OTHER_DETAILS)"
    r"\s*:"
)
_BOOKKEEPING = ("AUTHOR", "HEADER", "MASTER", "TER", "COMPND", "TITLE", "MODEL")
_VINA = re.compile(r"VINA RESULT:\s+(-?[0-9]{1,9}\.[0-9]+)")


@dataclass
class _Model:
    start: int = 0
    title: str = ""
    atoms: list[str] = field(default_factory=list)
    bonds: list[str] = field(default_factory=list)
    values: dict[str, float] = field(default_factory=dict)
    ended: bool = False
    unread: set[str] = field(default_factory=set)  # the kinds of its other lines
    remark: str = ""


@dataclass(frozen=True)
class _Atom:
    serial: str
    name: str
    position: list[float]
    element: str
    charge: int
    site: str = ""  # the letter of one of several locations


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the models, or the molecules that END separates."""
    ends = False
    for count, model in enumerate(_models(lines(path, reading), path), 1):
        record = FileRecord(f"record {count} at line {model.start}", title=model.title)
        record.values |= model.values
        record.unread, record.free_text = tuple(sorted(model.unread)), model.remark
        record.named_by_file = record.charges_unmarked = True
        with record.parsing():
            if ends and not (model.ended or model.bonds):
                raise RecordError("it has no END or ENDMDL as those before it do: it is truncated")
            _read_model(model, record, reading)
        ends = model.ended
        yield record


def _models(source: Iterator[Line], path: Path) -> Iterator[_Model]:
    model, shared_title, stray, found = _Model(), "", None, False
    for number, line in source:
        match = _KIND.match(line) or _GARBLED.match(line)
        kind = match[1].upper() if match else ""
        stray = stray or line.strip()
        begins = kind == "MODEL" or (model.ended and kind not in ("", "CONECT", "END", "ENDMDL"))
        if model.atoms and begins:
            yield model
            model = _Model()
        if kind in ("ATOM", "HETATM"):
            model.start, model.title = model.start or number, model.title or shared_title
            found = True
            model.atoms.append(line)
        elif kind == "CONECT":
            model.bonds.append(line)
        elif kind.startswith("END"):
            model.ended = bool(model.atoms)
            shared_title = "" if kind == "END" else shared_title
        elif kind == "MODEL" and not found:  # a title above the first model is that of them all
            shared_title, model.title = model.title or shared_title, ""
        elif kind and (title := _title(line)):
            model.title = model.title or title
        elif kind and (score := _VINA.search(line)):
            model.values["vina_score"] = float(score[1])
        elif kind == "REMARK":
            if not model.remark or (is_quantity(line) and not is_quantity(model.remark)):
                model.remark = line.strip() if line.strip()[6:] else ""
        elif (word := line.strip()[:6].partition(" ")[0]) and word.upper() not in _BOOKKEEPING:
            model.unread.add(word)
    if model.atoms:
        yield model
    elif stray and not found:
        raise InputError(f"{path} has no ATOM or HETATM line; it begins {shown(stray)}.")


def _title(line: str) -> str:
    """Return the name that a line gives its molecule, or "" if it gives none."""
    if not (match := _TITLE.match(line)) or _CONTINUED.match(line):
        return ""
    text = match[1].strip()
    if text.upper().startswith("MOLECULE:"):  # with no MOL_ID before it, as Marvin writes a name
        return text.partition(":")[2].strip(" \t;")
    is_token = _TOKEN.match(text) or text.upper().startswith("MOL_ID:")
    return "" if is_token else text.removeprefix("UNNAMED")


def _read_model(model: _Model, record: FileRecord, reading: ReadingState) -> None:
    if len(model.atoms) > 3 * MAX_ATOMS:
        check_size(len(model.atoms))
    atoms = [_atom(line) for line in model.atoms]
    if len(sites := sorted({atom.site for atom in atoms} - {""})) > 1:
        atoms = [atom for atom in atoms if atom.site in ("", sites[0])]
        reading.notice("records-left-out", case="sites", place=record.place, site=shown(sites[0]))
    check_size(len(atoms))
    record.positions = vectors([atom.position for atom in atoms], len(atoms), "coordinates")
    if all(atom.element for atom in atoms):
        symbols = [symbol_of(atom.element) for atom in atoms]
    else:
        symbols = symbols_of_labels([atom.element or atom.name for atom in atoms], record.positions)
    compare_names([atom.name for atom in atoms], symbols, record, reading)
    mol = _parsed(atoms, symbols, model.bonds)
    record.numbers = np.array([atom.GetAtomicNum() for atom in mol.GetAtoms()])
    if any(atom.charge for atom in atoms):
        record.charge_hint = "the sum of its formal charges", sum(atom.charge for atom in atoms)
    # CONECT gives orders only where it repeats a bond, and most programs never do.
    if any(bond.GetBondType() != Chem.BondType.SINGLE for bond in mol.GetBonds()):
        record.mol = mol


def _atom(line: str) -> _Atom:
    site = ""
    if _IN_COLUMNS.fullmatch(line):
        serial, name, site, tail = line[6:11], line[12:16], line[16].strip(), line[76:80]
        words = [line[start : start + 8] for start in (30, 38, 46)]
    elif loose := _LOOSE.fullmatch(line[:200]):
        serial, name, *words, rest = loose.groups()
        tail = "".join(rest.split()[-1:])
    else:
        raise RecordError(f"{shown(line.strip())} is not an atom's line")
    try:
        position = [to_float(word) for word in words]
    except ValueError:
        raise RecordError(f"{shown(line.strip())} has no three coordinates") from None
    marks = _ELEMENT.fullmatch(tail.strip())
    element, before, sign, after = marks.groups("") if marks else [""] * 4
    charge = int(sign + (before or after or "1")) if sign else 0
    return _Atom(serial.strip(), name.strip(), position, element, charge, site)


def _partners(line: str) -> list[str]:
    """Return the serial numbers of a CONECT line, which touch from 10,000 on."""
    numbers = line.strip()[6:]
    if max(map(len, numbers.split()), default=0) <= 5:
        return numbers.split()[:5]
    return [numbers[start : start + 5].strip() for start in range(0, 25, 5)]


def _parsed(atoms: list[_Atom], symbols: list[str], bonds: list[str]) -> Chem.Mol:
    """Return RDKit's molecule. It gets stand-in coordinates, since its columns would round ours."""
    text = [
        f"HETATM{place:5}  X   UNL     1    {place:8.3f}{0:8.3f}{0:8.3f}{'':22}{symbol.upper():>2}"
        + (f"{abs(atom.charge)}{'-+'[atom.charge > 0]}" if atom.charge else "  ")
        for place, (atom, symbol) in enumerate(zip(atoms, symbols, strict=True), 1)
    ]
    places = {atom.serial: place for place, atom in enumerate(atoms, 1)}
    for line in bonds if len(places) == len(atoms) else ():
        serials = _partners(line)
        if serials and serials[0] in places:
            text.append("CONECT" + "".join(f"{places[s]:5}" for s in serials if s in places))
    with rdBase.BlockLogs(), contextlib.suppress(ValueError, RuntimeError):
        mol = Chem.MolFromPDBBlock("\n".join([*text, ""]), False, False, proximityBonding=False)
        if mol and mol.GetNumAtoms() == len(atoms):
            return mol
    raise RecordError("its atoms or CONECT lines are damaged")
