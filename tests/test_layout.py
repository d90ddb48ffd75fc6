"""The shape of the source: imports point down, and only a task's own folder knows the task."""

import ast
import configparser
import graphlib
import re

import pytest

from optbench.tasks.registry import all_tasks
from tests.support import ROOT

pytestmark = pytest.mark.quick

PACKAGE = ROOT / "optbench"
# From the top. The modules beside `conformer.py` are below all of these.
LAYERS = [
    "__init__ __main__", "cli", "gate fetching", "scorecard", "report",
    "finetune", "export", "build",
    "accuracy doctor inventory ase_calculator", "tasks", "runs", "store", "workers", "stats",
    "datasets", "geomopt", "engines", "chem", "levels",
]  # fmt: skip
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    """Yield what lies just below `optbench.` in each import of a file, lazy ones too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            parts = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (part[1] for part in parts if part[0] == "optbench" and part[1:])


def test_imports_point_down():
    upwards = []
    for path in PACKAGE.rglob("*.py"):
        own = DEPTH.get(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), len(LAYERS))
        upwards += [(path, name) for name in imported(path) if DEPTH.get(name, len(LAYERS)) < own]
    assert not upwards


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for annotations alone, count too."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                graph[name] |= {inner if inner in modules else node.module} & modules.keys()
    graphlib.TopologicalSorter(graph).prepare()


def test_the_records_name_no_task_but_in_their_released_fields():
    tree = ast.parse((PACKAGE / "records.py").read_text("utf-8"))
    texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    assert not texts & {task.name for task in all_tasks()}


def test_every_folder_is_a_layer_and_is_packaged_and_described():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    architecture = (ROOT / "docs/architecture.md").read_text("utf-8")
    for path in PACKAGE.rglob("*/__init__.py"):
        parts = path.parent.relative_to(ROOT).parts
        assert parts[1] in DEPTH and f"`{parts[1]}/`" in architecture
        assert ".".join(parts) in config["options"]["packages"].split()


def words_of_code(path):
    """Yield the words of a file's names and strings, but not of its docstrings or comments."""
    tree = ast.parse(path.read_text("utf-8"))
    prose = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if id(node) not in prose:
            for _, value in ast.iter_fields(node):
                if isinstance(value, str):
                    yield from re.findall("[A-Z]?[a-z]+|[A-Z]+", value)


@pytest.mark.parametrize("folder", ["runs", "store", "report", "gate"])
def test_the_pipeline_store_report_and_gate_name_no_task(folder):
    """Only their migrations may, since earlier formats had a place for each task."""
    names = {task.name + end for task in all_tasks() for end in ("", "s", "ed")} | {"tfd", "dde"}
    names -= {"energies"}  # a plain word too, so it is sought only as a whole string
    files = [path for path in (PACKAGE / folder).rglob("*.py") if path.stem != "migrations"]
    named = {(p.name, word) for p in files for word in words_of_code(p) if word.lower() in names}
    for path in (path for kind in ("html", "js") for path in (PACKAGE / folder).rglob(f"*.{kind}")):
        words = re.findall("[a-z]+", path.read_text("utf-8").lower())
        named |= {(path.name, word) for word in words if word in names}
    others = [p for p in files if p.name != "paths.py"]  # a stored path has a key of that name
    named |= {(p.name, "energies") for p in others if '"energies"' in p.read_text("utf-8")}
    assert files and not named
