"""Plug-ins for an environment that has only NumPy and ASE, and perhaps Python 3.9."""

import ctypes
import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
from ase.calculators.emt import EMT

import optbench


class Noisy(EMT):
    """EMT, scaled by the number in a file. It prints in every way, and may mistreat nitrogen."""

    def __init__(self, weights=None, on_nitrogen=None, diary=None):
        super().__init__()
        print("loading")
        self.scale = float(Path(weights or Path(__file__).with_name("scale.txt")).read_text())
        self.on_nitrogen, self.diary = on_nitrogen, diary

    def calculate(self, atoms, *arguments):
        print("\x80\x05 noise")
        os.write(1, b"\x00\xff" * 9)
        ctypes.CDLL(None).puts(b"from C")
        assert sys.stdin.read() == ""
        if self.diary:
            with Path(self.diary).open("a") as file:
                print(json.dumps([os.getpid(), atoms.info]), file=file)
        if 7 in atoms.numbers:
            if self.on_nitrogen == "crash":
                os.kill(os.getpid(), signal.SIGSEGV)
            elif self.on_nitrogen == "hang":
                time.sleep(600)
            elif self.on_nitrogen == "raise":
                raise KeyError("nitrogen")
        super().calculate(atoms, *arguments)
        self.results = {key: self.scale * self.results[key] for key in ("energy", "forces")}


class Unknown(optbench.Failure):
    """A class that the calling process cannot import."""


class Springs(optbench.Engine):
    """Each atom is tied to the origin. The notes give the size of the batch."""

    batch_atoms, energy_zero = 100, "total"

    def __init__(self, device="cpu", on_gpu=1.0):
        self.stiffness = on_gpu if device == "cuda" else 1.0
        if device == "cuda":
            sys.modules["sitecustomize"].driver.active = True

    def compute(self, geometries, *, forces=True):
        if any(8 in each.numbers for each in geometries):
            raise ValueError("oxygen")
        return [
            Unknown("nitrogen")
            if 7 in each.numbers
            else optbench.Result(
                np.sum(each.positions**2) / 2,
                (-self.stiffness * each.positions).astype(np.float32),
                (f"{len(geometries)} at once",),
            )
            for each in geometries
        ]
