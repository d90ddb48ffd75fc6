"""The `pyscf` engine, which tries the fast SCF, then stock PySCF, then its second-order solver."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.metadata import version

from pyscf import dft, gto
from threadpoolctl import ThreadpoolController

from optbench.chem.connectivity import bonds_changed
from optbench.conformer import Geometry
from optbench.engines.base import BUDGET_CYCLES, EngineSpec, Failure, Hardware, Result, SerialEngine
from optbench.engines.dft import memory, stock_scf
from optbench.engines.dft.dispersion import dispersion, library_version
from optbench.engines.dft.fast_scf import FastScf
from optbench.engines.dft.settings import (
    OVER_BUDGET,
    XENON,
    GridSettings,
    Settings,
    read_settings,
    refusal,
)
from optbench.engines.dft.solution import NotConverged, Solution
from optbench.engines.dft.spins import spin_squared
from optbench.engines.dft.workspace import Workspace
from optbench.errors import MachineError
from optbench.levels.basis_sets import core_potential, shells_of
from optbench.units import BOHR, HARTREE

_SAME_CONFORMER = 1.0  # Bohr: if no coordinate moved further, the last density is a good guess
_SPIN_CONTAMINATION = 0.1
_CONTAMINATED = (
    f"spin contamination put <S²> more than {100 * _SPIN_CONTAMINATION:.0f} % above that of a pure "
    "state, so the energy is less certain"
)
_FAST = "fast SCF"
_GAVE_UP = "the fast SCF gave up because {}, so the much slower stock PySCF took over"


class PyscfEngine(SerialEngine):
    """Computes total energies (eV) and forces (eV/Å) by Kohn-Sham DFT.

    The last solution is kept as the initial guess for the next, nearby geometry.
    """

    energy_zero = "total"

    def __init__(self, spec: EngineSpec, hardware: Hardware) -> None:
        self.settings, given = read_settings(spec, tuned=True, grid_radii=GridSettings.radii)
        self.hardware = hardware
        self.log: list[str] = []  # the SCF's progress at the latest geometry
        self._notes: list[str] = []  # for the latest geometry's result
        wanted = given["tuned"] and not self.settings.second_order
        self._use_fast_scf = self.has_rough = bool(wanted and self.settings.method.fitting_basis)
        self._threads = ThreadpoolController()
        self._last: tuple[Geometry, Solution] | None = None
        self._workspace = Workspace()

    def reset(self) -> None:
        self._last = None
        self._workspace.release()

    def versions(self) -> dict[str, str]:
        found = {"pyscf": version("pyscf"), "libxc": dft.libxc.libxc_version()}
        return found | library_version(self.settings.method.functional)

    def memory_bytes(self, geometry: Geometry) -> int:
        if self._suits_fast_scf(geometry):
            return memory.fast_scf_bytes(geometry, self.settings.method)
        return memory.stock_bytes(geometry, self.settings.method)

    def least_memory_bytes(self, geometry: Geometry) -> int:
        method = self.settings.method
        if self._suits_fast_scf(geometry) and memory.is_too_large_for_disk(geometry, method):
            return memory.fast_scf_bytes(geometry, method)
        return memory.on_disk_bytes(geometry, method)

    def relative_cost(self, geometry: Geometry) -> float:
        return memory.relative_cost(geometry, self.settings.method)

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        return self._compute(geometry, forces)

    def compute_with_budget(self, geometry: Geometry, forces: bool) -> Result | Failure:
        return self._compute(geometry, forces, budget=BUDGET_CYCLES)

    def rough(self, geometry: Geometry) -> Result | Failure:
        return self._compute(geometry, forces=True, rough=True)

    def _compute(
        self, geometry: Geometry, forces: bool, *, rough: bool = False, budget: int | None = None
    ) -> Result | Failure:
        method = self.settings.method
        refused = refusal(geometry, method, XENON)
        if refused:
            return refused
        self.log, self._notes = [], []
        try:
            with self._threads.limit(limits=self.hardware.threads), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # what matters shows as a failure to converge
                solution = self._solve(geometry, forces, rough, budget)
        except MemoryError as error:
            raise MachineError("PySCF ran out of memory", "\n".join(self.log)) from error
        except OSError as error:
            raise MachineError(
                f"PySCF cannot use its files: {error}", "\n".join(self.log)
            ) from error
        if isinstance(solution, Failure):
            return solution
        self._last = (geometry, solution)
        energy, gradient = dispersion(method.functional, geometry)
        total = HARTREE * (solution.energy + energy)
        if solution.gradient is None:
            return Result(total, notes=tuple(self._notes))
        return Result(total, -HARTREE / BOHR * (solution.gradient + gradient), tuple(self._notes))

    def _solve(
        self, geometry: Geometry, forces: bool, rough: bool, budget: int | None
    ) -> Solution | Failure:
        """Return the solution of the first solver that converges. A budget allows only one."""
        mol = self._molecule(geometry)
        if isinstance(mol, Failure):
            return mol
        settings = replace(self.settings, budget=budget)
        for name, attempt in self._attempts(geometry, mol, settings, forces, rough):
            self.log.append(f"{name}:")
            try:
                return self._noting_spin(mol, attempt())
            except (NotConverged, ValueError, ArithmeticError, RuntimeError) as error:
                if "errno" in str(error):  # HDF5 reports some failed writes as a RuntimeError
                    raise OSError(str(error)) from error
                self.log.append(f"  gave up: {error}")
                if name == _FAST:
                    cause = error if isinstance(error, NotConverged) else "of a numerical error"
                    self._notes.append(_GAVE_UP.format(cause))
            if budget:
                return Failure(OVER_BUDGET, "\n".join(self.log))
        return Failure("the SCF did not converge", "\n".join(self.log))

    def _noting_spin(self, mol: gto.Mole, solution: Solution) -> Solution:
        """Add a note if the solution has spin contamination, and return the solution."""
        if mol.spin:
            found = spin_squared(solution.density, mol.intor_symmetric("int1e_ovlp"))
            pure = mol.spin / 2 * (mol.spin / 2 + 1)
            self.log.append(f"  <S²> is {found:.3f}, and {pure:.3f} in a pure state")
            if found > (1 + _SPIN_CONTAMINATION) * pure:
                self._notes.append(_CONTAMINATED)
        return solution

    def _attempts(
        self, geometry: Geometry, mol: gto.Mole, settings: Settings, forces: bool, rough: bool
    ) -> Iterator[tuple[str, Callable[[], Solution]]]:
        """Yield the SCF solvers by name, fastest first. Only the first reuses a density."""
        if self._last and self._last[0].species != geometry.species:
            self._last = None
        previous = guess = None
        if self._last:
            before, last = self._last
            if abs(last.positions - mol.atom_coords()).max() < _SAME_CONFORMER:
                previous = guess = last
            elif forces and not bonds_changed(before, geometry.positions):
                guess = last  # a long step: the fast SCF rotates the orbitals with the bonds
        if self._suits_fast_scf(geometry) and self._fits_in_memory(geometry):
            yield _FAST, functools.partial(self._solve_fast, mol, settings, guess, forces, rough)
            previous = None
        self._workspace.release()
        solve = functools.partial(stock_scf.solve, mol, settings, self.log, forces=forces)
        if not self.settings.second_order:
            yield "stock SCF", functools.partial(solve, previous=previous, second_order=False)
            previous = None
        yield "second-order SCF", functools.partial(solve, previous=previous, second_order=True)

    def _solve_fast(
        self, mol: gto.Mole, settings: Settings, guess: Solution | None, forces: bool, rough: bool
    ) -> Solution:
        """Run the fast SCF. If it fails from a guess, restart from the atomic densities."""
        try:
            return FastScf(mol, settings, self.log, guess, self._workspace, rough).solve(forces)
        except NotConverged as error:
            if guess is None or settings.budget:
                raise
            self.log.append(f"  starting again from separate atoms, because {error}")
        return self._solve_fast(mol, settings, None, forces, rough)

    def _suits_fast_scf(self, geometry: Geometry) -> bool:
        """Return whether the fast SCF applies. It needs a level with density fitting.

        Open-shell atoms and clusters of hydrogen take no time either way. They stay with stock
        PySCF, which fits their long-range exchange as other programs do.
        """
        numbers = geometry.numbers
        paired = numbers.sum() - geometry.charge > geometry.multiplicity - 1
        suits = geometry.multiplicity == 1 or (paired and len(numbers) > 1 and numbers.max() > 2)
        return bool(self._use_fast_scf and suits)

    def _fits_in_memory(self, geometry: Geometry) -> bool:
        wanted = memory.fast_scf_bytes(geometry, self.settings.method)
        if wanted > self.hardware.memory_bytes:
            self.log.append(f"fast SCF skipped: it needs {wanted // memory.MIB} MiB")
            self._notes.append(_GAVE_UP.format("a worker had too little memory"))
        return wanted <= self.hardware.memory_bytes

    def _molecule(self, geometry: Geometry) -> gto.Mole | Failure:
        """Return PySCF's molecule, or a failure if the basis set cannot describe it."""
        method = self.settings.method
        symbols = [gto.elements.ELEMENTS[number] for number in geometry.numbers]
        lacking = sorted({s for s in symbols if not memory.has_basis(method, s)})
        if lacking:
            return Failure(f"no basis set for {', '.join(lacking)} at {method.level}")
        cores = {s: core for s in symbols if (core := core_potential(method.basis, s))}
        mol = gto.M(
            atom=list(zip(symbols, geometry.positions / BOHR, strict=True)),
            unit="Bohr",
            basis={symbol: shells_of(method.basis, symbol) for symbol in symbols},
            ecp=cores,
            cart=method.cartesian,
            charge=geometry.charge,
            spin=geometry.multiplicity - 1,
            max_memory=0.7 * self.hardware.memory_bytes / 1e6,  # PySCF overshoots its allowance
            verbose=0,
            parse_arg=False,
            dump_input=False,
        )
        if max(mol.nelec) > mol.nao:
            return Failure(f"{method.basis} has too few functions for {mol.nelectron} electrons")
        return mol
