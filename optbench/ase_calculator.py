"""Any engine as an ASE calculator."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from ase.calculators.calculator import CalculationFailed, Calculator, all_changes
from rdkit import Chem

from optbench import machine
from optbench.arguments import checks_types
from optbench.chem.bond_orders import LewisStructure, NoBondOrders, match
from optbench.chem.molecule import mapped_smiles
from optbench.chem.shape import Shape
from optbench.conformer import Geometry
from optbench.datasets.file_record import FileRecord, ReadingState
from optbench.datasets.state import state_of
from optbench.engines import registry
from optbench.engines.base import Engine, EngineSpec, Failure, Hardware
from optbench.engines.devices import device_in_process, wanted_device
from optbench.errors import InputError, RecordError
from optbench.files import Name

_devices: dict[tuple[str, str], str] = {}  # the outcome of each trial, by engine and `device`


class EngineCalculator(Calculator):
    """An ASE calculator around an engine.

    It reads the charge and multiplicity from `atoms.info`, or else sums the atoms' initial charges
    and magnetic moments.
    """

    implemented_properties = ("energy", "free_energy", "forces")

    def __init__(self, engine: Engine, mol: Chem.Mol | None, lazy_forces: bool) -> None:
        super().__init__()
        self._engine = engine
        self._mol = mol
        self._matched: LewisStructure | None = None
        self._lazy_forces = lazy_forces

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        changes: list[str] = super().check_state(atoms, tol)
        if not changes and _state(atoms, self._mol) != _state(self.atoms, self._mol):
            return ["initial_charges"]
        return changes

    def calculate(
        self, atoms: Any = None, properties: Any = ("energy",), system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        atoms = self.atoms
        if atoms.pbc.any():
            raise InputError("optbench's calculators are for molecules. Set `atoms.pbc = False`.")
        geometry = Geometry(atoms.numbers.copy(), atoms.get_positions(), *_state(atoms, self._mol))
        if self._mol is not None:
            geometry = replace(geometry, mapped_smiles=self._bonds_for(geometry))
        forces = "forces" in properties or not self._lazy_forces
        (answer,) = self._engine.compute([geometry], forces=forces)
        if isinstance(answer, Failure):
            raise CalculationFailed(answer.reason)
        self.results: dict[str, Any] = {"energy": answer.energy, "free_energy": answer.energy}
        if forces:
            self.results["forces"] = answer.forces

    def _bonds_for(self, geometry: Geometry) -> str | None:
        """Return the mapped SMILES in the atoms' order. The match is kept for later calls."""
        if self._matched is None or not np.array_equal(self._matched.numbers, geometry.numbers):
            shape = Shape(geometry.numbers, geometry.positions)
            try:
                self._matched = match(mapped_smiles(self._mol), shape)
            except (RecordError, NoBondOrders) as error:
                raise InputError(f"The molecule does not fit the atoms: {error}.") from error
        return self._matched.mapped_smiles


def _state(atoms: Any, mol: Chem.Mol | None) -> tuple[int, int]:
    """Return the charge and the multiplicity, as they would be read from a file."""
    per_atom = {k: v for k, v in atoms.arrays.items() if k.startswith("initial_")}
    record = FileRecord("the atoms", values={str(k): v for k, v in atoms.info.items()} | per_atom)
    structure = None if mol is None else LewisStructure(mol)
    numbers = structure.numbers if structure else atoms.numbers
    try:
        return state_of(record, ReadingState(), numbers, structure, lowest=True)
    except RecordError as error:
        raise InputError(f"The molecule cannot be computed: {error}.") from error


def _tried_device(text: str, spec: EngineSpec) -> str:
    """Return the device for an engine, having tried a GPU in a child process as `run` does."""
    from optbench.workers.agreement import METHANE
    from optbench.workers.pool import Pool
    from optbench.workers.probe import fit_pool
    from optbench.workers.resources import Resources

    device = device_in_process(text, spec)
    # A child process cannot import a factory from the caller's script or notebook.
    if device == "cpu" or str(spec.factory).partition(":")[0] == "__main__":
        return device
    if (trial := (repr(spec), text)) not in _devices:
        first = wanted_device(text, spec).partition(",")[0]
        with Pool(Resources(workers=1)) as pool:
            on_cpu = fit_pool(pool, spec, METHANE, first).devices == ("cpu",)
        _devices[trial] = "cpu" if on_cpu else device
    return _devices[trial]


@checks_types
def calculator(
    spec: Name,
    *,
    smiles: str | None = None,
    mol: Chem.Mol | None = None,
    device: str = "auto",
) -> Calculator:
    """Return an ASE calculator (eV, Å) for anything that `--calc` takes.

    >>> calc = optbench.calculator("mmff", smiles="CCO")

    Args:
        spec, device: As `calc` and `device` of `run`.
        smiles, mol: The molecule, as text or from RDKit. MMFF needs it for the bond orders.
    """
    found = registry.resolve(os.fspath(spec))
    if mol is None and smiles is not None:
        mol = Chem.MolFromSmiles(smiles)
        if mol is None:
            raise InputError(f"RDKit cannot read the SMILES {smiles!r}.")
    if mol is None and registry.traits(found.engine).needs_bonds:
        raise InputError(f"{found.name} needs bond orders: pass smiles= or mol=.")
    asked = os.environ.get("OMP_NUM_THREADS", "")
    threads = (int(asked) if asked.isdigit() else 0) or machine.usable_cores()
    hardware = Hardware(_tried_device(device, found), threads, machine.usable_memory(), placed=True)
    return EngineCalculator(
        registry.create(found, hardware),
        None if mol is None else Chem.AddHs(mol),
        lazy_forces=registry.traits(found.engine).expensive_forces,
    )
