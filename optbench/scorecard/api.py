"""`scorecard`: running a suite, and ranking its results among the others."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from optbench import downloads
from optbench.arguments import checks_types
from optbench.datasets import added_levels, sources
from optbench.datasets.file_record import ReadingState
from optbench.datasets.options import ReadOptions
from optbench.engines.base import EngineSpec
from optbench.engines.live import Model
from optbench.engines.options import Options
from optbench.engines.specs import level_on_own_card
from optbench.errors import InputError
from optbench.escaping import plain
from optbench.files import Name, digest, several
from optbench.levels import DFT_ENGINES
from optbench.notices import notice
from optbench.progress import say, withholding
from optbench.records import Run, Runs
from optbench.report.formats import SCORECARD_FORMATS, format_of, write_text
from optbench.scorecard import formats, results
from optbench.scorecard.results import Result
from optbench.scorecard.standings import Scorecard, Source, ranked
from optbench.scorecard.suite import Measure, Suite, find_suite
from optbench.store.catalog import changed_part
from optbench.store.sqlite import Store
from optbench.tasks.api import calculators_of, run
from optbench.wording import first_few


@checks_types
def scorecard(
    calc: Model | Sequence[Model] = (),
    *,
    name: str | Sequence[str] | None = None,
    calc_options: Mapping[str, Any] | None = None,
    suite: Name = "quick",
    with_: Name | Sequence[Name] = (),
    out: Name = "scorecard",
    format: str | None = None,
    output: Name | None = None,
    verbose: bool = False,
    device: str = "auto",
    workers: int | None = None,
    batch_atoms: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    no_cache: bool = False,
) -> Scorecard:
    """Run a suite, and rank the calculators among the results that optbench ships. It resumes.

    The result prints as the table. It has `complete`, `notices`, the `runs` that it made, and
    `rows`, each with `calculator`, `shipped`, `measures`, `ranks` and `mean_rank`.

    >>> best = optbench.scorecard().rows[0].calculator

    Args:
        calc, name, calc_options: As for `run`. With no calculator, nothing is run.
        suite: "quick", "full", or a TOML file that defines a suite.
        with_: Results that were measured elsewhere, each a result's file or a scorecard's JSON.
        out: The folder for the runs, and for each calculator's result.
        format: "table", "json", "md", "latex" or "html". By default, as `output` suggests.
        output: Also write the scorecard to this file.
        verbose: Add intervals, definitions and every row's cost.
        device, workers, batch_atoms, scheduler, timeout, no_cache: As for `run`.
    """
    format = format or format_of(Path(output) if output else None)
    if format not in SCORECARD_FORMATS:
        raise InputError(
            f"A scorecard has no format {format!r}. Choose from: {', '.join(SCORECARD_FORMATS)}."
        )
    chosen, folder = find_suite(str(suite)), Path(out)
    given = _given_results(several(with_, "with_"), chosen)
    shipped = list(results.shipped_results())
    others: list[tuple[Result, Source]] = [(each, "given") for each in given]
    others += [(each, "shipped") for each in shipped if not each.lacks(chosen)]
    has_calculator = not (isinstance(calc, list | tuple) and not calc)
    if not has_calculator and (name or calc_options or not others):
        raise InputError(
            f"Give --calc, the calculator to measure on the suite {chosen.name}. To show a "
            "finished scorecard again, repeat its command."
        )
    specs = _specs(calc, name, calc_options, chosen) if has_calculator else []
    files = _result_files(specs, folder / _file_name(chosen.name))
    _refuse_to_overwrite([*files, output], [suite, *several(with_)])
    where: dict[str, Any] = {"device": device, "workers": workers, "batch_atoms": batch_atoms}
    where |= {"scheduler": scheduler, "timeout": timeout, "no_cache": no_cache, "out": folder}
    # The docs say what qualifies the bundled sets, and none of it concerns these suites' metrics.
    with withholding("set" if chosen.is_bundled and not verbose else None):
        runs = _run_suite(chosen, specs, where)
        papers = [_paper_run(chosen, spec, where) for spec in specs]
    own, made, unfinished = [], Runs(), []
    for spec, by_measure, paper, file in zip(specs, runs, papers, files, strict=True):
        every = list({r.id: r for r in (*filter(None, [paper]), *by_measure.values())}.values())
        made += every
        _check_unchanged(spec, every, folder)
        if names := list(dict.fromkeys(each.data.name for each in every if not each.complete)):
            unfinished.append(notice("row-unfinished", label=spec.name, names=names))
        else:
            own.append(results.result_of(chosen, by_measure, paper))
            results.write_result(own[-1], file)
            say(plain(f"The result of {spec.name} is in {file}."))
    card = ranked(chosen, [*((each, "own") for each in own), *others])
    card.runs, card.notices = made, card.notices + unfinished
    if chosen.is_bundled and (absent := [r.calculator.name for r in shipped if r.lacks(chosen)]):
        card.notices.append(notice("shipped-without-suite", names=absent))
    card.text = formats.render(card, format, verbose)
    if output:
        write_text(card.text, Path(output))
    return card


def _given_results(paths: Sequence[str], suite: Suite) -> list[Result]:
    """Return the results of --with, each once, having checked that they are of this suite."""
    found: list[Result] = []
    for path in paths:
        for result in results.read_results(Path(path)):
            if lacking := result.lacks(suite):
                raise InputError(
                    f"{path} cannot be ranked here. Its result for {plain(result.calculator.name)} "
                    f"lacks {first_few(lacking)}, or has another set, metric, setting or revision "
                    f"there. It was made with the suite {plain(result.suite)}: give that one as "
                    "--suite, or measure the calculator again."
                )
            found += [] if result in found else [result]
    return found


def _specs(calc: Any, name: Any, options: Options | None, suite: Suite) -> list[EngineSpec]:
    """Return each calculator once."""
    specs: list[EngineSpec] = []
    for spec in calculators_of(calc, name, options):
        assert isinstance(spec, EngineSpec)
        sets_levels = any("level" in measure.keywords for measure in suite.measures)
        if spec.engine in DFT_ENGINES and (sets_levels or not level_on_own_card(spec)):
            raise InputError(
                f"{spec.name} would take its level from each measure, and a row is one method. "
                "Give it a card that states its level, and a suite whose measures state none."
            )
        specs += [] if spec in specs else [spec]
    return specs


def _run_suite(
    suite: Suite, specs: Sequence[EngineSpec], where: Mapping[str, Any]
) -> list[dict[Measure, Run]]:
    """Return each calculator's run for each measure. Measures that can share a run do."""
    for card in suite.cards() if specs else ():  # so that a failed download stops no long work
        for part in downloads.parts_of(card):
            downloads.fetch(card, part)
    sharing: dict[str, list[Measure]] = {}
    for measure in suite.measures:
        sharing.setdefault(measure.run_key, []).append(measure)
    runs: list[dict[Measure, Run]] = [{} for _ in specs]
    for measures in sharing.values():
        first, added = measures[0], {k: v for each in measures for k, v in each.added.items()}
        for spec, own in zip(specs, runs, strict=True):
            say(plain(f"{spec.name}: {' and '.join(each.name for each in measures)}"))
            try:
                (done,) = run(spec, first.data, task=first.task, **first.keywords, **added, **where)
            except InputError as error:
                raise InputError(f"In the measure {first.name!r}: {error}") from error
            own |= dict.fromkeys(measures, done)
    return [{measure: own[measure] for measure in suite.measures} for own in runs]


