"""How errors in energies and forces are shown, alone and beside the ∇²DFT paper's."""

from __future__ import annotations

from collections.abc import Iterator

from optbench.cards import bundled_cards
from optbench.notices import Notice, notice
from optbench.store.schema import Body
from optbench.tables import Cell, Table, cell
from optbench.tasks.accuracy.metrics import ENERGY_MAE, FORCES_MAE, N_FAILED, PCT_COVERED
from optbench.tasks.declarations import Metric
from optbench.tasks.summary import Group
from optbench.tasks.view import View
from optbench.units import HARTREE, KCAL_PER_MOL

_SOURCE = "∇²DFT paper (arXiv:2406.14347), Tables 7 and 8, structure test split"
_PAPER_UNIT = 0.01 * HARTREE / KCAL_PER_MOL  # in kcal/mol
_ON_CARDS = {ENERGY_MAE: "energy", FORCES_MAE: "forces"}


class AccuracyView(View):
    """Ranks by forces, which every calculator can be compared on, and then by energies."""

    failures_title = "Conformers that are not covered"

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [ENERGY_MAE, FORCES_MAE, PCT_COVERED]

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [FORCES_MAE, ENERGY_MAE, PCT_COVERED]

    def notices(self, group: Group) -> Iterator[Notice]:
        if len({tuple(summary.counted(N_FAILED)) for summary in group.runs}) > 1:
            yield notice("coverage-differs")
        yield notice("accuracy-legend")

    def published_rows(self) -> list[Body]:
        tables = (c.get("published_errors", dict) for c in bundled_cards("calculators").values())
        return [
            {"model": table["model"], "training": table["training"], "source": _SOURCE}
            | {metric.name: table[key] * _PAPER_UNIT for metric, key in _ON_CARDS.items()}
            for table in sorted(filter(None, tables), key=lambda t: (t["forces"], t["energy"]))
        ]

    def beside_published(self, group: Group) -> Table:
        rows = [[Cell(summary.label), Cell("measured")] for summary in group.runs]
        for row, summary in zip(rows, group.runs, strict=True):
            for metric in _ON_CARDS:
                value, ends = summary.value(metric), summary.interval(metric)
                ends = ends and (ends[0] / _PAPER_UNIT, ends[1] / _PAPER_UNIT)
                row.append(cell(value and value / _PAPER_UNIT, ends, 3))
        for each in self.published_rows():
            quoted = (cell(each[metric.name] / _PAPER_UNIT, None, 2) for metric in _ON_CARDS)
            rows.append([Cell("{model} {training}".format(**each)), Cell("published"), *quoted])
        header = [("calculator", ""), ("source", "")]
        header += [("energy MAE", "0.01 Hartree"), ("force MAE", "0.01 Hartree/Å")]
        note = notice("published-errors", source=_SOURCE, title=group.title)
        return Table("Beside the published errors", header, rows, 2, notes=[note])
