"""Write the pages that follow from the code and the shipped results. `make docs` runs this."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cards import bundled_cards
from optbench.cli import main
from optbench.notices import kinds
from optbench.report.markdown import table_to_markdown
from optbench.scorecard.results import Measured, shipped_results
from optbench.scorecard.suite import BUNDLED
from optbench.scorecard.tables import ranking_table, unranked_table
from optbench.tasks.registry import all_counts, all_metrics, all_tasks

REFERENCE = Path(__file__).with_name("reference")
NOTICE = "<!-- docs/generate.py writes this page. Edit the code, and run `make docs`. -->"
STATISTICS = {
    "share": "share",
    "mean": "mean",
    "median": "median",
    "rms": "RMS",
    "std": "deviation",
}
SEVERITIES = [
    ["error", "The figures are wrong, and the run cannot be a baseline.", "as a warning"],
    ["warning", "It changes what the figures mean. Every format shows it.", "always"],
    ["note", "It qualifies the figures.", "always"],
    ["detail", "It explains them.", "with `--verbose`"],
]
SUBJECTS = {
    "set": "On reading a set",
    "run": "On one run",
    "group": "On runs that are ranked together",
    "baseline": "On a baseline and its check",
    "command": "While a command works",
    "legend": "Under a leaderboard",
    "conformer": "On one conformer, in the HTML page",
}
PYTHON_INTRODUCTION = """\
```python
import optbench

(run,) = optbench.run("mmff", data="demo", out="runs")
print(optbench.run_metrics(run)["pct_T"])

optbench.baseline("runs", output="baseline.json")
assert optbench.check("baseline.json", max={"pct_div": 1})
```

A run names its `task`, and has `outcomes`, each with a `conformer`, a `relaxation`, a `score` and a
`strain`. `outcome.result("frequencies").wavenumbers` has the [frequencies](frequencies.md). From
`calculator`, a network's energy is what the network predicts, which is a formation energy for the
∇²DFT checkpoints. A DFT engine's is the total.

Bad input raises `InputError`, and a fault of the machine that stops all work `MachineError`. Where
the command would exit with 3 after printing, the function returns: test `run.complete`,
`n_unscored` or `unfinished`. Progress and notes go to standard error.

The names on this page keep working in later releases, with the records in `optbench.records` and
`optbench.conformer` (in eV and Å). Other modules may move."""
LEADERBOARD_LIMITS = """\
- **The sets are small.** `quick` has 20 molecules for relaxation and forces, 11 for conformers and
  18 for torsions. They are small drugs and their fragments in the gas phase, with no metal or
  radical, and may be in a model's training set.
- **One level of DFT favours the models that were trained near it.** That level is
  ωB97M-V/def2-TZVPD. Only the two coupled-cluster measures of `full` are free of this.
- **Calling all energies equal would beat some rows.** {flat}
- **A relaxation counts as it stands**, on a saddle point or unconverged. `pm7` and `pm6-d3h4` have
  few true minima because MOPAC's forces are too rough for the default `fmax`.
- **A mean rank hides the size of a difference**, and changes with the rows that are present.
- **Well-known methods are missing.** These cards have no result: {missing}. Nor have AceFF, Egret,
  g-xTB and AIMNet2's newer models. `CONTRIBUTING.md` says how to add one."""


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def code(language: str, text: str) -> str:
    return f"```{language}\n{text}\n```"


def commands(group: click.Group = main, prefix: str = "") -> Iterator[tuple[str, click.Command]]:
    """Yield each command that does something, by the words that call it."""
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from commands(command, f"{prefix}{name} ")
        elif command:
            yield prefix + name, command


