"""Plug-ins that compute real GFN2-xTB, and go wrong on request."""

import os
import resource
import signal
import time
import traceback
from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator

import optbench
from optbench.engines import registry


def misbehave(numbers, fault=None, element=16, once="", diary="", pause=0.0, at_first_sight=False):
    """Go wrong on molecules with `element` (0: on all); with a folder `once`, the first time.

    They behave while they are examined, unless `at_first_sight`.
    """
    callers = {Path(frame.f_code.co_filename).name for frame, _ in traceback.walk_stack(None)}
    if "preflight.py" in callers and not at_first_sight:
        return None
    if diary:
        with Path(diary, "calls").open("a") as file:
            print(*numbers, file=file)
    time.sleep(pause)
    if fault is None or (element and element not in numbers):
        return None
    if once:
        if Path(once, "happened").exists():
            return None
        Path(once, "happened").touch()
    print("last words of the plug-in")
    if fault == "raise":
        raise ValueError("no such element")
    if fault == "exit":
        raise SystemExit(4)
    if fault == "memory":
        resource.setrlimit(resource.RLIMIT_AS, (2**36, 2**36))
        np.ones(2**37, dtype=np.uint8)
    if fault in ("SIGKILL", "SIGSEGV", "SIGSTOP"):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.kill(os.getpid(), getattr(signal, fault))
    if fault == "hang":
        time.sleep(3600)
    return fault


class xtb(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, after_calls=0, **settings):
        super().__init__()
        self.after_calls = after_calls
        self.settings = settings
        self.engine = registry.create(registry.resolve("xtb"))
        self.scale = float(os.environ.get("PLUGIN_WEIGHT", "1"))

    def reset(self):
        super().reset()
        self.engine.reset()
        self.calls = 0

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        self.calls += 1
        fault = misbehave(atoms.numbers, **self.settings) if self.calls > self.after_calls else None
        (result,) = self.engine.compute([optbench.Geometry(atoms.numbers, atoms.positions)])
        forces = {"shape": result.forces[1:], "nan": result.forces * np.nan}
        self.results = {
            "energy": result.energy * self.scale,
            "forces": forces.get(fault, result.forces * self.scale),
        }


class batched_mmff(optbench.Engine):
    batch_atoms = 20

    def __init__(self, **settings):
        self.settings = settings
        self.engine = registry.create(registry.resolve("mmff"))

    def compute(self, geometries, *, forces=True):
        for geometry in geometries:
            misbehave(geometry.numbers, **self.settings)
        return self.engine.compute(geometries)
