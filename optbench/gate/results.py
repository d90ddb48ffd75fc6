"""The gate's answer, for the terminal, a Markdown summary and JUnit XML."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

from optbench.escaping import markdown, plain
from optbench.gate.best import best_of
from optbench.gate.rules import Comparison, Finding
from optbench.gate.scorecards import Comparisons
from optbench.notices import Notice, notice
from optbench.report.markdown import table_to_markdown
from optbench.report.terminal import Terminal
from optbench.tables import Cell, Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.registry import all_metrics, views_of
from optbench.wording import counted

Answer = Comparison | Comparisons
_MOST_BLAMED = {"terminal": 10, "summary": 100}


def headline(comparison: Comparison) -> str:
    """Return the answer in a sentence or two."""
    findings = comparison.findings
    if comparison.status == "incomplete":
        left = len(_unfinished(comparison))
        return (
            f"INCOMPLETE: a fault of the machine left {counted(left, 'conformer')} unscored. Run "
            "the check again."
        )
    if failed := _names([finding for finding in findings if finding.failed]):
        reasons = [finding.reason for finding in findings if finding.failed]
        return " ".join([f"FAILED: {failed}.", *filter(None, reasons)])
    count = len(comparison.warnings)
    return _passed(findings) + (f" Read its {counted(count, 'warning')}." if count else "")


def _passed(findings: list[Finding]) -> str:
    if accepted := _names([finding for finding in findings if finding.accepted]):
        return f"PASSED, as --accept takes the loss in {accepted}."
    if improved := _names([finding for finding in findings if finding.improved]):
        return (
            f"PASSED, and better in {improved}. Update the baseline to keep the gain: add "
            "--new-baseline FILE."
        )
    return "PASSED: no metric is worse than its rule allows."


def _unfinished(comparison: Comparison) -> list[str]:
    run = comparison.run
    return [outcome.conformer.id for outcome in run.outcomes if not run.is_finished(outcome)]


def print_result(answer: Answer) -> None:
    """Print the answer to standard output. Of a scorecard, a run that passed gets no table."""
    terminal = Terminal()
    for name, part in _parts(answer).items():
        if name and part:
            for each in part.warnings:
                terminal.line(each.line, "yellow")
        else:
            for table in _tables(part, _MOST_BLAMED["terminal"]):
                terminal.table(table)
        if name:
            terminal.line(f"{name}: {headline(part)}")
            terminal.line("")
    terminal.line(_whole_headline(answer), "bold green" if answer else "bold red")


def _parts(answer: Answer) -> Mapping[str, Comparison]:
    return answer.parts if isinstance(answer, Comparisons) else {"": answer}


def _whole_headline(answer: Answer) -> str:
    if isinstance(answer, Comparison):
        return headline(answer)
    names = ", ".join(name for name, part in answer.parts.items() if part.status == answer.status)
    return f"{answer.status.upper()}: {names}."


def to_summary(answer: Answer) -> str:
    """Return the answer as Markdown."""
    blocks = [summary_heading(_whole_headline(answer))]
    for name, part in _parts(answer).items():
        blocks += [f"**{markdown(f'{name}: {headline(part)}')}**"] if name else []
        blocks += [table_to_markdown(t) for t in _tables(part, _MOST_BLAMED["summary"]) if t.rows]
    return "\n\n".join(blocks) + "\n"


def summary_heading(answer: str) -> str:
    """Return the start of a summary, which is all of it if the check could not finish."""
    return f"## optbench check\n\n**{markdown(answer)}**"


def to_junit(answer: Answer) -> str:
    """Return a test suite for each run."""
    return _xml(*(_suite_of(name, part) for name, part in _parts(answer).items()))


def _suite_of(name: str, comparison: Comparison) -> ElementTree.Element:
    """Return a test case for each rule, and one for the run being complete."""
    problem = None
    if comparison.status == "incomplete":
        faults = [f"{o.conformer.id}: {o.fault}" for o in comparison.run.outcomes if o.fault]
        problem = " ".join([headline(comparison), *faults])
    suite = _suite(f"{name}: " * bool(name) + _title(comparison), problem)
    for finding in comparison.findings:
        case = _case(suite, f"{finding.metric} {finding.rule}")
        if finding.failed:
            was, now = (number(n, _places(finding.metric)) for n in (finding.before, finding.after))
            figures = f"{was} in the baseline, {now} now"
            message = f"{finding.metric} is not {finding.rule}: {figures}"
            message = plain(finding.reason or message)
            ElementTree.SubElement(case, "failure", message=message).text = "\n".join(
                plain("{}: {} -> {}".format(*row)) for row in _states(comparison, finding.blamed)
            )
    lines = (each.line for each in _notices(comparison))
    ElementTree.SubElement(suite, "system-out").text = "\n".join(map(plain, lines))
    return suite


def unfinished_junit(problem: str) -> str:
    """Return the XML of a check that could not finish."""
    return _xml(_suite("optbench check", problem))


def _suite(name: str, problem: str | None) -> ElementTree.Element:
    suite = ElementTree.Element("testsuite", name=plain(name))
    case = _case(suite, "the run is complete")
    if problem is not None:
        ElementTree.SubElement(case, "error", message=plain(problem))
    return suite


def _case(suite: ElementTree.Element, name: str) -> ElementTree.Element:
    return ElementTree.SubElement(suite, "testcase", classname=suite.attrib["name"], name=name)


def _xml(*suites: ElementTree.Element) -> str:
    root = ElementTree.Element("testsuites")
    root.extend(suites)
    for name, tag in {"tests": "testcase", "failures": "failure", "errors": "error"}.items():
        for each in (root, *suites):
            each.set(name, str(len(each.findall(f".//{tag}"))))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _title(comparison: Comparison) -> str:
    now, was = comparison.run.calculator.name, comparison.baseline.calculator.name
    return f"{now} against the baseline of {was} on {comparison.run.data.name}"


def _tables(comparison: Comparison, most: int) -> list[Table]:
    rules = [
        [
            Cell(finding.metric),
            Cell(finding.rule),
            Cell(_result(finding)),
            Cell(number(finding.before, places)),
            Cell(number(finding.after, places)),
            Cell(number(finding.change, places, "+")),
        ]
        for finding in comparison.findings
        for places in [_places(finding.metric)]
    ]
    header = _header("metric", "rule", "result", "baseline", "now", "change")
    blamed = list(dict.fromkeys(key for finding in comparison.findings for key in finding.blamed))
    title = "Conformers to blame"
    if comparison.status == "incomplete":
        title = "Unscored conformers"
        blamed = _unfinished(comparison)
    rows = [list(map(Cell, row)) for row in _states(comparison, blamed[:most])]
    more = [f"And {len(blamed) - most:,} more; --junit lists all."] if len(blamed) > most else []
    return [
        Table(_title(comparison), header, rules, 3, notices=_notices(comparison)),
        Table(title, _header("conformer", "baseline", "now"), rows, 3, notes=more),
    ]


def _places(metric: str) -> int:
    """Return the decimal places of a metric, or 0 for a count."""
    found = all_metrics().get(metric)
    return 0 if found is None else max(2, found.column.places)


def _result(finding: Finding) -> str:
    if finding.failed or finding.accepted:
        return "FAILED" if finding.failed else "accepted"
    return "better" if finding.improved else "ok"


def _notices(comparison: Comparison) -> list[Notice]:
    baseline, run = comparison.baseline, comparison.run
    before, after = comparison.before, comparison.after
    notes = [n for view in views_of(after.tasks) for n in view.check_notices(before, after)]
    was, now = (
        {
            **vars(side.protocol),
            "calculator": side.calculator.fingerprint[:8],
            "oracle": side.oracle and side.oracle.title,
            **side.versions,
        }
        for side in (baseline, run)
    )
    if changes := [f"{k} {was[k]} to {now[k]}" for k in was if now.get(k, was[k]) != was[k]]:
        notes.append(notice("changed-since-baseline", changes="; ".join(changes)))
    earlier = best_of(baseline).marks
    moved = [finding for finding in comparison.findings if finding.change or finding.failed]
    if behind := _names([finding for finding in moved if finding.metric in earlier]):
        notes.append(notice("losses-add-up", metrics=behind))
    if baseline.skipped:
        notes.append(notice("baseline-lacks-records", n=len(baseline.skipped)))
    return [*comparison.warnings, *notes]


def _states(comparison: Comparison, keys: Sequence[str]) -> list[tuple[str, str, str]]:
    """Describe some conformers before and after, with their cost if that is what failed."""
    metrics, earlier = all_metrics(), best_of(comparison.baseline).marks
    on_metrics = [finding for finding in comparison.findings if finding.metric in metrics]
    costly = any(finding.failed and metrics[finding.metric].is_cost for finding in on_metrics)
    sides = [
        ({each.outcome.conformer.id: each for each in side.assessments}, side.tasks)
        for side in (comparison.before, comparison.after)
    ]
    rows = []
    for key in keys:
        was, now = (_state(by_id[key], tasks, costly) for by_id, tasks in sides)
        for name in dict.fromkeys(
            finding.metric for finding in on_metrics if key in finding.blamed
        ):
            if key in earlier.get(name, {}):
                was += f"; best {name} {number(earlier[name][key].term, 2)}"
        rows.append((key, was, now))
    return rows


def _state(assessment: Assessment, tasks: Sequence[Task], with_cost: bool) -> str:
    if assessment.has_figures:
        parts = [p for view in views_of(tasks) for p in view.brief(assessment, with_cost=with_cost)]
    else:
        parts = [assessment.failure]
    counts = (count for task in tasks for count in task.declared.counts)
    labels = (c.rule.label for c in counts if c.rule and c.rule.label and c.test(assessment))
    return ", ".join([*parts, *labels])


def _names(findings: list[Finding]) -> str:
    return ", ".join(dict.fromkeys(finding.metric for finding in findings))


def _header(*names: str) -> list[tuple[str, str]]:
    return [(name, "") for name in names]
