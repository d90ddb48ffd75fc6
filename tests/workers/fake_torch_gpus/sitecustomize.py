"""The stand-in for NVIDIA's driver, with networks that act as if PyTorch could use its GPUs.

A network that is put on `cuda` computes on the CPU, takes batches, and notes in the file that
FAKE_DIARY names which GPU it saw.
"""

import json
import os
import runpy
from pathlib import Path

from optbench.engines import neural

driver = runpy.run_path(Path(__file__).parents[1] / "fake_gpus" / "sitecustomize.py")["driver"]
_create = neural.create


def create(spec, hardware):
    from dataclasses import replace

    engine = _create(spec, replace(hardware, device="cpu"))
    if hardware.device == "cuda":
        driver.active, engine.batch_atoms, compute = True, 12, engine.compute

        def noted(geometries, *, forces=True):
            with Path(os.environ["FAKE_DIARY"]).open("a") as file:
                print(json.dumps([os.getpid(), "cuda", ",".join(driver.visible), 0]), file=file)
            return [compute([geometry], forces=forces)[0] for geometry in geometries]

        engine.compute = noted
    return engine


neural.create = create
