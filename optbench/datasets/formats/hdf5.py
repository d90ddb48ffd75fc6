"""HDF5 files in the layouts of SPICE, ANI and DipCONFS, read a few rows at a time."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from optbench.chem.molecule import check_size
from optbench.datasets.file_record import FileRecord, Header, ReadingState
from optbench.datasets.formats.stated_levels import level_to_state, spelled
from optbench.datasets.formats.text import atomic_numbers, cell_text
from optbench.datasets.options import IGNORE, unit_name
from optbench.errors import InputError, RecordError, shown


@dataclass(frozen=True)
class _Layout:
    """The names of a layout's datasets, and what its authors state of them."""

    name: str
    atoms: str
    positions: str
    energy: str
    forces: str
    length_unit: str = "angstrom"
    level: str | None = None
    sign: int = 1  # -1 where `forces` names the gradient
    by_molecule: bool = False  # a group holds one molecule, and not all of a formula or a size


_LAYOUTS = (
    _Layout("SPICE", "atomic_numbers", "conformations", "dft_total_energy", "dft_total_gradient",
            "bohr", sign=-1, by_molecule=True),
    _Layout("DipCONFS", "atomic_numbers", "coordinates", "total_energy", "gradients",
            "bohr", sign=-1, by_molecule=True),
    _Layout("ANI", "species", "coordinates", "energies", "forces"),
    *(
        _Layout("ANI-1x", "atomic_numbers", "coordinates", f"{key}.energy", f"{key}.forces",
                level=level)
        for key, level in (
            ("wb97x_dz", "wb97x/6-31g*"), ("wb97x_tz", "wb97x/def2-tzvpp"),
            ("ccsd(t)_cbs", "ccsd(t)/cbs"),
        )
    ),
)  # fmt: skip
_STATE = ("charge", "total_charge", "multiplicity", "spin_multiplicity")
_BATCH_ROWS, _DEEPEST, _MOST_GROUPS_COUNTED, _LONGEST_CHUNK = 256, 4, 5000, 2**27
_DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError)