def commands_page() -> Iterator[str]:
    """Yield the blocks of the page. An option that several commands share is described once."""
    yield "# Commands"
    yield inspect.cleandoc(main.help or "").partition("\n\n")[2]
    yield (
        "Results go to standard output and progress to standard error. If an option that takes one "
        "value is given twice, the last is used, with a warning."
    )
    first_with: dict[tuple[str, str], str] = {}
    for name, command in commands():
        context = click.Context(command)
        yield f"## {name}"
        yield inspect.cleandoc(command.help or "")
        usage = " ".join(["optbench", name, *command.collect_usage_pieces(context)])
        examples = [f"optbench {example}" for example in getattr(command, "examples", ())]
        yield code("text", usage)
        rows, shared = [], {}
        for parameter in command.params:
            if isinstance(parameter, click.Option) and (
                record := parameter.get_help_record(context)
            ):
                if (first := first_with.setdefault(record, name)) == name:
                    rows.append([f"`{record[0].replace('|', ', ')}`", _help(record[1])])
                else:
                    shared.setdefault(first, []).append(f"`{parameter.opts[0]}`")
        if rows:
            yield table(["option", "meaning"], rows)
        for first, flags in shared.items():
            yield f"As for [{first}](#{first.replace(' ', '-')}): {', '.join(flags)}."
        yield code("sh", "\n".join(examples))


def _help(text: str) -> str:
    return re.sub(r"  \[(.*)\]$", r" (\1)", text).replace("|", "or")


def python_page() -> Iterator[str]:
    """Yield the blocks of the page. A keyword that is also a flag is left to the commands' page."""
    yield "# Python"
    yield (
        "Each command is a function of `optbench`. A keyword means what [its flag](commands.md) "
        "does, and only the others are described here. `help(optbench.run)` explains them all."
    )
    yield PYTHON_INTRODUCTION
    flags = {
        name.replace(" ", "_"): {p.name for p in command.params if isinstance(p, click.Option)}
        for name, command in commands()
    }
    public = {name: getattr(optbench, name) for name in dir(optbench) if name[0] != "_"}
    for title, is_kind in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        yield f"## {title}"
        for name, item in public.items():
            if is_kind(item):
                yield f"### {name}"
                yield from _described(name, item, flags.get(name, set()))


def _described(name: str, item: Any, flags: set[str | None]) -> Iterator[str]:
    text, _, arguments = (inspect.getdoc(item) or "").partition("\n\nArgs:\n")
    if not (inspect.isclass(item) and issubclass(item, (Exception, optbench.Engine))):
        signature = inspect.signature(item)
        bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        shown = signature.replace(parameters=bare, return_annotation=signature.empty)
        yield code("python", _wrapped(f"optbench.{name}{shown}"))
    text = re.sub(r"docs/reference/([\w-]+\.md)", r"[\1](\1)", text)
    for block in text.split("\n\n"):
        yield code("pycon", block) if block.startswith(">>>") else block
    entries = re.findall(r"^    (\w[\w, ]*): (.*(?:\n        .*)*)", arguments, re.MULTILINE)
    own = [(f"`{key}`", " ".join(told.split())) for key, told in entries]
    if own := [row for row in own if not set(row[0].strip("`").split(", ")) <= flags]:
        yield table(["argument", "meaning"], own)


def _wrapped(call: str) -> str:
    lines = [""]
    for part in call.split(", "):
        lines += ["    "] if len(lines[-1] + part) > 96 else []
        lines[-1] += f"{part}, "
    return "\n".join(line.rstrip() for line in lines).removesuffix(",")


def notices_page() -> Iterator[str]:
    yield "# Notices"
    yield (
        "All that optbench tells you besides its figures is a notice. The report's JSON lists them "
        "under `notices`, each with its `code`, `severity` and `text`. A code stays the same in "
        "later releases, and its text may change."
    )
    yield table(["severity", "meaning", "in the terminal"], SEVERITIES)
    for about, title in SUBJECTS.items():
        rows = [
            [f"`{kind.code}`", kind.severity, _variants(kind.text), _variants(kind.remedy)]
            for kind in kinds().values()
            if kind.about == about
        ]
        yield f"## {title}"
        if about in ("legend", "conformer"):
            yield f"These only explain what stands beside them: {', '.join(r[0] for r in rows)}."
        else:
            yield table(["code", "severity", "meaning", "remedy"], rows)


def _variants(wordings: Mapping[str, str]) -> str:
    """Return a notice's wordings, with the name of each value in italics."""

    def named(field: re.Match[str]) -> str:
        noun = f" {field[3]}s" if field[3] else ""
        return f"*N*{noun}" if field[2] else f"*{field[1].replace('_', ' ')}*"

    texts = (
        re.sub(r"{(\w+)(?:!r)?(?::(#)(\w*)|:[^}]*)?}", named, text) for text in wordings.values()
    )
    return " Or: ".join(dict.fromkeys(texts)).replace("|", "\\|")


