import json

import pytest

from optbench.datasets import stream
from optbench.datasets.formats.ase_db import our_metadata
from tests.datasets.samples import atoms, extxyz, frame, load, record, refusal, told
from tests.support import optbench

MIXED = "CCO a\nC1CC b\n[Na+].[Cl-] c\nCCN d\nCCC e\n"


def test_wrong_records_are_left_out_and_listed(tmp_path):
    assert "--skip-invalid" in refusal(tmp_path / "a.smi", MIXED)
    loaded = load(tmp_path / "a.smi", skip_invalid=True)
    assert [c.id for c in loaded.conformers] == ["a", "d", "e"]
    assert [each.place for each in loaded.skipped] == ["line 2 (b)", "line 3 (c)"]
    assert told(loaded.notes)["records-skipped.records"].items() >= {"n": 2, "total": 5}.items()
    assert all(f"{each.place}: {each.reason}" in loaded.notes[-1] for each in loaded.skipped)


def test_a_limit_counts_what_is_kept_and_the_hash_stays(tmp_path):
    loaded = load(tmp_path / "a.smi", MIXED, skip_invalid=True, limit=2)
    assert [c.id for c in loaded.conformers] == ["a", "d"]
    assert loaded.info.sha256 == load(tmp_path / "a.smi", limit=1).info.sha256


def test_a_skipped_record_is_in_no_other_count(tmp_path):
    bad_table = record("CO", "x").replace("  1  2  1", "  1  2  3")
    loaded = load(tmp_path / "a.sdf", record("O", "x") + bad_table, skip_invalid=True)
    assert "duplicate id" in loaded.skipped[0].reason and len(loaded.notes) == 1


@pytest.mark.parametrize(
    ("text", "cause"), [("C(\n", "only wrong"), ("C\n" + "C(\n" * 3, "over 2")]
)
def test_skipping_has_an_end(tmp_path, monkeypatch, text, cause):
    monkeypatch.setattr(stream, "MAX_SKIPPED", 2)
    assert cause in refusal(tmp_path / "a.smi", text, skip_invalid=True)


def test_accuracy_and_a_build_say_what_they_skipped(tmp_path):
    water = atoms("O")
    text = extxyz(water, forces=0 * water.positions) + frame("[OH]", "hydroxyl")
    (tmp_path / "a.xyz").write_text(text)
    flags = ["--skip-invalid", "--workers", 1]
    done = optbench(
        "accuracy", "--calc", "mmff", "--data", "a.xyz", "--format", "json", *flags, cwd=tmp_path
    )
    result = json.loads(done.stdout)
    assert (result["n"], result["n_skipped"], done.stderr.count("hydroxyl")) == (1, 1, 1)
    assert "hydroxyl" in result["skipped"][0]["place"]
    done = optbench(
        "dataset", "build", "a.xyz", "--output", "a.db", "--level", "gfn2-xtb", *flags, cwd=tmp_path
    )
    assert "Skipped as invalid:\n  record 2 at line 6 (hydroxyl): with charge 0" in done.stdout
    assert "hydroxyl" in our_metadata(tmp_path / "a.db")["skipped"][0]["place"]
