"""`dataset build --task minima`: each molecule's lowest distinct conformers, relaxed at a level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from optbench.build import conformer_search
from optbench.build.distinct import DistinctMinima
from optbench.build.isomers import with_stated_isomers
from optbench.build.layout import own_keys
from optbench.build.task_sets import Relaxed, Row, TaskWork
from optbench.chem.connectivity import bonds_changed
from optbench.chem.matching import in_order_of
from optbench.chem.rmsd import superposed
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer, Floats, Geometry, KeyValue
from optbench.datasets.file_record import SmilesRecord
from optbench.datasets.minima import molecule_names
from optbench.notices import notice
from optbench.progress import tell
from optbench.store.schema import pack

CANDIDATES = 2  # for each conformer that is wanted; the spare ones replace those that are lost
_SCAN_KEYS = ("scan", "scan_step", "dihedral", "dihedral_angle")  # would make a scan of the minima


@dataclass
class _Molecule:
    """The records of one molecule, and how far its relaxations have come."""

    name: str
    records: list[Conformer]
    waiting: list[tuple[str, Geometry]] = field(default_factory=list)  # candidates, by their ids
    minima: dict[int, tuple[str, Relaxed]] = field(default_factory=dict)  # by conformer

    def __post_init__(self) -> None:
        self.start = self.records[0].start
        self.distinct = DistinctMinima(self.start)

    def other_starts(self) -> list[Floats]:
        """Return the positions of the later records, in the first one's order of atoms."""
        starts = [record.start for record in self.records[1:]]
        is_alike = [s.mapped_smiles and s.species == self.start.species for s in starts]
        return [
            each.positions if alike else in_order_of(self.start, each, each.positions)
            for each, alike in zip(starts, is_alike, strict=True)
        ]

    def keys(self) -> dict[str, KeyValue]:
        """Return the keys on which the records agree, and the one that groups the conformers."""
        first, *others = map(own_keys, self.records)
        shared = {k: value for k, value in first.items() if all(o.get(k) == value for o in others)}
        return {k: v for k, v in shared.items() if k not in _SCAN_KEYS} | {"molecule": self.name}


def minima_rows(work: TaskWork, inputs: Sequence[Conformer | SmilesRecord]) -> list[Row]:
    """Return each molecule's conformers, the lowest first."""
    most = work.recipe.conformers
    molecules = _molecules(with_stated_isomers(inputs, work.findings, work.failed), work)
    expected = {m.name: min(most, 3 ** conformer_search.free_torsions(m.start)) for m in molecules}
    work.state_cost({m.name: m.start for m in molecules}, expected)
    molecules = _with_candidates(molecules, work)
    while any(m.waiting and len(m.minima) < most for m in molecules):
        rounds = []
        for molecule in molecules:
            wanted = most - len(molecule.minima)
            rounds.append(dict(molecule.waiting[:wanted]))
            del molecule.waiting[:wanted]
        relaxed = work.relax({id: start for own in rounds for id, start in own.items()})
        for molecule, own in zip(molecules, rounds, strict=True):
            if own.keys() & work.unfinished.keys():  # the lowest conformer may be among those
                molecule.waiting, molecule.minima = [], {}
                continue
            for id in filter(relaxed.__contains__, own):
                _take(molecule, id, relaxed[id], work)
    rows = [
        Row(
            m.name,
            end.geometry,
            end.energy,
            end.forces,
            m.records[0].smiles,
            m.keys(),
            frequencies=end.termination.wavenumbers,
        )
        for m in molecules
        for _, end in sorted(m.minima.values(), key=lambda each: each[1].energy)
    ]
    for molecule in molecules:
        is_unfinished = any(id.startswith(f"{molecule.name}, candidate") for id in work.unfinished)
        if not (molecule.minima or is_unfinished):
            work.failed[molecule.name] = "none of its candidates relaxed to a minimum of it"
    places = {molecule.name: place for place, molecule in enumerate(molecules)}
    return sorted(work.at_level(rows), key=lambda row: (places[row.molecule], row.energy))


def _molecules(records: Sequence[Conformer], work: TaskWork) -> list[_Molecule]:
    """Group the records by their bonds and stereochemistry, as a run on the set will."""
    groups: dict[str, list[Conformer]] = {}
    for record, name in zip(records, molecule_names(records), strict=True):
        groups.setdefault(name, []).append(record)
        if record.molecule != groups[name][0].molecule:
            work.findings.setdefault("same_molecule", {})[record.id] = name
    if unsampled := [
        n for n, own in groups.items() if not conformer_search.can_embed(own[0].start)
    ]:
        tell(notice("search-without-embedding", molecules=unsampled))
    return [_Molecule(name, own) for name, own in groups.items()]


def _with_candidates(molecules: Sequence[_Molecule], work: TaskWork) -> list[_Molecule]:
    """Search each molecule's conformers, and return the molecules whose search has ended."""
    count, seed = CANDIDATES * work.recipe.conformers, work.recipe.seed
    arguments = {m.name: (m.start, count, seed, m.other_starts()) for m in molecules}
    identity = {}
    for name, (start, _, _, others) in arguments.items():
        state = start.numbers.tolist(), int(start.charge), int(start.multiplicity)
        positions = list(map(pack, [start.positions, *others]))
        identity[name] = [*state, start.mapped_smiles, positions, count, seed]
    found: Mapping[str, list[Geometry]] = work.each(
        "Searching conformers", conformer_search.search, arguments, list[Geometry], identity
    )
    for molecule in molecules:
        for number, each in enumerate(candidates := found.get(molecule.name, []), 1):
            aligned = each.moved_to(superposed(each.positions, candidates[0].positions))
            molecule.waiting.append((f"{molecule.name}, candidate {number}", aligned))
    return [molecule for molecule in molecules if molecule.name in found]


def _take(molecule: _Molecule, id: str, end: Relaxed, work: TaskWork) -> None:
    """Keep a relaxed candidate, or record why it is left out."""
    start, positions = molecule.start, end.geometry.positions
    problems = {
        "bonds_changed": bonds_changed(start, positions),
        "stereo_changed": stereo_changed(start, positions),
        "saddle_points": end.is_saddle_point,
    }
    if problem := next((name for name, is_found in problems.items() if is_found), None):
        work.findings.setdefault(problem, []).append(id)
        return
    untested = end.termination.saddle_test_failure, end.termination.frequency_failure
    for name, why in zip(("without_saddle_test", "without_frequencies"), untested, strict=True):
        if why:
            work.findings.setdefault(name, {})[id] = why
    number = molecule.distinct.add(end.energy, positions)
    if number in molecule.minima:
        lower, higher = sorted([molecule.minima[number], (id, end)], key=lambda e: e[1].energy)
        molecule.minima[number] = lower
        work.findings.setdefault("merged", []).append(higher[0])
    else:
        molecule.minima[number] = id, end
