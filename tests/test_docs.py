"""The guide's commands give its output, generated pages are current, and links lead somewhere."""

import re
import runpy
import shlex
import shutil

import click
import pytest

from optbench import __version__
from optbench.cli import main
from optbench.tasks.registry import all_counts, all_figures, all_metrics
from tests.support import ROOT, optbench

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
FIGURE = re.compile(r"[-+]?\d+\.\d+")
# The pages of one tuple build on each other's runs, or share their DFT.
GUIDE = [
    ("score", "models", "ci", "compare", "cluster"),
    ("scorecard",),
    ("diagnose",),
    ("optimizer",),
    ("molecules",),
    ("finetune",),
]


def words_and_figures(line):
    return FIGURE.sub("#", line).split(), list(map(float, FIGURE.findall(line)))


def shown_commands(page):
    """Yield each command of a page's console blocks, with the lines that follow it."""
    for block in re.findall(r"```console\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, _, shown = entry.partition("\n")
            yield shlex.split(command), shown


@pytest.mark.parametrize("names", GUIDE, ids=lambda names: names[0])
def test_the_guide_runs_as_shown(names, shared, tmp_path):
    for name, model in (("model", "GOLF-10k"), ("new", "schnet-100k")):
        weights = shared / "checkpoints/golf" / model / "NNP_checkpoint_actor"
        shutil.copy(weights, tmp_path / f"{name}.ckpt")
    for name in names:
        for (program, *arguments), shown in shown_commands(DOCS / "guide" / f"{name}.md"):
            if program == "cat":
                (tmp_path / arguments[0]).write_text(shown)
                continue
            done = optbench(*arguments, cwd=tmp_path, expect=int("FAILED" in shown))
            printed = list(map(words_and_figures, (done.stdout + done.stderr).splitlines()))
            for line in set(shown.splitlines()) - {"..."}:
                words, figures = words_and_figures(line)
                # Another processor may round the last digit the other way.
                assert (words, pytest.approx(figures, abs=0.11)) in printed, line


def test_each_page_of_the_guide_opens_with_a_command_that_is_run():
    pages = {page.stem: page for page in (DOCS / "guide").glob("*.md") if page.stem != "index"}
    del pages["training"]  # which is Python, and is run in tests/runs/test_live.py
    assert pages.keys() == {name for names in GUIDE for name in names}
    del pages["models"]  # which opens with a choice
    assert all(p.read_text("utf-8").splitlines()[2] == "```console" for p in pages.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_other_commands_have_only_options_that_exist(page):
    blocks = re.findall(r"```(?:sh)?\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    for line in re.findall(r"^optbench (.*)", "\n".join(blocks).replace("\\\n", ""), re.MULTILINE):
        words, command = shlex.split(line, comments=True), main
        while isinstance(command, click.Group):
            command = command.get_command(click.Context(command), words.pop(0))
        known = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", page.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{name}#{anchor}"


def test_the_pages_that_the_code_names_exist():
    sources = (file.read_text("utf-8") for file in (ROOT / "optbench").rglob("*.py"))
    named = {name for text in sources for name in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.quick
def test_the_generated_pages_are_current_and_every_metric_is_defined_on_another():
    generated = runpy.run_path(str(DOCS / "generate.py"))["pages"]()
    stale = [path.name for path, text in generated.items() if path.read_text("utf-8") != text]
    assert not stale, "run `make docs`"
    text = " ".join(page.read_text("utf-8") for page in PAGES if page not in generated)
    names = [*all_metrics(), *all_counts(), *(figure.name for figure in all_figures())]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
