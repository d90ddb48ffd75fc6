import csv
import io
import json
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from markdown_it import MarkdownIt

from optbench import escaping
from optbench.errors import InputError
from optbench.records import CalculatorInfo, OracleInfo, Protocol
from optbench.report.formats import FORMATS, render
from optbench.report.grouping import summarize
from optbench.report.terminal import Terminal, print_report
from optbench.tables import Cell, Table, cell
from tests.made_up import ORACLE, SET, outcome, run
from tests.support import lacking

AWKWARD = [
    "[bold]a[/red] <b>&amp;</b> </script>",
    r"\input{x} $a_b^c$ 100% #1 ~ ωé分子",
    "[C@@H](F)(Cl)/C=C\\*|`x` _y_ ![i](u) www.example.org",
    "=1+1",
    "- 1. item",
]


def shown(runs, format_name="table", **options):
    return render(summarize(runs, **options), format_name)


def words(text):
    return " ".join(text.split())


def awkward_runs():
    outcomes = [outcome(text, id=text, keys={"split": text}) for text in AWKWARD]
    data = replace(SET, name=AWKWARD[1])
    return [run([*outcomes, 0.5, 3e5], name, data=data) for name in AWKWARD]


def test_runs_are_ranked_by_success():
    text = shown(
        [run([3, 3], "worse"), run([None, None], "bare", oracle=None), run([0, 3], "best")]
    )
    assert text.index("best") < text.index("worse") < text.index("bare")


def test_the_table_fits_80_columns_and_cuts_no_figure():
    residuals = [-123.45, -99.99, -2e4, 4e5, "why " * 50]
    outcomes = [outcome(r, id=f"{n}" * 90, keys={"k": "v" * 90}) for n, r in enumerate(residuals)]
    runs = [run(outcomes, letter * 100, protocol=Protocol("FIRE")) for letter in "ab"]
    text = shown(runs, by="k", published=True)
    assert max(map(len, text.splitlines())) <= 80
    assert "…" not in text


def test_the_table_prints_in_an_ascii_locale():
    file = io.TextIOWrapper(io.BytesIO(), "ascii")
    print_report(summarize([run([0.5, 3], "分子")], published=True), file)
    assert b"[9.5, 90.5]" in file.buffer.getvalue()


def test_runs_that_differ_in_one_thing_are_told_apart():
    plain = run([0.5])
    runs = [
        plain,
        replace(plain, protocol=Protocol("FIRE")),
        replace(plain, protocol=Protocol(steps=5)),
        replace(plain, protocol=Protocol(fmax=0.05)),
        replace(plain, protocol=Protocol(options={"memory": 5})),
        replace(plain, calculator=CalculatorInfo("model", "m", "neural", "e" * 16, "d" * 64)),
        replace(plain, oracle=OracleInfo("psi4", ORACLE.level, ORACLE.error)),
    ]
    assert [entry.label for entry in summarize(runs).runs] == [
        "model, ffffffff, scored by pyscf",
        "model, FIRE",
        "model, 5 steps",
        "model, fmax 0.05 eV/Å",
        "model, memory=5",
        "model, dddddddd",
        "model, ffffffff, scored by psi4",
    ]
    assert len({entry.label for entry in summarize([plain, plain]).runs}) == 2


@pytest.mark.parametrize(
    "other",
    [
        run([0.5, 2], data=replace(SET, sha256="cd" * 32)),
        run([0.5, 2], data=replace(SET, level="gfn2-xtb")),
        run([0.5, outcome(2, id="another")]),
    ],
    ids=["set", "level", "subset"],
)
def test_runs_on_other_conformers_are_ranked_apart_with_a_warning(other):
    runs = [run([0.5, 2]), other]
    assert len({group.title for group in summarize(runs).groups}) == 2
    assert json.loads(shown(runs, "json"))["comparisons"] == []
    for format_name in ("table", "json", "md", "latex"):
        assert "different sets, levels or subsets" in words(shown(runs, format_name))


@pytest.mark.parametrize(
    ("subject", "expected"),
    [
        (run([0.5, None]), "incomplete"),
        (run([0.5, None], missing_shards=("2/2",)), "incomplete"),
        (run([0.5, None], precision=3), "sampled"),
        (run([None], oracle=None), "unscored"),
        (run([0.95, 1.05, 2]), "near-threshold"),
        (run([outcome(2, bonds_changed=True)]), "bonds-changed"),
        (run([outcome(2, rmsd_cut_short=True)]), "rmsd-upper-bound"),
        (run([outcome(0, gap=0)]), "started-at-minimum"),
    ],
)
def test_what_qualifies_the_figures_is_said_and_a_detail_waits_for_verbose(subject, expected):
    document = json.loads(shown([subject], "json"))
    found = {each["code"]: each for each in document["notices"]}
    assert ("incomplete" in found) == (not subject.complete)
    text, severity = found[expected]["text"], found[expected]["severity"]
    assert text in document["warnings" if severity == "warning" else "notes"]
    assert text in words(shown([subject], verbose=True))
    assert escaping.markdown(text) in shown([subject], "md")
    assert (text in words(shown([subject]))) == (severity != "detail")


