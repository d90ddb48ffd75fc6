"""Baselines of earlier versions, brought to the keys of today's."""

from __future__ import annotations

from collections.abc import Iterable

from optbench.conformer import Conformer, SetInfo
from optbench.levels.corrections import correction
from optbench.notices import Notice, notice
from optbench.records import OracleInfo
from optbench.store.corrected_levels import elements_of
from optbench.store.schema import Body, required


def migrated(document: Body, version: int) -> Body:
    """Add the keys that a version lacks. Each task does so for its own part of a conformer."""
    if version < 2:
        oracle = {"release": None, **required(document, "oracle", Body)}
        best = {"marks": {}, "oracle_error": 0.0}
        document = {**document, "oracle": oracle, "skipped": [], "best": best}
    if version < 3:
        calculator = {"level": None, **required(document, "calculator", Body)}
        data = {"level_assumed": False, **required(document, "set", Body)}
        document = {**document, "calculator": calculator, "set": data}
        document |= {"strain": None, "minima": False}
    if version < 4:
        task = "minima" if required(document, "minima", bool) else "relaxation"
        document = {**document, "task": task, "set_warnings": [], "tuned_on": []}
        document |= {"force_problem": None}
    return document


def level_doubts(
    version: int, data: SetInfo, oracle: OracleInfo | None, conformers: Iterable[Conformer]
) -> tuple[Notice, ...]:
    """Warn if a baseline's energies are of a level that has since been corrected."""
    suspect = version < 4 and (oracle is not None or data.engine is not None)
    if not (suspect and (fault := correction(data.level, elements_of(conformers)))):
        return ()
    return (notice("corrected-level", case="energies", fault=fault),)
