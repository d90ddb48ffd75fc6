import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from optbench.notices import notice, restored
from optbench.report.captions import captioned_tables
from optbench.report.grouping import summarize
from optbench.report.latex import to_latex
from tests.made_up import run
from tests.support import lacking

pytestmark = pytest.mark.quick


def test_each_caption_names_the_level_and_keeps_warnings_without_their_flags():
    told = notice("unit-assumed", case="energy")
    stored = restored([str(told)])  # as a release without codes stored it
    report = summarize([replace(run([0.5, "no parameters", 3]), set_warnings=stored)])
    captions = [caption for _, caption in captioned_tables(report)]
    assert len(captions) > 1
    for caption in captions:
        assert "(3 conformers) at the ωB97X-D/def2-SVP level" in caption
        assert told.statement in caption
        assert all(each.statement in caption for each in report.warnings if each.values)
        assert "--" not in caption and "`" not in caption
    assert "--energy-unit" in to_latex(report).splitlines()[1]


def test_long_and_wide_tables_have_their_own_labels_and_fit_the_text(tmp_path):
    if not shutil.which("pdflatex"):
        lacking("pdflatex is not installed")
    runs = [run([0.5, 2] * 25, name) for name in ("a_name_without_spaces" * 3, "a long name " * 6)]
    text = to_latex(summarize(runs, by="molecule"))
    labels = re.findall(r"\\label\{(.*)\}", text)
    assert len(set(labels)) == text.count(r"\begin{table}") > 4
    assert "pct$_T$" in text and r"pct\_" not in text
    start = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{text}\\end{{document}}\n")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and not re.search("Overfull|too large", done.stdout), done.stdout
