"""A set that is given as a Python list of SMILES, ASE atoms or RDKit molecules."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from rdkit import Chem

from optbench.chem.molecule import check_size, mapped_smiles
from optbench.datasets.file_record import FileRecord, Header
from optbench.datasets.formats.tables import smi_record
from optbench.datasets.formats.text import parse_value
from optbench.errors import InputError, RecordError
from optbench.files import digest

_KINDS = "SMILES, ASE Atoms or RDKit molecules"


class MoleculeList(str):
    """Molecules in memory. It stands wherever the text of `--data` does, and reads "data"."""

    items: tuple[Any, ...]

    def __new__(cls, items: Sequence[Any]) -> Self:
        from ase import Atoms

        if not items:
            raise InputError(f"`data` is an empty list. Give it {_KINDS}.")
        for index, item in enumerate(items):
            if not isinstance(item, str | Atoms | Chem.Mol | None):
                raise InputError(
                    f"`data` must hold {_KINDS}, but data[{index}] is of type "
                    f"{type(item).__name__}."
                )
        self = super().__new__(cls, "data")
        self.items = tuple(items)
        return self

    def records(self) -> Iterator[FileRecord]:
        """Yield new records, as a file's reader would."""
        for index, item in enumerate(self.items):
            place = f"item {index}"
            if item is None:
                problem = "it is None, which RDKit returns for a molecule that it cannot read"
                yield FileRecord(place, problem=problem)
            elif isinstance(item, str):
                yield smi_record(place, item)
            elif isinstance(item, Chem.Mol):
                yield from _from_rdkit(place, item)
            else:
                yield _from_atoms(place, item)

    def content_hash(self) -> str:
        """Return a hash of all that is read from the molecules."""
        return digest([_content(record) for record in self.records()])


def data_text(data: Any) -> str:
    """Return the name or path of a set as text, or a list of molecules as a `MoleculeList`."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    if isinstance(data, list | tuple):
        return MoleculeList(data)
    raise InputError(
        f"`data` must be a set's name, a path, or a list of {_KINDS}. This is of type "
        f"{type(data).__name__}."
    )


def _from_atoms(place: str, atoms: Any) -> FileRecord:
    """Only a `SinglePointCalculator` holds labels: any other may be the model that is scored."""
    from ase.calculators.singlepoint import SinglePointCalculator

    arrays = {name: np.array(values) for name, values in atoms.arrays.items()}
    numbers, positions = arrays.pop("numbers").astype(np.int64), arrays.pop("positions")
    info = {str(k): v.item() if isinstance(v, np.generic) else v for k, v in atoms.info.items()}
    record = FileRecord(place, numbers, positions, info)
    for name, values in arrays.items():
        record.put(name, values)
    if atoms.pbc.any():
        record.put("pbc", True)
    record.unread += ("constraints",) * bool(atoms.constraints)
    if isinstance(atoms.calc, SinglePointCalculator) and not atoms.calc.check_state(atoms):
        for name, value in atoms.calc.results.items():
            if name in ("energy", "forces"):
                record.put(name, value)
                record.header = Header(energy_unit="ev")
            else:
                record.unread += (f"its calculator's {name}",)
    elif getattr(atoms.calc, "results", None):
        record.unread += ("its calculator's results",)
    with record.parsing():
        check_size(len(numbers))
    return record


def _from_rdkit(place: str, mol: Chem.Mol) -> Iterator[FileRecord]:
    """Yield a record for each 3D conformer, or else the molecule's SMILES."""
    names = mol.GetPropNames(includePrivate=False, includeComputed=False)
    values = {name: parse_value(mol.GetProp(name)) for name in names}
    title = mol.GetProp("_Name") if mol.HasProp("_Name") else ""
    conformers = [each for each in mol.GetConformers() if each.Is3D()]
    if not conformers:
        record = FileRecord(place, values=values, title=title)
        record.put("smiles", Chem.MolToSmiles(Chem.RemoveHs(mol, sanitize=False)))
        yield record
    for conformer in conformers:
        where = f"{place}, conformer {conformer.GetId()}" if len(conformers) > 1 else place
        numbers = np.array([atom.GetAtomicNum() for atom in mol.GetAtoms()])
        record = FileRecord(where, numbers, conformer.GetPositions(), dict(values), title)
        own = list(conformer.GetPropNames(includePrivate=False, includeComputed=False))
        record.shared = tuple(name for name in values if name not in own and len(conformers) > 1)
        for name in own:
            record.put(name, parse_value(conformer.GetProp(name)))
        with record.parsing():
            check_size(len(numbers))
            record.mol = Chem.Mol(mol, confId=conformer.GetId())
            record.mol.UpdatePropertyCache(strict=False)
            if any(atom.GetTotalNumHs() for atom in record.mol.GetAtoms()):
                raise RecordError(
                    "its hydrogens have no coordinates; read it with removeHs=False, or use "
                    "Chem.AddHs(mol, addCoords=True)"
                )
        yield record


def _content(record: FileRecord) -> list[Any]:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray) else repr(value)

    bonds = None if record.mol is None else mapped_smiles(record.mol)
    values = {name: plain(value) for name, value in record.values.items()}
    atoms = plain(record.numbers), plain(record.positions)
    return [record.title, *atoms, bonds, values, record.header.energy_unit]