@pytest.mark.parametrize("options", [{}, {"verbose": True}, {"format_name": "md"}])
def test_a_failure_is_shown_with_its_reason(options):
    assert "diverged: no MMFF parameters" in words(shown([run(["no MMFF parameters"])], **options))
    faulty = run([replace(outcome(None), fault="timed out")])
    assert "unscored: timed out" in words(shown([faulty], **options))


def test_a_table_that_is_too_wide_is_continued_with_every_figure():
    table = Table("Wide", [("run", "")] + [(f"c{n}", "") for n in range(9)], [])
    table.rows.append([Cell("model"), *(cell(n, (-100.0, 1000.0), 2) for n in range(9))])
    Terminal(file := io.StringIO()).table(table)
    text = file.getvalue()
    assert text.count("[-100.00, 1000.00]") == 9 and max(map(len, text.splitlines())) <= 80


def test_a_set_without_references_shows_the_drop_and_how_to_get_the_rest():
    item = outcome(4)
    item = replace(item, conformer=replace(item.conformer, optimal_energy=None))
    text = words(shown([run([item])]))
    assert "energy drop" in text
    assert "model 6.00 0.0" in text
    assert "optbench dataset build" in text


def test_json_has_the_promised_keys():
    document = json.loads(shown([run([0.5, "no", None], "a"), run([3, 3, 3], "b")], "json"))
    first = document["runs"][0]
    assert document["format_version"] == 1
    assert (first["calculator"], first["n"], first["n_unscored"]) == ("a", 3, 1)
    assert (first["pct_success"], first["complete"]) == (50, False)
    assert first["intervals"]["pct_success"] == pytest.approx([9.45, 90.55], abs=0.01)
    assert first["provenance"]["set"]["sha256"] == SET.sha256
    promised = ["id", "smiles", "pct", "residual_kcal", "rmsd", "diverged", "reason", "steps"]
    assert [[row[key] for key in [*promised, "converged"]] for row in first["conformers"]] == [
        ["c0", "O", pytest.approx(95), pytest.approx(0.5), 0.1, False, None, 20, True],
        ["c1", "O", None, None, None, True, "no", 0, False],
        ["c2", "O", None, None, 0.1, None, None, 20, True],
    ]
    (pair,) = document["comparisons"]
    assert (pair["first"], pair["second"]) == ("a", "b")
    success = pair["differences"]["pct_success"]
    assert (success["mean"], success["n"], success["significant"]) == (50, 2, False)


def test_conformers_are_paired_by_id_not_by_place():
    first = run(range(8), "a")
    second = run([outcome(r + 0.5, id=f"c{r}") for r in reversed(range(8))], "b")
    (pair,) = json.loads(shown([first, second], "json"))["comparisons"]
    assert pair["differences"]["residual_kcal"]["interval"] == pytest.approx([-0.5, -0.5])
    assert "yes: pct_T" in shown([first, second], verbose=True)


def test_results_break_down_by_a_key():
    sizes = [{"size": 10}, {"size": 9}, {"size": 9}, {}]
    runs = [
        run(
            [
                outcome(r, id=str(r), keys=keys)
                for r, keys in zip([0, 0.5, 2, 3], sizes, strict=True)
            ]
        )
    ]
    parts = json.loads(shown(runs, "json", by="size"))["runs"][0]["by"]
    found = [(part["value"], part["n"], part["pct_success"]) for part in parts]
    assert found == [("9", 2, 50), ("10", 1, 100), ("(none)", 1, 0)]
    with pytest.raises(InputError, match="molecule, size"):
        summarize(runs, by="split")


def test_scored_steps_give_pct_against_steps():
    item = replace(outcome(1), step_scores={10: outcome(6).score, 30: outcome(2).score})
    runs = [run([item], protocol=Protocol(score_at=(10, 30)))]
    steps = json.loads(shown(runs, "json"))["runs"][0]["at_steps"]
    assert [(step["step"], round(step["pct_T"])) for step in steps] == [(10, 40), (30, 80)]
    assert re.search(r"model +30 +80\.0", shown(runs))


def test_published_rows_are_labelled_and_meet_the_matching_denominator():
    runs = [run([0.5, "no"])]
    text = shown(runs, "md", published=True)
    ours, theirs = text[text.index("in the paper's metrics") :].split("## The published rows")
    assert "pct_success_nondiv" in ours and "| model | made-up | 95.0 | 100.0 [" in ours
    assert "| MMFF | published | 84.44 | 1.90 | 0.00 | 0.72 |" in theirs
    assert "made-up" not in theirs and "MMFF" not in ours + shown(runs, "md")


