"""How the strain of a run is shown."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from optbench.notices import Notice, notice
from optbench.store.schema import Body
from optbench.tables import Table
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Metric
from optbench.tasks.relaxation.metrics import ENERGY_DROP, PCT_DIV, SUCCESS_KCAL
from optbench.tasks.strain import metrics, tables
from optbench.tasks.strain.by_kind import STRAINED, described, finding, strain_groups
from optbench.tasks.summary import Group, RunSummary
from optbench.tasks.view import Highlight, View
from optbench.units import KCAL_PER_MOL
from optbench.wording import shown_size

if TYPE_CHECKING:
    from optbench.tasks.plotting import Plot

_MOST_HIGHLIGHTS = 3  # terms on one drawing


class StrainView(View):
    """Leads with the strain where a set has no references, since it says more than the drop."""

    leading_means = (metrics.STRAIN_MEAN,)

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        if ENERGY_DROP not in earlier:
            return earlier
        return [metrics.PCT_SETTLED, metrics.STRAIN_MEAN, *earlier]

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        if ENERGY_DROP not in group.headline:
            return earlier
        return list(dict.fromkeys([metrics.PCT_SETTLED, PCT_DIV, metrics.STRAIN_MEAN, *earlier]))

    def tables(self, group: Group) -> Iterable[Table]:
        return tables.strain(group), tables.diagnosis(group)

    def plots(self, group: Group) -> Iterator[Plot]:
        from optbench.tasks.plotting import Plot, distribution

        label = "E_T minus its own minimum (kcal/mol)"
        yield Plot("strain", "Strain", distribution(metrics.STRAIN_MEAN.term, label, SUCCESS_KCAL))

    def run_details(self, summary: RunSummary) -> Body:
        groups = summary.derived(strain_groups)
        return {"strain_groups": [vars(group) | {"finding": finding(group)} for group in groups]}

    def conformer_details(self, assessment: Assessment) -> Body:
        strain = assessment.outcome.strain
        if strain is None or metrics.EACH_STRAIN.value(assessment) is None:
            return {"strain_terms": None}
        terms = [
            {
                **{name: getattr(term, name) for name in ("kind", "atoms", "elements", "group")},
                "error": shown_size(term.kind, term.error),
                "kcal": term.energy / KCAL_PER_MOL,
            }
            for term in strain.terms
            if term.energy
        ]
        return {"strain_terms": terms}

    def highlights(self, assessment: Assessment) -> Iterator[tuple[Highlight, str]]:
        strain = assessment.outcome.strain
        terms = strain.terms[:_MOST_HIGHLIGHTS] if strain else ()
        for term in terms:
            if term.energy >= max(STRAINED, terms[0].energy / 10):
                chain = term.atoms[1:3] if term.kind == "torsion" else term.atoms
                excess = term.error if term.kind == "bond" else None
                yield Highlight(chain, term.energy / terms[0].energy, excess), described(term)

    def notices(self, group: Group) -> Iterator[Notice]:
        if len({summary.run.strain for summary in group.runs} - {None}) > 1:
            yield notice("strain-modes-differ")
        if metrics.PCT_SETTLED in group.headline:
            yield notice("strain-legend")

    def conformer_notices(self, assessment: Assessment) -> Iterator[Notice]:
        if metrics.N_LOWER_BOUND.test(assessment):
            yield notice("strain-remark", case="bound")
        if metrics.N_BONDS_CHANGED.test(assessment):
            yield notice("strain-remark", case="bonds")
