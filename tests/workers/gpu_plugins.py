"""Plug-ins that compute MMFF, act as if on a GPU, and note where each call ran."""

import json
import os
import time
from pathlib import Path

import sitecustomize

import optbench
from optbench.engines import registry


class Told(optbench.Engine):
    """Takes `device`, and like fairchem only "cpu" or "cuda"."""

    def __init__(self, diary, device, batch_atoms=0, gpu_scale=1.0, broken_on=""):
        assert device in ("cpu", "cuda")
        if device == broken_on:
            raise NotImplementedError(f"no kernel for {device}")
        driver = sitecustomize.driver
        if device == "cuda":
            assert driver.visible
            driver.active = True
        self.diary, self.batch_atoms = diary, batch_atoms
        self.place = [device, ",".join(driver.visible)]
        self.scale = gpu_scale if device == "cuda" else 1.0
        self.engine = registry.create(registry.resolve("mmff"))

    def compute(self, geometries, *, forces=True):
        with Path(self.diary).open("a") as file:
            print(json.dumps([os.getpid(), *self.place, sum(map(len, geometries))]), file=file)
        answers = self.engine.compute(geometries)
        return [optbench.Result(one.energy, one.forces * self.scale) for one in answers]


class Waiting(Told):
    """Waits for its GPU for each molecule. If that takes no time, each call has a long start."""

    def __init__(self, diary, device, batch_atoms, gpu_seconds):
        super().__init__(diary, device, batch_atoms)
        self.gpu_seconds = gpu_seconds

    def compute(self, geometries, *, forces=True):
        time.sleep(self.gpu_seconds * len(geometries) or 0.1)
        return super().compute(geometries)


def rounding(diary, device):
    """Turns TF32 on, as some libraries do when they load."""
    if device == "cuda":
        import torch

        torch.set_float32_matmul_precision("high")
    return Told(diary, device)


def grabbing(diary):
    """Takes a GPU whenever it sees one."""
    return Told(diary, "cuda" if sitecustomize.driver.visible else "cpu")


def indifferent(diary):
    """Never touches one."""
    return Told(diary, "cpu")