@pytest.mark.parametrize(("size", "shares"), [(2000, True), (50, False)])
def test_only_the_papers_whole_set_shares_a_table_with_its_rows(size, shares):
    made = run([0.5] * size)
    made = replace(made, data=replace(made.data, name="nabla2dft-traj-test"))
    theirs = shown([made], "md", published=True).partition("## The published rows")[2]
    assert ("| model | nabla2dft-traj-test |" in theirs) == shares


def test_published_rows_are_the_papers(shared_file):
    rows = json.loads(shown([run([0.5])], "json", published=True))["published"]
    ours = {(row["model"], row["training"] or ""): row for row in rows}
    with shared_file("nabla2dft/published-scores.csv").open() as file:
        paper = {(row.pop("model"), row.pop("training")): row for row in csv.DictReader(file)}
    assert ours.keys() == paper.keys()
    for key, row in paper.items():
        assert {k: ours[key][k] for k in row} == {
            k: float(v) if v else None for k, v in row.items()
        }


def test_csv_keeps_numbers_and_makes_no_formula():
    names = ["=1+1", "+1", "-1", "@SUM(1)", "\t=1", " =1", "a;=1"]
    runs = [run([-2, outcome("why", id="=A1")], name) for name in names]
    rows = list(csv.DictReader(io.StringIO(shown(runs, "csv"))))
    assert [row["calculator"] for row in rows] == [
        "'=1+1", "'+1", "'-1", "'@SUM(1)", "' =1", "' =1", "a;'=1",
    ]  # fmt: skip
    assert float(rows[0]["residual_kcal"]) == pytest.approx(-2)
    assert rows[0]["failures"] == "'=A1: why"


@pytest.mark.parametrize("text", AWKWARD)
def test_markdown_shows_text_as_it_is(text):
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    tokens = parser.parse(shown(awkward_runs(), "md", by="split"))
    inline = [child for token in tokens for child in token.children or []]
    assert {child.type for child in inline} == {"text"}
    assert text in [child.content for child in inline]


@pytest.mark.parametrize("format_name", [name for name in FORMATS if name != "html"])
def test_control_characters_reach_no_output(format_name):
    text = shown([run([outcome("a\x1b[2Jb", id="\x07\r")], "x\x1b]0;y\x00")], format_name)
    assert not set(text) & set("\x00\x07\x1b\r")


def test_the_terminal_takes_no_markup():
    assert AWKWARD[0] in words(shown([run([0.5, None], AWKWARD[0])]))  # in its warning
    assert "[bold]a[/red]" in shown([run([0.5], AWKWARD[0])])


def test_latex_is_ascii_with_no_command_of_the_users():
    assert escaping.latex(r"\input{x} 5% ωé") == r"\textbackslash{}input\{x\} 5\% $\omega$\'{e}"
    text = shown(awkward_runs(), "latex", by="split", published=True)
    assert text.isascii()
    assert r"\input" not in text


def test_latex_compiles(tmp_path):
    if not shutil.which("pdflatex"):
        lacking("pdflatex is not installed")
    tables = shown(awkward_runs(), "latex", by="split", published=True)
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\\end{{document}}\n")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("first", "second", "case"),
    [
        ([0.1] * 6, [3.0] * 6, "few"),
        ([0.1] * 7, [3.0] * 7, "better"),
        ([0.1, 3.0] * 6, [3.1, 0.2] * 6, "noise"),
        ([0.9] + [5.0] * 19, [1.1] * 20, "mixed"),
        ([0.01] * 8 + ["failed"] * 12, [0.9] * 7 + [1.1] * 13, "split"),
    ],
)
def test_the_verdict_says_whether_the_first_run_leads_by_more_than_noise(first, second, case):
    runs = [run(second, "second"), run(first, "first")]
    verdict = summarize(runs).all_notices[0]
    assert (verdict.code, verdict.values["case"], verdict.values["first"]) == (
        "verdict",
        case,
        "first",
    )
    assert verdict in words(shown(runs)) and "Paired differences" not in shown(runs)
    for text in (shown(runs, verbose=True), shown(runs, "md"), shown(runs, "html")):
        assert ("Paired differences" in text) == (case != "few")


def test_what_decides_the_order_is_said_without_verbose():
    wrong = run([0.1] * 9, "wrong", force_problem="Its forces are zero. Check its units.")
    report = summarize([wrong, run([3.0] * 8 + ["failed"], "sound")])
    assert report.all_notices[0].values["case"] == "forces"
    assert "failed-conformers" in render(report, "json")
    assert "Check its units" in render(report, "md")
    assert "Check" not in render(report, "latex").partition("caption")[2]
    unfinished = run([outcome(3.0, converged=False, not_converged="descending")])
    (found,) = (n for n in summarize([unfinished]).all_notices if n.code == "mostly-unconverged")
    assert found in words(shown([unfinished]))
