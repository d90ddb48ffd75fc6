"""Data leakage: test molecules on which a checkpoint was fine-tuned."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec
from optbench.engines.neural.lineage import read_record
from optbench.wording import first_few


def tuned_on(spec: EngineSpec) -> Callable[[Geometry], bool]:
    """Return a test of whether the calculator was fine-tuned on a geometry's molecule."""
    from optbench.chem.bond_orders import graph_of, recanonicalized  # reports must load no RDKit

    graphs = set(map(recanonicalized, read_record(spec.file).get("molecules", ())))
    return lambda geometry: bool(graphs) and graph_of(geometry) in graphs


def leakage_warning(name: str, ids: Sequence[str]) -> str:
    """Return the warning for conformers of molecules that a calculator was fine-tuned on."""
    return (
        f"{name} was fine-tuned on the molecules of {first_few(ids)}, so these figures flatter "
        "it. Test it on other molecules."
    )