@dataclass(frozen=True)
class _Group:
    """A group with coordinates: its datasets, and its attributes with those of its parents."""

    name: str
    datasets: dict[str, Any]
    attributes: dict[str, Any]


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the conformers of each group that has coordinates."""
    try:
        import h5py
    except ImportError as error:
        raise InputError(
            f"{path} is an HDF5 file, which needs the extra `hdf5`. Run `pip install h5py`."
        ) from error
    try:
        with h5py.File(path, "r", locking=False) as file:
            layout = _layout_of(next(_groups(file, {}, reading.anew()), None), path, reading)
            level = layout.level and level_to_state(layout.level, path, reading)
            header = Header(level, formation=False, rows=_rows(file, layout, reading))
            for group in _groups(file, {}, reading):
                try:
                    yield from _records(group, layout, header, reading)
                except RecordError as error:
                    yield FileRecord(f"group {group.name}", header=header, problem=str(error))
    except _DAMAGE as error:
        raise InputError(
            f"{path} is not HDF5, or is truncated or damaged ({str(error)[:200]}). Copy it again."
        ) from error


def _groups(
    group: Any, inherited: dict[str, Any], reading: ReadingState, depth: int = 0
) -> Iterator[_Group]:
    """Yield the groups with coordinates. Links, and data in other files, are not followed."""
    import h5py

    attributes, datasets = inherited | dict(group.attrs), {}
    for name in group:
        is_own = isinstance(group.get(name, getlink=True), h5py.HardLink)
        item = group[name] if is_own else None
        if isinstance(item, h5py.Group) and depth < _DEEPEST:
            yield from _groups(item, attributes, reading, depth + 1)
        elif isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            datasets[name] = item
        else:
            reading.pass_over(f"group {group.name}", f"the link {name}")
    if datasets.keys() & {layout.positions for layout in _LAYOUTS}:
        yield _Group(group.name.strip("/") or "conformer", datasets, attributes)
    else:
        reading.pass_over(f"group {group.name}", *datasets)


def _layout_of(first: _Group | None, path: Path, reading: ReadingState) -> _Layout:
    """Return the first layout that fits. Of a file with several levels, --level picks one."""
    names = first.datasets.keys() if first else set[str]()
    fitting = [each for each in _LAYOUTS if {each.atoms, each.positions, each.energy} <= names]
    if not fitting:
        has = f"only {', '.join(map(shown, list(names)[:12]))}" if first else "no coordinates"
        raise InputError(
            f"{path} is not in the layout of SPICE, ANI or DipCONFS, the only ones read from HDF5: "
            f"its first group has {has}. Convert other data to extended XYZ."
        )
    wanted = reading.options.level and spelled(reading.options.level)
    layout = next((each for each in fitting if wanted and each.level == wanted), fitting[0])
    if others := [each.level for each in fitting if each.level and each is not layout]:
        levels = " or ".join(others)
        reading.notice("energies-read-as", case="dataset", energy=layout.energy, levels=levels)
    return layout


def _rows(file: Any, layout: _Layout, reading: ReadingState) -> int | None:
    """Return the number of conformers, unless there are too many groups to count them quickly."""
    if len(file) > _MOST_GROUPS_COUNTED:
        return None
    groups = itertools.islice(_groups(file, {}, reading.anew()), _MOST_GROUPS_COUNTED + 1)
    shapes = [getattr(group.datasets.get(layout.positions), "shape", None) for group in groups]
    rows = sum(shape[0] if len(shape) == 3 else 1 for shape in shapes if shape)
    return rows if len(shapes) <= _MOST_GROUPS_COUNTED else None


def _records(
    group: _Group, layout: _Layout, header: Header, reading: ReadingState
) -> Iterator[FileRecord]:
    datasets = group.datasets
    for name in (layout.atoms, layout.positions, layout.energy):
        if name not in datasets:
            raise RecordError(f"it has no `{name}`")
    shape: tuple[int, ...] = tuple(datasets[layout.positions].shape or ())
    if len(shape) not in (2, 3) or shape[-1] != 3:
        raise RecordError(f"its `{layout.positions}` are not three numbers for each atom")
    check_size(shape[-2])
    is_single, rows = len(shape) == 2, shape[0] if len(shape) == 3 else 1
    shapes = {layout.atoms: shape[-2:-1], layout.positions: shape[-2:], layout.energy: ()}
    shapes |= dict.fromkeys(_STATE, ()) | {"smiles": (), "subset": ()}
    if not reading.frames:
        shapes[layout.forces] = shape[-2:]
    if layout.name == "ANI":  # ANI-1 stores a SMILES letter by letter
        del shapes["smiles"]
    columns = {
        name: _column(datasets[name], name, rows, own, name in (layout.energy, layout.forces))
        for name, own in shapes.items()
        if name in datasets
    }
    unread = tuple(name for name in datasets if name not in columns)
    header = _with_units(header, group, layout, reading)
    shared = {name: _plain(value) for name, value in group.attributes.items()}
    if layout.by_molecule or "smiles" in datasets:
        shared["molecule"] = (is_single and group.name.rpartition("/")[0]) or group.name
    for count, cells in enumerate(zip(*columns.values(), strict=True), 1):
        row = dict(zip(columns, cells, strict=True))
        record = FileRecord(f"group {group.name}, row {count}", header=header, unread=unread)
        record.own_id = group.name if is_single else f"{group.name}_{count}"
        energy = _plain(row.pop(layout.energy))
        if energy != energy and reading.options.energy_unit != IGNORE:
            reading.notice("records-left-out", case="nan", energy=layout.energy, place=record.place)
            continue
        record.values = shared | {"energy": energy}
        with record.parsing():
            record.numbers = atomic_numbers(row.pop(layout.atoms).tolist(), layout.atoms)
        record.positions = row.pop(layout.positions)
        if (forces := row.pop(layout.forces, None)) is not None:
            is_missing = np.isnan(forces).all()
            record.values[layout.forces if is_missing else "forces"] = layout.sign * forces
        if re.search(r":[0-9]+\]", cell_text(row.get("smiles"))):
            row["mapped_smiles"] = row.pop("smiles")
        for name, value in row.items():
            record.put(name, _plain(value))
        yield record


def _column(
    dataset: Any, name: str, rows: int, shape: tuple[int, ...], varies: bool
) -> Iterator[Any]:
    """Return each row's value, of this shape. Unless it `varies`, rows may share a value."""
    if np.prod(dataset.chunks or 1, dtype=float) > _LONGEST_CHUNK:
        raise RecordError(f"its `{name}` is stored in chunks of over {_LONGEST_CHUNK:,} values")
    if dataset.shape in ((rows, *shape), (rows, *shape, 1)):
        batches = (dataset[start : start + _BATCH_ROWS] for start in range(0, rows, _BATCH_ROWS))
        return (row for batch in batches for row in batch.reshape(-1, *shape))
    if dataset.shape in (shape, (1, *shape)) and (rows == 1 or not varies):
        return itertools.repeat(np.reshape(dataset[()], shape)[()], rows)
    raise RecordError(f"its `{name}` has the shape {dataset.shape}, and not {(rows, *shape)}")


def _with_units(header: Header, group: _Group, layout: _Layout, reading: ReadingState) -> Header:
    """Add the units that the file states, or else the flags', or else the layout's."""
    datasets = group.datasets
    shared = {name.lower(): cell_text(value) for name, value in group.attributes.items()}

    def stated(name: str, key: str) -> str | None:
        attributes = datasets[name].attrs if name in datasets else {}
        others = (f"{each} of {name}" for each in attributes if each not in ("units", "unit"))
        reading.pass_over(f"`{name}`", *others)
        own = cell_text(attributes.get("units", attributes.get("unit")))
        of_group = shared.get(key) or shared.get(f"{key}s")
        if own and of_group and unit_name(own) != unit_name(of_group):
            raise RecordError(f"its `{name}` is in {shown(own)}, and its {key} {shown(of_group)}")
        return own or of_group or None

    options = reading.options
    energy = stated(layout.energy, "energy_unit") or options.energy_unit
    length = stated(layout.positions, "length_unit") or options.length_unit
    is_stated, energy, length = energy and length, energy or "hartree", length or layout.length_unit
    if not is_stated:
        names = {"layout": layout.name, "energy": layout.energy, "positions": layout.positions}
        reading.notice("energies-read-as", case="layout", unit=energy, length=length, **names)
    forces = stated(layout.forces, "force_unit")
    return replace(header, energy_unit=energy, length_unit=length, force_unit=forces)


def _plain(value: Any) -> Any:
    """Return a NumPy scalar as Python's, and bytes as text."""
    value = value.item() if isinstance(value, np.generic) else value
    return cell_text(value) if isinstance(value, bytes) else value
