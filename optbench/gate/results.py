"""The gate's answer, for the terminal, a Markdown summary and JUnit XML."""

from __future__ import annotations

from xml.etree import ElementTree

from optbench.escaping import markdown, plain
from optbench.gate.best import COSTS, best_of
from optbench.gate.flags import FLAGS
from optbench.gate.rerun import unmoved
from optbench.gate.rules import FORCE_CHECK, Comparison, Finding
from optbench.metrics.scores import Verdict
from optbench.report.columns import COLUMNS, Cell, Sheet, number
from optbench.report.markdown import sheet_to_markdown
from optbench.report.summary import counted
from optbench.report.table import Terminal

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
        reasons = [_reason(comparison, finding) for finding in findings if finding.failed]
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
    last = "strain" if run.strain else "score" if run.oracle else "relaxation"
    return [outcome.conformer.id for outcome in run.outcomes if getattr(outcome, last) is None]


def _reason(comparison: Comparison, finding: Finding) -> str | None:
    """Return why a rule failed, where its figures do not show that."""
    allowed = f"--tolerance {finding.metric}=inf allows that."
    if finding.metric == FORCE_CHECK:
        return f"The calculator fails the test of its forces; {allowed}"
    if finding.metric in FLAGS:
        which = f"{counted(len(finding.blamed), 'conformer')}"
        return f"{FLAGS[finding.metric].sentence.format(which)}; {allowed}"
    return finding.reason


def print_result(comparison: Comparison) -> None:
    """Print the answer to standard output."""
    terminal = Terminal()
    for sheet in _sheets(comparison, _MOST_BLAMED["terminal"]):
        terminal.sheet(sheet)
    terminal.line(
        headline(comparison), "bold green" if comparison.status == "passed" else "bold red"
    )


def to_summary(comparison: Comparison) -> str:
    """Return the answer as Markdown."""
    sheets = [sheet for sheet in _sheets(comparison, _MOST_BLAMED["summary"]) if sheet.rows]
    blocks = [sheet_to_markdown(sheet) for sheet in sheets]
    return "\n\n".join([summary_heading(headline(comparison)), *blocks]) + "\n"


def summary_heading(answer: str) -> str:
    """Return the start of a summary, which is all of it if the check could not finish."""
    return f"## optbench check\n\n**{markdown(answer)}**"


def to_junit(comparison: Comparison) -> str:
    """Return a test case for each rule, and one for the run being complete."""
    problem = None
    if comparison.status == "incomplete":
        faults = [f"{o.conformer.id}: {o.fault}" for o in comparison.run.outcomes if o.fault]
        problem = " ".join([headline(comparison), *faults])
    suite = _suite(_title(comparison), problem)
    for finding in comparison.findings:
        case = _case(suite, f"{finding.metric} {finding.rule}")
        if finding.failed:
            was, now = (number(n, _places(finding.metric)) for n in (finding.before, finding.after))
            figures = f"{was} in the baseline, {now} now"
            message = f"{finding.metric} is not {finding.rule}: {figures}"
            message = plain(_reason(comparison, finding) or message)
            ElementTree.SubElement(case, "failure", message=message).text = "\n".join(
                plain("{}: {} -> {}".format(key, *_states(comparison, key)))
                for key in finding.blamed
            )
    lines = [*(f"Warning: {text}" for text in comparison.warnings), *_notes(comparison)]
    ElementTree.SubElement(suite, "system-out").text = "\n".join(map(plain, lines))
    return _xml(suite)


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


def _xml(suite: ElementTree.Element) -> str:
    tags = {"tests": "testcase", "failures": "*/failure", "errors": "*/error"}
    totals = {name: str(len(suite.findall(tag))) for name, tag in tags.items()}
    suite.attrib.update(totals)
    root = ElementTree.Element("testsuites", totals)
    root.append(suite)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _title(comparison: Comparison) -> str:
    now, was = comparison.run.calculator.name, comparison.baseline.calculator.name
    return f"{now} against the baseline of {was} on {comparison.run.data.name}"