def _paper_run(suite: Suite, spec: EngineSpec, where: Mapping[str, Any]) -> Run | None:
    """Return the run for the paper's figures, at the calculator's level if the set has that."""
    if suite.paper is None:
        return None
    path = sources.find_source(suite.paper.data, ReadingState(ReadOptions())).path
    level = spec.level if spec.level in added_levels.added_levels(path) else None
    say(plain(f"{spec.name}: the paper's figures"))
    return run(spec, suite.paper.data, task=suite.paper.task, level=level, **where)[0]


def _check_unchanged(spec: EngineSpec, runs: Sequence[Run], folder: Path) -> None:
    """Refuse runs between which a plug-in's files changed, since a row is one model."""
    with Store(folder) as store:
        if what := changed_part(store, [each.id for each in runs]):
            raise InputError(
                f"{spec.name} is not the same in all of its measures: {what} changed while this "
                "command ran. What was stored is safe. Keep it the same, and run again."
            )


def _result_files(specs: Sequence[EngineSpec], folder: Path) -> list[Path]:
    """Return a file for each calculator's result, which has its name."""
    names = [spec.name.lower() for spec in specs]
    files = []
    for place, spec in enumerate(specs):
        number = names[: place + 1].count(names[place])
        files.append(_file_name(spec.name) + f".{number}" * (number > 1) + results.SUFFIX)
    return [folder / name for name in files]


def _file_name(name: str) -> str:
    """Return a name as it is if a file can have it, or else its plain part and a hash."""
    safe = re.sub(r"[^\w+=-]+", "_", name)[:60]
    return safe if safe == name else f"{safe}.{digest(name)[:6]}"


def _refuse_to_overwrite(written: Sequence[Name | None], read: Sequence[Name]) -> None:
    inputs = {Path(path).resolve() for path in read if Path(path).is_file()}
    for path in (path for path in written if path and Path(path).resolve() in inputs):
        raise InputError(
            f"This command would overwrite {path}, which it reads. Give it a copy of that file, or "
            "write elsewhere."
        )
