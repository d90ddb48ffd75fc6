"""Factories for the potentials that have cards. Each model comes from a package of its own."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from importlib.metadata import distribution, version
from typing import Any

from optbench.conformer import Geometry
from optbench.engines.base import GIB, Result, SerialEngine
from optbench.engines.importing import describe
from optbench.errors import InputError, is_out_of_memory


class Aimnet2(SerialEngine):
    """AIMNet2's TorchScript model, with its D3(BJ) term, as the wheel of Auto3D holds it."""

    def __init__(self, device: str = "cpu") -> None:
        import torch

        path = distribution("Auto3D").locate_file("Auto3D/models/aimnet2_wb97m-d3_0.jpt")
        with _weights("AIMNet2", "Run `pip install Auto3D==2.3.1`."):
            self._model = torch.jit.load(str(path), map_location=device)
        for weights in self._model.parameters():
            weights.requires_grad_(False)
        # The file adds each element's energy to the network's output in float32, which resolves
        # bromine's -70,046 eV only to 0.008 eV. With these in float64, the sum is in float64 too.
        self._model.outputs.atomic_shift.double()
        self._device = device

    def compute_one(self, geometry: Geometry, forces: bool) -> Result:
        import torch

        centred = geometry.positions - geometry.positions.mean(axis=0)  # for float32's sake
        given = {
            "coord": torch.tensor(centred[None], dtype=torch.float32),
            "numbers": torch.tensor(geometry.numbers[None]),
            "charge": torch.tensor([geometry.charge], dtype=torch.float32),
        }
        given = {name: values.to(self._device) for name, values in given.items()}
        positions = given["coord"].requires_grad_()
        with torch.jit.optimized_execution(False):  # it would compile anew for each size
            energy = self._model(given)["energy"].sum()
        (gradient,) = torch.autograd.grad(energy, positions)
        return Result(energy.item(), -gradient[0].cpu().numpy())

    def versions(self) -> dict[str, str]:
        return {name: version(name) for name in ("Auto3D", "torch")}

    def memory_bytes(self, geometry: Geometry) -> int:
        return GIB


def so3lr(device: str = "cpu", dtype: str = "float64", cutoff: float = 1000.0) -> Any:
    """Return SO3LR, which reads `atoms.info["charge"]`.

    `cutoff` is the range of its electrostatics and dispersion, in Å. Its authors advise 1,000 Å
    in the gas phase; the package's default of 12 Å is meant for periodic systems.
    """
    from so3krates_torch.calculator.so3 import SO3LRCalculator

    return SO3LRCalculator(r_max_lr=cutoff, device=device, default_dtype=dtype)


def ani2x(device: str = "cpu") -> Any:
    """Return the ensemble of ANI-2x, in float64, as its energies are totals."""
    import torch
    import torchani

    with _weights("ANI-2x", "TorchANI fetches them from Hugging Face: run once with a network."):
        return torchani.models.ANI2x(device=torch.device(device), dtype=torch.float64).ase()


def mace_off(model: str = "medium", device: str = "cpu") -> Any:
    """Return MACE-OFF23 by its size, or from a file."""
    from mace.calculators import mace_off as load

    advice = "MACE fetches them from GitHub: run once with a network, or give a card whose "
    with _weights("MACE-OFF", advice + "`model` setting is the file."):
        return load(model, device=device, default_dtype="float64")


def uma(model: str = "uma-s-1p2p1", device: str = "cpu") -> Any:
    """Return UMA's head for molecules, which reads `charge` and `spin` in `atoms.info`."""
    from fairchem.core import FAIRChemCalculator

    advice = (
        "They are gated: ask for access at https://huggingface.co/facebook/UMA, log in with "
        "`hf auth login`, and run once with a network."
    )
    with _weights("UMA", advice):
        kind = device.partition(":")[0]  # a worker sees only its own GPU
        # The package's default compiles for one composition, and may lower the precision.
        return FAIRChemCalculator.from_model_checkpoint(model, "omol", "batch", device=kind)


@contextlib.contextmanager
def _weights(name: str, advice: str) -> Iterator[None]:
    """Turn whatever keeps a package from its weights into one message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"Cannot load the weights of {name} ({describe(error)}). {advice}"
        ) from error
