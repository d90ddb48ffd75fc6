"""What the oracle benchmarks share: the published ∇²DFT rows, and a single-threaded energy."""

from __future__ import annotations

from pathlib import Path

import ase.db
import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Hardware, Result
from optbench.engines.registry import create
from optbench.levels import DEFAULT_LEVEL, LEVELS
from optbench.units import HARTREE


def published(data: Path, number: int) -> tuple[Geometry, str, float]:
    """Return a row of conformers-50.db: its geometry, formula and total energy in eV."""
    row = ase.db.connect(data / "nabla2dft" / "conformers-50.db").get(number)
    atoms = LEVELS[DEFAULT_LEVEL].reference_energy(row.numbers)
    assert atoms is not None
    total = HARTREE * float(np.ravel(row.data["energy"])[0]) + atoms
    geometry = Geometry(row.numbers.astype(np.int64), row.positions)
    return geometry, row.toatoms().get_chemical_formula(), total


def energy(engine: str, geometry: Geometry, hardware: Hardware, **settings: str) -> float:
    """Return the energy in eV from a fresh engine."""
    oracle = create(EngineSpec(engine, engine, settings), hardware)
    (answer,) = oracle.compute([geometry], forces=False)
    if not isinstance(answer, Result):
        raise SystemExit(f"{engine} failed: {answer.reason}\n{answer.log}")
    return answer.energy
