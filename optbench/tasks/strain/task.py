"""The task `strain`, which `--strain` adds to a run that relaxes and has an oracle."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from optbench.errors import InputError
from optbench.records import STRAIN_MODES, Outcome, Run, Strain
from optbench.runs.plan import Plan, Work
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, decode_whole, encode, required
from optbench.tables import Table
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Highlight, Task
from optbench.tasks.declarations import Metric
from optbench.tasks.internal_coordinates import shown_size
from optbench.tasks.relaxation.metrics import ENERGY_DROP, N_SCORED, PCT_DIV, SUCCESS_KCAL
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.strain import metrics, tables, warnings
from optbench.tasks.strain.by_kind import STRAINED, described, finding, strain_groups
from optbench.tasks.strain.results import Strains
from optbench.tasks.summary import Group, RunSummary
from optbench.units import KCAL_PER_MOL

if TYPE_CHECKING:
    from optbench.runs.context import RunContext
    from optbench.tasks.plotting import Plot

_MOST_HIGHLIGHTS = 3  # terms on one drawing


class StrainTask(Task):
    """Relaxes each terminal geometry with the oracle, and shares the energy among its terms."""

    name = "strain"
    is_added = True
    builds_on = RELAXATION
    choices = STRAIN_MODES
    declared = metrics.DECLARED

    def check(self, plan: Plan) -> None:
        mode = plan.added.get(self.name)
        if mode not in (None, *self.choices):
            raise InputError(f"`strain` is {' or '.join(self.choices)}, not {mode!r}.")
        if mode and plan.oracle is None:
            raise InputError(
                "--strain needs an oracle's gradients: drop --oracle none, or add the strain later "
                "with `optbench score --strain`."
            )

    def results(self, run: RunStore) -> Sequence[StageResults]:
        return [Strains(run, self, Strain, needs_oracle=True)]

    def begin(self, context: RunContext) -> Work | None:
        plan, run = context.plan, context.run
        if plan.oracle and run.oracle and run.results(Strains).ask_for(plan.added.get(self.name)):
            from optbench.tasks.strain.stages import MeasuringStrain

            return MeasuringStrain(context, run.oracle)
        return None

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        metrics.assess(assessments)

    def progress(self, summary: RunSummary, earlier: str) -> str:
        done = sum(outcome.strain is not None for outcome in summary.run.outcomes)
        is_next = summary.count(N_SCORED) == len(summary) > done
        return f"{earlier}, and {done:,} with their strain" if is_next else earlier

    def warnings(self, summary: RunSummary) -> Iterable[str]:
        return warnings.outdated(summary)

    def group_warnings(self, group: Group) -> Iterable[str]:
        return warnings.mixed_modes(group)

    def remarks(self, summary: RunSummary) -> Iterable[str]:
        return warnings.remarks(summary)

    # The energy drop leads only where a set has no references. The strain then says more.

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

    def leading_means(self) -> Iterable[Metric]:
        return [metrics.STRAIN_MEAN]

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

    def hints(self, group: Group) -> Iterator[str]:
        if metrics.PCT_SETTLED in group.headline:
            yield "A conformer is settled if it did not diverge and has under 1 kcal/mol of strain."
        yield (
            "The drawings below mark the bonds, angles and torsions that hold the most strain, the "
            "worst in the deepest colour."
        )

    def conformer_remarks(self, assessment: Assessment) -> Iterator[str]:
        if metrics.N_LOWER_BOUND.test(assessment):
            yield "its strain is a lower bound"
        if metrics.N_BONDS_CHANGED.test(assessment):
            yield "the oracle relaxes it to another molecule"

    def highlights(self, assessment: Assessment) -> Iterator[tuple[Highlight, str]]:
        strain = assessment.outcome.strain
        terms = strain.terms[:_MOST_HIGHLIGHTS] if strain else ()
        for term in terms:
            if term.energy >= max(STRAINED, terms[0].energy / 10):
                chain = term.atoms[1:3] if term.kind == "torsion" else term.atoms
                yield Highlight(chain, term.energy / terms[0].energy), described(term)

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        assert outcome.strain is not None
        entry["terminal"]["strain"] = encode(replace(outcome.strain, terms=()))
        del entry["terminal"]["strain"]["terms"]

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        if run.oracle is None:
            raise ValueError("`strain` has no oracle")
        lacking = {"bonds_changed": False, "saddle_checked": False} if version < 4 else {}
        body = required(entry["terminal"], "strain", Body)
        return replace(outcome, strain=decode_whole(Strain, body, terms=(), **lacking))


STRAIN = StrainTask()
