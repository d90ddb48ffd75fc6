"""The task `accuracy`. What needs workers or RDKit is imported when it is used."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from optbench.conformer import ConformerSet, SetInfo
from optbench.datasets.file_record import ReadingState
from optbench.datasets.options import SetRequest
from optbench.files import digest
from optbench.notices import Notice, notice, restored
from optbench.records import Outcome, Run
from optbench.runs.plan import RunContext, Work
from optbench.store.schema import Body, required
from optbench.tasks.accuracy import labels, metrics
from optbench.tasks.accuracy.metrics import LabelErrors, Prediction
from optbench.tasks.assessment import Assessment
from optbench.tasks.energies.task import SinglePointTask
from optbench.tasks.sample import AssessedRun
from optbench.units import KCAL_PER_MOL


class AccuracyTask(SinglePointTask):
    """Computes each conformer as it stands, and compares with the set's energy and forces."""

    name = "accuracy"
    declared = metrics.DECLARED
    result_type = Prediction
    scores_total_energies = True

    def read_set(self, request: SetRequest) -> ConformerSet:
        from optbench.datasets import load, sources, stream

        reading = ReadingState(request.options)
        source = sources.find_source(request.text, reading)
        level, _ = stream.provenance(source, reading, first := stream.first_record(source, reading))
        load.check_length(source, first.header, request.limit)
        records = list(stream.Stream(source, reading, level, embed=False).read(request.limit))
        if not (conformers := tuple(filter(labels.is_labelled, records))):
            raise labels.no_labels_error(source.name)
        load.warn_of_assumed_level(source, reading, level, first)
        if lacking := len(records) - len(conformers):
            reading.notice("unlabelled", lacking=lacking, n=len(records))
        sha256 = digest([load.set_hash(source, None, request.options), self.name])
        return load.as_set(SetInfo(source.name, sha256, level.name), conformers, reading)

    def takes_level(self, request: SetRequest) -> bool:
        from optbench.datasets import sources, stream

        reading = ReadingState(replace(request.options, level=None))
        first = stream.first_record(source := sources.find_source(request.text, reading), reading)
        return not (stream.stated_level(source, first.header) or stream.has_nabla2dft_layout(first))

    def needs_forces(self, data: ConformerSet) -> bool:
        return any(conformer.forces is not None for conformer in data.conformers)

    def begin(self, context: RunContext) -> Work | None:
        from optbench.tasks.accuracy.stages import Predicting

        if context.calculator.spec is None:
            return None
        return Predicting(context, context.run.results_of(self))

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        for each in assessments:
            conformer, point = each.outcome.conformer, each.outcome.result(self.name)
            each.reason = point.failure if point else each.outcome.fault
            if point is None:
                continue
            each.add(errors := LabelErrors(point, covered=point.failure is None))
            each.status = "scored" if errors.covered else "raised" if point.raised else "failed"
            if errors.covered and point.zero and conformer.energy is not None:
                error = labels.energy_error(conformer, point.energy, point.zero, run.data.level)
                errors.energy_kcal = error and error / KCAL_PER_MOL
                errors.unreferenced = error is None
            if point.force_error_sum is not None:
                errors.forces_kcal = point.force_error_sum / (
                    3 * len(conformer.start) * KCAL_PER_MOL
                )
            each.badness = errors.forces_kcal or abs(errors.energy_kcal or 0.0)

    def notices(self, summary: AssessedRun) -> Iterator[Notice]:
        done = [each for each in summary.in_set_order if each.parts]
        parts = [each.part(LabelErrors) for each in done if each.outcome.conformer.energy]
        for text in dict.fromkeys(filter(None, (part.point.left_out for part in parts))):
            yield from restored([text], ["energies-left-out"])
        if n := sum(part.unreferenced for part in parts):
            yield notice("no-formation-reference", n=n).of(summary.label)
        yield from summary.notice_of("conformers-not-covered", metrics.N_FAILED)
        yield from summary.notice_of("frames-raised", metrics.N_RAISED)
        errors = [(e.outcome.conformer, e.part(LabelErrors).point.force_error_sum) for e in done]
        worse = sum(labels.is_worse_than_no_forces(*pair) for pair in errors)
        n = summary.count(metrics.N_FORCES)
        yield from labels.far_off(summary.label, summary.value(metrics.ENERGY_MAE), worse, n)

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        from optbench.store.atom_lines import to_lines

        conformer = outcome.conformer
        entry["start"]["forces"] = to_lines(conformer.start.numbers, conformer.forces, exact=True)
        super().to_baseline(outcome, entry)

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        from optbench.store.atom_lines import positions_from

        lines = required(entry["start"], "forces", list[str] | None)
        forces = positions_from(lines, outcome.conformer.start.numbers)
        outcome = super().from_baseline(entry, outcome, run, version)
        point = outcome.result(self.name)
        if (point.force_error_sum is None) != (forces is None or point.energy is None):
            raise ValueError("`force_error_sum` does not go with the start's `forces`")
        return replace(outcome, conformer=replace(outcome.conformer, forces=forces))


ACCURACY = AccuracyTask()