def metrics_page() -> Iterator[str]:
    yield "# List of metrics"
    yield (
        "These are the keys of a run in JSON and CSV, and the names that the gate's `--tolerance`, "
        "`--min` and `--max` take. The link leads to the definition. The last column is how much "
        "worse [the gate](gate.md#rules) lets a metric get by default."
    )
    rows = [
        [
            f"`{name}`",
            _tasks_with(metric, "metrics"),
            STATISTICS[metric.statistic],
            "" if metric.column.unit in STATISTICS else metric.column.unit,
            "higher" if metric.higher_is_better else "lower",
            "" if metric.tolerance is None else f"{metric.tolerance:g}",
        ]
        for name, metric in all_metrics().items()
    ]
    yield table(["metric", "tasks", "statistic", "unit", "better", "tolerance"], rows)
    yield "## Counts"
    yield "Each is a number of conformers. Where the gate has a rule, no conformer may newly count."
    rows = [
        [f"`{name}`", _tasks_with(count, "counts"), "yes" if count.rule else ""]
        for name, count in all_counts().items()
    ]
    yield table(["count", "tasks", "gated"], rows)


def _tasks_with(declared: Any, kind: str) -> str:
    pages = {"relaxation": "metrics", "torsions": "energies"}
    names = [task.name for task in all_tasks() if declared in getattr(task.declared, kind)]
    return ", ".join(f"[{name}]({pages.get(name, name)}.md)" for name in names)


def leaderboard_page() -> Iterator[str]:
    yield "# Leaderboard"
    yield (
        "These are the results that optbench ships. `optbench scorecard --calc MODEL` ranks your "
        "model among them, and [the reference](reference/scorecard.md) defines the measures and "
        "the ranks. With `--verbose` the command adds each figure's interval."
    )
    have = [result.calculator.name for result in shipped_results()]
    earlier: list[tuple[str, str]] = []  # the measures' columns that a table above has
    for name in BUNDLED:
        card = optbench.scorecard(suite=name)
        board = ranking_table(card, with_intervals=False, with_measures=False)
        kept = [place for place, heading in enumerate(board.header) if heading not in earlier]
        header, *rows = ([row[place] for place in kept] for row in (board.header, *board.rows))
        notes = ["The mean rank is over these measures and those above."] if earlier else []
        board = replace(board, header=header, rows=rows, notes=notes or board.notes, notices=[])
        yield table_to_markdown(replace(board, title=f"The suite {name}"), level=2)
        earlier += header[-len(card.suite.measures) :]
    card = optbench.scorecard()
    unranked = replace(unranked_table(card, card.rows), title="Not ranked, on the suite quick")
    yield table_to_markdown(unranked, level=2)
    yield "## What it cannot show"
    cards = {card.path.stem: card for card in bundled_cards("calculators").values()}
    with_rows = {bundled_cards("calculators")[name].path.stem for name in have}
    missing = [f"`{name}`" for name in sorted(cards.keys() - with_rows - {"psi4", "pyscf"})]
    flat = [
        f"In {measure.name}: {', '.join(names)}."
        for measure in card.suite.measures
        if (names := [r.calculator for r in card.rows if _is_worse_than_flat(r.measured[measure])])
    ]
    yield LEADERBOARD_LIMITS.format(missing=", ".join(missing), flat=" ".join(flat))


def _is_worse_than_flat(measured: Measured) -> bool:
    return "worse-than-flat" in measured.warnings.values()


def pages() -> dict[Path, str]:
    """Return the text of each page, by its path."""
    blocks = {
        REFERENCE / "commands.md": commands_page(),
        REFERENCE / "python.md": python_page(),
        REFERENCE / "metric-list.md": metrics_page(),
        REFERENCE / "notices.md": notices_page(),
        REFERENCE.with_name("leaderboard.md"): leaderboard_page(),
    }
    return {
        path: "\n\n".join([next(own), NOTICE, *filter(None, own)]) + "\n"
        for path, own in blocks.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
