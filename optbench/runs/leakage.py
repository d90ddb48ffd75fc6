"""Data leakage: test molecules on which a checkpoint was fine-tuned."""

from __future__ import annotations

from collections.abc import Callable

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec
from optbench.engines.neural.lineage import read_record


def tuned_on(spec: EngineSpec) -> Callable[[Geometry], bool]:
    """Return a test of whether the calculator was fine-tuned on a geometry's molecule."""
    from optbench.chem.bond_orders import graph_of, recanonicalized  # reports must load no RDKit

    graphs = set(map(recanonicalized, read_record(spec.file).get("molecules", ())))
    return lambda geometry: bool(graphs) and graph_of(geometry) in graphs
