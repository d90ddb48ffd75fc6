"""Notices are known by their codes, and worded only in the `notices.toml` files."""

import ast
import copy
import pickle
import string

import pytest

from optbench.notices import kinds, notice, read_kinds, restored
from tests.support import ROOT

pytestmark = pytest.mark.quick

PACKAGE = ROOT / "optbench"
TREES = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
NODES = [node for tree in TREES for node in ast.walk(tree)]


def test_each_code_is_defined_once_and_is_used():
    codes = [code for path in PACKAGE.rglob("notices.toml") for code in read_kinds(path)]
    assert sorted(codes) == sorted(kinds())
    used = {node.value for node in NODES if isinstance(node, ast.Constant)}
    assert [code for code in codes if code not in used] == []


def test_each_call_names_a_code_and_gives_the_values_of_its_wording():
    implied = {"notice": set(), "notice_of": {"label", "n", "ids"}}
    for call in (node for node in NODES if isinstance(node, ast.Call) and node.args):
        name = getattr(call.func, "id", getattr(call.func, "attr", None))
        if name not in implied or not isinstance(call.args[0], ast.Constant):
            continue
        kind, given = kinds()[call.args[0].value], {k.arg: k.value for k in call.keywords}
        case = given.get("case", ast.Constant(""))
        for variants in (kind.text, kind.remedy) if None not in given else ():
            texts = variants.values()
            if isinstance(case, ast.Constant):
                assert variants is kind.remedy or variants.keys() & {case.value, ""}, kind.code
                texts = [variants.get(case.value, variants.get("", ""))]
            needed = {field for t in texts for _, field, _, _ in string.Formatter().parse(t)}
            assert needed - {None} <= given.keys() | implied[name], kind.code


def test_a_notice_is_its_text_and_keeps_its_code_when_copied():
    made = notice("frames-raised", label="{x}", ids=["a", "b", "c", "d"])
    assert made.statement == "{x} raised an error on 4 frames (a, b, c and 1 more)."
    for same in (made, copy.deepcopy(made), pickle.loads(pickle.dumps(made))):
        assert same == f"{made.statement} The same command tries them again."
        assert (same.code, same.values["label"], same.is_warning) == ("frames-raised", "{x}", True)


def test_a_stored_code_decides_whatever_the_text_says():
    old = "This set does not hold minima: by its own references, 1_0 is 3.0 kcal/mol above."
    assert [each.code for each in restored([old, "Unheard of."])] == ["not-minima", "other-warning"]
    assert restored(["Reworded."], ["not-minima"])[0].kind.severity == "error"
