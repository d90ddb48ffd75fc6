"""A plug-in that pulls each molecule to given positions, as a weak network might."""

import json
from pathlib import Path

import numpy as np

import optbench

STIFFNESS = 27.0  # eV/Å², about the optimizer's initial Hessian


class Towards(optbench.Engine):
    """`ends` is a JSON file of positions, by the number of atoms."""

    def __init__(self, ends):
        self.ends = json.loads(Path(ends).read_text())

    def compute(self, geometries, *, forces=True):
        offsets = (each.positions - np.array(self.ends[str(len(each))]) for each in geometries)
        return [optbench.Result(STIFFNESS / 2 * (d**2).sum(), -STIFFNESS * d) for d in offsets]