def _sheets(comparison: Comparison, most: int) -> list[Sheet]:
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
    rows = [[Cell(key), *map(Cell, _states(comparison, key))] for key in blamed[:most]]
    more = [f"And {len(blamed) - most:,} more; --junit lists all."] if len(blamed) > most else []
    return [
        Sheet(_title(comparison), header, rules, 3, "", comparison.warnings, _notes(comparison)),
        Sheet(title, _header("conformer", "baseline", "now"), rows, 3, notes=more),
    ]


def _places(metric: str) -> int:
    return 0 if metric in (*FLAGS, FORCE_CHECK) else max(2, COLUMNS.get(metric, ("", "", 2))[2])


def _result(finding: Finding) -> str:
    if finding.failed or finding.accepted:
        return "FAILED" if finding.failed else "accepted"
    return "better" if finding.improved else "ok"


def _notes(comparison: Comparison) -> list[str]:
    baseline, run = comparison.baseline, comparison.run
    kept, total = sum(unmoved(baseline, run)), len(run.outcomes)
    moved = sum(bool(o.relaxation and o.relaxation.failure is None) for o in run.outcomes) - kept
    reuse = f"Reused the baseline's score for {kept:,} of {counted(total, 'conformer')}."
    paid = f"{moved:,} moved, for {run.oracle.engine} to score." if moved and run.oracle else ""
    notes = [f"{reuse} {paid or 'No DFT was needed.'}" if run.oracle else "No DFT was needed."]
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
        notes.append(f"Changed since the baseline: {'; '.join(changes)}.")
    earlier = best_of(baseline).marks
    if behind := _names([f for f in comparison.findings if f.metric in earlier and f.change]):
        notes.append(
            f"Losses add up against the best figures accepted so far, which for {behind} are "
            "from before the baseline's own run. To count from this run instead, give "
            "--new-baseline FILE --accept."
        )
    if raised := sum(new.raised for _, new in comparison.verdicts.values()):
        notes.append(
            f"Outside code raised an error on {counted(raised, 'conformer')}, counted as diverged."
        )
    if baseline.skipped:
        notes.append(
            f"The baseline lacks {counted(len(baseline.skipped), 'record')} of the set, which "
            "--skip-invalid left out."
        )
    return notes


def _states(comparison: Comparison, key: str) -> list[str]:
    """Describe a conformer before and after, with its cost if that is what failed."""
    costly = any(finding.failed and finding.metric in COSTS for finding in comparison.findings)
    was, now = (_state(verdict, costly) + _flags(verdict) for verdict in comparison.verdicts[key])
    earlier = best_of(comparison.baseline).marks
    for name in dict.fromkeys(f.metric for f in comparison.findings if key in f.blamed):
        if name not in FLAGS and key in earlier.get(name, {}):
            was += f"; best {name} {number(earlier[name][key].term, 2)}"
    return [was, now]


def _flags(verdict: Verdict) -> str:
    return "".join(f", {f.label}" for f in FLAGS.values() if f.label and f.test(verdict))


def _state(verdict: Verdict, with_cost: bool) -> str:
    if verdict.diverged is not False and not verdict.drift.covered:
        return verdict.failure
    relaxation = verdict.outcome.relaxation
    assert relaxation is not None
    drop = verdict.energy_drop_kcal if verdict.residual_kcal is None else None
    figures = [
        ("drop {} kcal/mol", drop, 2, ""),
        ("{} kcal/mol", verdict.residual_kcal, 2, "+"),
        ("strain {}", verdict.strain_kcal, 2, ""),
        ("{} Å", verdict.rmsd, 2, ""),
        ("TFD {}", verdict.drift.tfd, 3, ""),
        ("ΔΔE {}", verdict.drift.dde_kcal, 2, "+"),
    ]
    parts = [
        text.format(number(n, places, sign)) for text, n, places, sign in figures if n is not None
    ]
    if with_cost:
        parts += [counted(relaxation.steps, "step"), counted(relaxation.force_calls, "call")]
    return ", ".join(parts)


def _names(findings: list[Finding]) -> str:
    return ", ".join(dict.fromkeys(finding.metric for finding in findings))


def _header(*names: str) -> list[tuple[str, str]]:
    return [(name, "") for name in names]
