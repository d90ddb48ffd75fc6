"""The stored strains of a run, and the oracle's gradients on the way down to each minimum."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from optbench.geomopt.evaluations import Evaluation
from optbench.records import Strain, StrainTerm
from optbench.store.facts import Facts
from optbench.store.results import TaskResults
from optbench.store.schema import Body

_BY_MODE = "strain_by_mode"  # marks a run's entry once its strains are those of store version 4


class Strains(TaskResults[Strain]):
    """The strains of one mode. The two modes share their gradients, but never a result."""

    @property
    def is_outdated(self) -> bool:
        """Whether they are from before version 4, which made no test for saddle points."""
        return _BY_MODE not in self.run.entry

    def read(self) -> Facts[Strain]:
        if not self.is_outdated:
            return super().read()
        # Both modes shared one scope, where a relaxed strain replaced an estimate.
        store, scope = self.run.store, self.run.score_scope()
        fitting = {
            key
            for key, body in (store.read(self.name, scope) if self.option else {}).items()
            if self.option == "estimate" or body["converged"] or body["failure"] is not None
        }
        return Facts(store, self.name, scope, Strain).load(fitting, _migrated)

    def set_option(self, option: Any) -> None:
        self.run.entry[_BY_MODE] = True
        super().set_option(option)

    @property
    def descents(self) -> Facts[list[Evaluation]]:
        """The oracle's evaluations from each terminal geometry."""
        return Facts(self.run.store, "descent", self.run.score_scope(), list[Evaluation])


def _migrated(key: str, body: Body) -> Body:
    """Name the fields of each term, which version 3 stored as a row."""
    names = [field.name for field in fields(StrainTerm)]
    terms = [dict(zip(names, row, strict=True)) for row in body["terms"]]
    return body | {"terms": terms, "saddle_checked": False}
