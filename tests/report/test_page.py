import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import optbench as api
from optbench.records import Outcome, Protocol
from optbench.report.grouping import summarize
from optbench.report.page.pictures import drawing, overlay
from optbench.report.page.render import to_html
from optbench.report.plots import plots_of, write_plots
from optbench.tasks.view import Highlight
from tests.made_up import outcome, run
from tests.support import embed, lacking
from tests.tasks import scans

AWKWARD = "</script><b id=made>$\\frac$ {{ 1 }}</b><!--"
# Uses the page as a reader would, and leaves what it saw in the title.
READER = """
const seen = {};
const card = document.querySelector(".conformers");
const column = (n) => [...card.querySelectorAll(`tbody tr > :nth-child(${n})`)]
  .map((cell) => cell.firstChild.textContent);
const press = (text) =>
  [...card.querySelectorAll("button")].find((button) => button.textContent === text).click();
const enter = (name, value) => {
  card.querySelector(`[name=${name}]`).value = value;
  card.querySelector(`[name=${name}]`).dispatchEvent(new Event("input"));
};
(async () => {
  seen.first = column(1).slice(0, 3);
  await DRAWINGS;
  const image = card.querySelector("img");
  await new Promise((done) => { image.onload = done; if (image.naturalWidth) done(); });
  seen.drawn = image.naturalWidth > 0;
  seen.remark = card.querySelectorAll(".badge + small")[1].textContent;
  seen.made = document.getElementById("made") !== null;
  press("Next");
  seen.count = card.querySelector(".count").textContent;
  press("residual");
  press("residual");
  seen.least = column(4).slice(0, 2);
  enter("status", "diverged");
  seen.diverged = column(1);
  enter("search", "ROSE");
  seen.found = column(1);
  card.querySelector("td button").click();
  const dialog = document.querySelector("dialog");
  const before = dialog.querySelector("svg").innerHTML;
  dialog.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowLeft" }));
  seen.turned = dialog.open && dialog.querySelector("svg").innerHTML !== before;
  seen.plots = document.querySelectorAll("figure svg").length;
  seen.fetched = performance.getEntriesByType("resource").map((entry) => entry.name);
  document.title = JSON.stringify(seen);
})();
"""


