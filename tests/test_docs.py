"""The tutorial's commands give its output, and the docs' links lead somewhere."""

import re
import shlex
import shutil

import pytest

from optbench.tasks.registry import all_counts, all_figures, all_metrics
from tests.support import ROOT, optbench

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIGURE = re.compile(r"[-+]?\d+\.\d+")


def words_and_figures(line):
    return FIGURE.sub("#", line).split(), list(map(float, FIGURE.findall(line)))


def test_the_tutorial_runs_as_shown(shared, tmp_path):
    for name, model in (("model", "GOLF-10k"), ("new", "schnet-100k")):
        weights = shared / "checkpoints/golf" / model / "NNP_checkpoint_actor"
        shutil.copy(weights, tmp_path / f"{name}.ckpt")
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    blocks = re.findall(r"```console\n\$ optbench (.*?)\n(.*?)```", page, re.DOTALL)
    assert len(blocks) == 5
    for command, shown in blocks:
        done = optbench(*shlex.split(command), cwd=tmp_path, expect=int("FAILED" in shown))
        printed = list(map(words_and_figures, (done.stdout + done.stderr).splitlines()))
        for line in set(shown.splitlines()) - {"..."}:
            words, figures = words_and_figures(line)
            # Another processor may round the last digit the other way.
            assert (words, pytest.approx(figures, abs=0.11)) in printed, line
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", page.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{name}#{anchor}"


@pytest.mark.quick
def test_every_metric_count_and_figure_is_documented():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    names = [*all_metrics(), *all_counts(), *(figure.name for figure in all_figures())]
    assert [name for name in names if f"`{name}`" not in text] == []
