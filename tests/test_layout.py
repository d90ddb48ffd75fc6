"""The shape of the source: imports point down, and a file's name says what it holds."""

import ast
import configparser
from collections import defaultdict

from tests.support import ROOT

PACKAGE = ROOT / "optbench"
# From the top. The modules beside `conformer.py` are below all of these.
LAYERS = [
    "__init__ __main__", "cli", "gate", "report", "finetune", "export", "build",
    "accuracy doctor inventory ase_calculator", "runs", "store", "workers", "metrics", "datasets",
    "descent", "relax", "engines", "chem", "levels",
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


def test_every_folder_is_a_layer_and_is_packaged_and_described():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    architecture = (ROOT / "docs/architecture.md").read_text("utf-8")
    for path in PACKAGE.rglob("*/__init__.py"):
        parts = path.parent.relative_to(ROOT).parts
        assert parts[1] in DEPTH and f"`{parts[1]}/`" in architecture
        assert ".".join(parts) in config["options"]["packages"].split()


def test_only_files_with_the_same_job_share_a_name():
    places = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name != "cli":  # each is named after its command
            places[path.stem].append(path)
    shared = {name for name, paths in places.items() if len(paths) > 1}
    assert shared <= {"__init__", "api", "engine", "tasks"}