def read_in_chromium(page, folder, reader=READER):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        lacking("Chromium is not installed")
    allowed = base64.b64encode(hashlib.sha256(reader.encode()).digest()).decode()
    page = page.replace("script-src ", f"script-src 'sha256-{allowed}' ", 1)
    path = folder / "report.html"
    path.write_text(page.replace("</body>", f"<script>{reader}</script></body>"), "utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--dump-dom",
        "--host-resolver-rules=MAP * ~NOTFOUND", "--virtual-time-budget=60000",
        f"--user-data-dir={folder / 'profile'}",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    done = subprocess.run([chromium, *flags, path.as_uri()], capture_output=True, timeout=300)
    title = html.unescape(re.search("<title>(.*?)</title>", done.stdout.decode())[1])
    assert title.startswith("{"), done.stderr
    return json.loads(title)


def test_the_page_works_in_a_browser_and_keeps_names_as_text(tmp_path):
    residuals = [*np.linspace(-2, 9, 23), 12, outcome(AWKWARD, id=AWKWARD)]
    page = to_html(summarize([run(residuals, AWKWARD)], by="molecule", published=True))
    assert read_in_chromium(page, tmp_path) == {
        "first": ["c23", AWKWARD, "c22"],
        "drawn": True,
        "remark": AWKWARD,
        "made": False,
        "count": "21 to 25 of 25",
        "least": ["-2.00", "-1.50"],
        "diverged": ["c23", AWKWARD],
        "found": ["c23"],
        "turned": True,
        "plots": 6,
        "fetched": [],
    }


BLAME_READER = """
const texts = (query) => [...document.querySelectorAll(query)].map((node) => node.textContent);
const seen = { conformers: document.querySelectorAll(".conformers tbody").length };
seen.runs = texts(".conformers tbody:first-of-type .run");
seen.blamed = texts("small.blame").filter(Boolean);
seen.gauged = document.querySelector("th.gauged").firstChild.textContent;
seen.verdict = texts(".leaderboard .verdict");
document.querySelector("td:has(.blame:not(:empty)) ~ td button").click();
seen.labels = texts("dialog text").filter((text) => !text.startsWith("H"));
document.title = JSON.stringify(seen);
"""


def stretched(start, by):
    """Return the positions of chloroethane with its C–Cl bond longer by some Å."""
    end, bond = start.positions.copy(), start.positions[2] - start.positions[1]
    end[2] += by * bond / np.linalg.norm(bond)
    return end, np.linalg.norm(bond)


def test_a_conformer_is_shown_once_with_both_lengths_of_its_bond_to_blame(tmp_path):
    start = embed("CCCl")
    item = outcome(0.5, start=start)
    item = replace(item, conformer=replace(item.conformer, optimal_positions=start.positions))
    runs = []
    for name, by in (("near", 0.02), ("far", 0.17)):
        end, length = stretched(start, by)
        runs.append(run([replace(item, relaxation=replace(item.relaxation, positions=end))], name))
    report = summarize(runs)
    lengths = [f"{length + 0.17:.2f} Å", f"reference {length:.2f} Å"]
    assert read_in_chromium(to_html(report), tmp_path, BLAME_READER) == {
        "conformers": 1,
        "runs": [summary.label for summary in report.runs],
        "blamed": [f"C2–Cl3 {', '.join(lengths)}"],
        "gauged": "pct_success",
        "verdict": [each for each in report.all_notices if each.code == "verdict"],
        "labels": ["C1", "C2", "Cl3", *lengths],
    }


def test_without_a_reference_only_a_highlighted_bond_is_blamed():
    start = embed("CCCl")
    conformer = replace(outcome(0, start=start).conformer, optimal_positions=None)
    end, length = stretched(start, 0.17)
    torsion, bond = Highlight((0, 1), 1.0), Highlight((1, 2), 0.5, 0.1)
    assert overlay(conformer, end, [torsion])["blame"] is None
    blame = overlay(conformer, end, [torsion, bond])["blame"]
    assert blame["atoms"] == (1, 2)
    assert (blame["length"], blame["expected"]) == pytest.approx((length + 0.17, length + 0.07))


def test_a_run_with_no_results_still_has_a_page():
    page = to_html(summarize([run([Outcome(outcome(0).conformer)])]))
    assert "0 of 1 conformer scored" in page
    assert "<figure" not in page


@pytest.mark.parametrize("smiles", [None, "not a SMILES"])
@pytest.mark.parametrize("bond_orders", [True, False])
def test_a_molecule_is_drawn_from_whatever_is_known(smiles, bond_orders):
    start = embed("C[N+](C)(C)CCl")
    start = start if bond_orders else replace(start, mapped_smiles=None)
    conformer = replace(outcome(0, start=start).conformer, smiles=smiles)
    assert "NCl" in re.sub(
        r"[\s+]", "", "".join(ElementTree.fromstring(drawing(conformer)).itertext())
    )


def test_the_overlay_aligns_the_terminal_geometry_and_keeps_its_hand():
    start = embed("C[C@H](F)Cl")
    picture = overlay(outcome(0, start=start).conformer, start.positions[:, [1, 2, 0]] + 5)
    over, under = np.array(picture["over"]), np.array(picture["under"])
    assert np.abs(over - under).max() <= 1

    def volume(points):
        return np.linalg.det(points[[0, 2, 3]] - points[1])

    assert volume(under / 100) == pytest.approx(volume(start.positions), rel=0.05)


def test_plots_follow_what_the_runs_have():
    def names(subject):
        return [plot.name for plot in plots_of(summarize([subject]).groups[0])]

    item = replace(outcome(2, rmsd=None), step_scores={10: outcome(6).score})
    item = replace(item, conformer=replace(item.conformer, optimal_energy=None))
    assert names(run([None], oracle=None)) == ["rmsd"]
    assert names(run([item], protocol=Protocol(score_at=(10,)))) == [
        "drop",
        "time",
        "calls",
        "steps",
    ]


@pytest.mark.parametrize(("suffix", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plots_are_written_as_files(tmp_path, suffix, start):
    paths = write_plots(summarize([run(np.linspace(0, 5, 70), f"_{AWKWARD}")]), tmp_path, suffix)
    assert len(paths) == 6
    assert all(path.read_bytes().startswith(start) for path in paths)
    if suffix == "svg":
        assert "_</script>" in "".join(ElementTree.parse(paths[0]).getroot().itertext())


SCAN_READER = """
const card = document.querySelector(".profiles");
const titles = () => [...card.querySelectorAll("h4")].map((title) => title.firstChild.textContent);
const seen = { titles: titles(), made: document.getElementById("made") !== null };
seen.points = card.querySelector("svg svg path").getAttribute("d").split(/[ML]/).length - 1;
seen.parity = document.body.innerText.includes("mmff against the reference");
card.querySelector("[name=search]").value = "AMIDE";
card.querySelector("[name=search]").dispatchEvent(new Event("input"));
seen.found = titles();
DRAWINGS.then((all) => {
  seen.marked = all[DATA.groups[0].profiles[0].drawing].includes("#FF6B4C");
  document.title = JSON.stringify(seen);
});
"""


def test_the_page_draws_scans_with_the_worst_first(tmp_path):
    atoms = (0, 1, 3, 4)
    frames = scans.scan("FCCF", scan=AWKWARD) + scans.scan("CCCO")
    frames += [scans.frame("CC(=O)NC", a, a / 100, atoms, scan="worst") for a in (0, 90, 180)]
    data = scans.write(tmp_path / "set.xyz", frames)
    api.run("mmff", data, task="energies", out=tmp_path, **scans.OPTIONS)
    assert read_in_chromium(api.report(tmp_path, format="html"), tmp_path, SCAN_READER) == {
        "titles": ["Scan worst", f"Scan {AWKWARD}"],
        "made": False,
        "points": 3,
        "parity": True,
        "found": ["Scan worst"],
        "marked": True,
    }
