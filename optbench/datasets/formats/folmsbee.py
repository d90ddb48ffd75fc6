"""The layout of Folmsbee and Hutchison's conformers (ghutchis/conformer-benchmark).

Each molecule has a folder of XYZ files. Three tables hold the charges, the SMILES and the energies.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from optbench.chem import bond_orders
from optbench.chem.shape import Shape
from optbench.datasets.file_record import FileRecord, Header, ReadingState, vectors
from optbench.datasets.formats import xyz
from optbench.datasets.formats.text import lines
from optbench.errors import InputError, RecordError, shown
from optbench.wording import first_few

HEADER = Header("dlpno-ccsd(t)/cc-pvtz", None, "hartree", "angstrom", formation=False)
_ENERGIES, _CHARGES = "energies/ccsdt.txt", "geometries/CHG-charges.txt"
_SMILES = "SMILES/molecules.smi"


def root_of(folder: Path) -> Path | None:
    """Return the layout's top folder, if `folder` is the top or lies among its geometries."""
    folder = folder.resolve()
    for root in (folder, *folder.parents[:2]):
        within = root == folder or folder.is_relative_to(root / "geometries")
        if within and (root / _ENERGIES).is_file() and (root / _CHARGES).is_file():
            return root
    return None


def files_read(root: Path, folder: Path) -> list[Path]:
    """Return the tables, and the geometries in a folder of the layout."""
    tables = [root / name for name in (_ENERGIES, _CHARGES, _SMILES)]
    return [*filter(Path.is_file, tables), *_geometries(root, folder)]


def _geometries(root: Path, folder: Path) -> list[Path]:
    top = root / "geometries" if folder.resolve() == root else folder.resolve()
    folders = sorted((Path(place).name, Path(place), names) for place, _, names in os.walk(top))
    return [f / name for _, f, names in folders for name in sorted(names) if name.endswith(".xyz")]


def read(root: Path, folder: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the conformers that have a coupled-cluster energy, molecule by molecule."""
    energies = {
        (row[0], row[1].partition(".")[0]): row[-1] for row in _rows(root / _ENERGIES, 3, reading)
    }
    charges = {row[0]: row[1].rpartition("=")[2] for row in _rows(root / _CHARGES, 2, reading)}
    listed = _rows(root / _SMILES, 2, reading) if (root / _SMILES).is_file() else ()
    smiles = {row[1]: row[0] for row in listed}
    files = {(path.parent.name, path.stem): path for path in _geometries(root, folder)}
    if lacking := ["/".join(key) for key in files if key not in energies]:
        reading.notice("records-left-out", case="energy", table=_ENERGIES, ids=lacking)
    molecules = {molecule for molecule, _ in files}
    if absent := ["/".join(key) for key in energies if key[0] in molecules and key not in files]:
        reading.pass_over(_ENERGIES, f"the energies without a geometry: {first_few(absent)}")
    for molecule, name in filter(energies.__contains__, files):
        for record in xyz.read(files[molecule, name], reading):
            record.place, record.own_id = f"{molecule}/{name}.xyz", f"{molecule}/{name}"
            record.header, charge = HEADER, charges.get(molecule, "0")
            record.discard(*(key.lower() for key in record.values if key not in ("pbc", "comment")))
            record.values = {"molecule": molecule, "charge": charge}
            record.values["energy"] = energies[molecule, name]
            if molecule in smiles and _fits(smiles[molecule], charge, record):
                record.values["smiles"] = smiles[molecule]
            elif molecule in smiles:
                record.unread += ("a listed SMILES that does not fit",)
            yield record


def _rows(path: Path, width: int, reading: ReadingState) -> Iterator[list[str]]:
    for number, line in lines(path, ReadingState(reading.options)):
        if len(row := line.split()) >= width:
            yield row
        elif row:
            raise InputError(f"{path}, line {number}, is cut short: {shown(line)}. Copy it again.")


def _fits(smiles: str, charge: str, record: FileRecord) -> bool:
    """Return whether a listed SMILES is that of a geometry. Some are of another protomer."""
    if record.problem or record.numbers is None:
        return False
    with contextlib.suppress(RecordError, ValueError):
        shape = Shape(record.numbers, vectors(record.positions, len(record.numbers), "coordinates"))
        structure = bond_orders.match(smiles, shape)
        return structure.charge == int(charge) and not structure.unpaired
    return False
