"""A plug-in as users write them: MMFF, with parts in another module and in files of its own."""

from pathlib import Path

SOURCE = """
import json, os, pathlib
import optbench
from optbench.engines import registry
import terms

HERE = pathlib.Path(__file__).parent
SULFUR = {sulfur}

class Model(optbench.Engine):
    def __init__(self):
        self.mmff = registry.create(registry.resolve("mmff"))
        self.weight = json.loads((HERE / "weights.json").read_text())
        self.weight *= terms.SULFUR * SULFUR * float(os.environ.get("SULFUR", 1))

    def compute(self, geometries, *, forces=True):
        answers = self.mmff.compute(geometries)
        for geometry, answer in zip(geometries, answers):
            if 16 in geometry.numbers:
                (HERE / "sulfur.prm").read_text()
                answer.forces[geometry.numbers == 16, 0] += self.weight - 1
        return answers

def make():
    return Model()
"""
EDITS = ("module", "imported", "weights", "environment")


def write_model(folder: Path, monkeypatch, **scales):
    """Write `model:make` into the working folder. Each edit changes only the forces on sulfur."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setenv("SULFUR", str(scales.get("environment", 1)))
    (folder / "model.py").write_text(SOURCE.format(sulfur=scales.get("module", 1)))
    (folder / "terms.py").write_text(f"SULFUR = {scales.get('imported', 1)}\n")
    (folder / "weights.json").write_text(str(scales.get("weights", 1)))
    (folder / "sulfur.prm").write_text("parameters")
    return "model:make"
