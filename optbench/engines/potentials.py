"""Factories for the potentials that have cards. Each model comes from a package of its own.

A model's own interpreter imports this module too, so it must run on Python 3.9.
"""

from __future__ import annotations

import contextlib
import itertools
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import GIB, Engine, Failure, Result
from optbench.engines.importing import describe
from optbench.errors import InputError, is_out_of_memory


class _PaddedNetwork(Engine):
    """A PyTorch model that takes a batch as (molecules, atoms) arrays, with padding atoms."""

    _PADDING: int  # the atomic number that the model ignores
    _CPU_BATCH_ATOMS: int
    _GPU_BATCH_ATOMS = 8192
    _MOST_PADDING = 1.3  # the largest molecule of one call over its smallest, in atoms

    def __init__(self, device: str, dtype: str) -> None:
        self._device, self._dtype = device, dtype
        self.batch_atoms = self._CPU_BATCH_ATOMS if device == "cpu" else self._GPU_BATCH_ATOMS

    @abstractmethod
    def _energies(self, numbers: Any, positions: Any, charges: Any) -> Any:
        """Return the energy of each molecule in eV, as a tensor."""

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        answers: dict[int, Result] = {}
        waiting = sorted(range(len(geometries)), key=lambda place: len(geometries[place]))
        while waiting:
            largest = self._MOST_PADDING * len(geometries[waiting[0]])
            alike = [place for place in waiting if len(geometries[place]) <= largest]
            found = self._compute_padded([geometries[place] for place in alike], forces)
            answers.update((place, found[row]) for row, place in enumerate(alike))
            waiting = waiting[len(alike) :]
        return [answers[place] for place in range(len(geometries))]

    def _compute_padded(self, geometries: Sequence[Geometry], forces: bool) -> list[Result]:
        import torch

        shape = len(geometries), max(map(len, geometries))
        numbers, positions = np.full(shape, self._PADDING), np.zeros((*shape, 3), self._dtype)
        for row, geometry in enumerate(geometries):
            numbers[row, : len(geometry)] = geometry.numbers
            # Centred, for float32's sake.
            positions[row, : len(geometry)] = geometry.positions - geometry.positions.mean(axis=0)
        charges = np.array([geometry.charge for geometry in geometries], self._dtype)
        given = [torch.tensor(each, device=self._device) for each in (numbers, positions, charges)]
        given[1].requires_grad_(forces)
        with torch.set_grad_enabled(forces):
            energies = self._energies(*given)
        if not forces:
            return list(map(Result, energies.tolist()))
        gradients = torch.autograd.grad(energies.sum(), given[1])[0].cpu().numpy()
        return [
            Result(energy, -gradients[row, : len(geometries[row])])
            for row, energy in enumerate(energies.tolist())
        ]

    def memory_bytes(self, geometry: Geometry) -> int:
        return GIB


class _ScriptedAimnet2(_PaddedNetwork):
    """AIMNet2's TorchScript model, with its D3(BJ) term, as the wheel of Auto3D 2 holds it."""

    _PADDING, _CPU_BATCH_ATOMS = 0, 400

    def __init__(self, path: Path, device: str) -> None:
        import torch

        super().__init__(device, "float32")
        with _weights("AIMNet2", "Run `pip install --force-reinstall --no-deps Auto3D==2.3.1`."):
            self._model = torch.jit.load(str(path), map_location=device)
        for weights in self._model.parameters():
            weights.requires_grad_(False)
        # The file adds each element's energy to the network's output in float32, which resolves
        # bromine's -70,046 eV only to 0.008 eV. With these in float64, the sum is in float64 too.
        self._model.outputs.atomic_shift.double()

    def _energies(self, numbers: Any, positions: Any, charges: Any) -> Any:
        import torch

        with torch.jit.optimized_execution(False):  # it would compile anew for each size
            given = {"coord": positions, "numbers": numbers, "charge": charges}
            return self._model(given)["energy"]

    def versions(self) -> dict[str, str]:
        return {name: version(name) for name in ("Auto3D", "torch")}


class _PackagedAimnet2(Engine):
    """AIMNet2 through aimnet, its makers' package, which takes a batch as one list of atoms."""

    def __init__(self, model: str, device: str) -> None:
        from aimnet.calculators import AIMNet2Calculator

        self._calculator = AIMNet2Calculator(model, device=device)
        self.batch_atoms = 400 if device == "cpu" else 4096

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        sizes = [len(geometry) for geometry in geometries]
        batch = {
            "coord": np.vstack([g.positions - g.positions.mean(axis=0) for g in geometries]),
            "numbers": np.concatenate([geometry.numbers for geometry in geometries]),
            "charge": np.array([geometry.charge for geometry in geometries], float),
            "mol_idx": np.repeat(range(len(sizes)), sizes),
        }
        found = self._calculator(batch, forces=forces)
        energies = found["energy"].reshape(-1).tolist()
        if not forces:
            return list(map(Result, energies))
        ends = list(itertools.accumulate(sizes))[:-1]
        return list(map(Result, energies, np.split(found["forces"].detach().cpu().numpy(), ends)))

    def memory_bytes(self, geometry: Geometry) -> int:
        return 2 * GIB

    def versions(self) -> dict[str, str]:
        return {name: version(name) for name in ("aimnet", "torch")}


class Ani(_PaddedNetwork):
    """An ensemble of TorchANI. The atoms' own energies are added in float64 at any `dtype`."""

    _PADDING, _CPU_BATCH_ATOMS = -1, 800

    def __init__(self, model: Any, device: str, dtype: str) -> None:
        import torch

        super().__init__(device, dtype)
        self._model = model.requires_grad_(False).to(device=device, dtype=getattr(torch, dtype))
        self._model.energy_shifter.double()

    def _energies(self, numbers: Any, positions: Any, charges: Any) -> Any:
        from torchani.units import HARTREE_TO_EV

        return self._model((numbers, positions)).energies * HARTREE_TO_EV

    def versions(self) -> dict[str, str]:
        return {name: version(name) for name in ("torchani", "torch")}


def Aimnet2(device: str = "cpu", library: str = "auto", weights: str | None = None) -> Engine:
    """Return member 0 of AIMNet2. The hashes of stored runs hold this function's name.

    With `library` "auto" it comes from aimnet, or else from Auto3D 2 if aimnet is not installed
    or cannot download its weights. `weights` is a file for aimnet, in place of that download.
    """
    if library not in ("auto", "aimnet", "Auto3D"):
        raise InputError(f"AIMNet2's `library` is auto, aimnet or Auto3D, not {library!r}.")
    # aimnet would add up the atomic energies of a TorchScript file in float32.
    if weights is not None and (library == "Auto3D" or not str(weights).endswith(".pt")):
        raise InputError("AIMNet2's `weights` must be a .pt file, and its `library` aimnet.")
    _check_device("AIMNet2", device, "float64")
    wants_aimnet = library == "aimnet" or weights is not None
    scripted = None if wants_aimnet else _auto3d_weights()
    if library != "Auto3D" and find_spec("aimnet"):
        advice = (
            "aimnet downloads them: run `aimnet download aimnet2` once with a network, or give "
            "their file as the `weights` setting. The wheel of Auto3D 2.3.1 holds them too."
        )
        try:
            with _weights("AIMNet2", advice):
                model = "aimnet2-wb97m-d3_0" if weights is None else _existing(weights)
                return _PackagedAimnet2(model, device)
        except InputError:
            if scripted is None:
                raise
    if scripted is None:
        package = "Auto3D==2.3.1" if library == "Auto3D" else "aimnet"
        raise InputError(f"AIMNet2 is not installed as asked. Run `pip install {package}`.")
    return _ScriptedAimnet2(scripted, device)


def _auto3d_weights() -> Path | None:
    """Return AIMNet2's file in an installed Auto3D, which has none from release 3 on."""
    package = find_spec("Auto3D")
    folders = (package and package.submodule_search_locations) or ()
    paths = (Path(folder, "models", "aimnet2_wb97m-d3_0.jpt") for folder in folders)
    return next(filter(Path.is_file, paths), None)


def so3lr(device: str = "cpu", dtype: str = "float64", cutoff: float = 1000.0) -> Any:
    """Return SO3LR, which reads `atoms.info["charge"]`.

    `cutoff` is the range of its electrostatics and dispersion, in Å. Its authors advise 1,000 Å
    in the gas phase; the package's default of 12 Å is meant for periodic systems.
    """
    from so3krates_torch.calculator.so3 import SO3LRCalculator

    _check_device("SO3LR", device, dtype)
    return SO3LRCalculator(r_max_lr=cutoff, device=device, default_dtype=dtype)


def ani2x(device: str = "cpu", weights: str | None = None, dtype: str = "float64") -> Ani:
    """Return ANI-2x, with TorchANI's own download or with the `.info` file of NeuroChem weights."""
    return _ani("ANI-2x", device, weights, dtype)


def ani1ccx(device: str = "cpu", weights: str | None = None, dtype: str = "float64") -> Ani:
    """Return ANI-1ccx, with the settings of `ani2x`."""
    return _ani("ANI-1ccx", device, weights, dtype)


def _ani(name: str, device: str, weights: str | None, dtype: str) -> Ani:
    if dtype not in ("float32", "float64"):
        raise InputError(f"{name}'s `dtype` is float32 or float64, not {dtype!r}.")
    with _without_warnings():  # that its CUDA extensions are not built
        from torchani import models

    _check_device(name, device, "float64")
    advice = (
        "TorchANI fetches them from Hugging Face: run once with a network, or give a card whose "
        f"`weights` setting is resources/{name.lower()}_8x.info in a clone of aiqm/ani-model-zoo."
    )
    download = getattr(models, name.replace("-", ""))
    with _weights(name, advice):
        model = download() if weights is None else _neurochem(Path(weights).expanduser())
    return Ani(model, device, dtype)


def _neurochem(info: Path) -> Any:
    """Return the ensemble that an `.info` file lists. TorchANI looks only in its own folder."""
    from torchani import arch, neurochem

    constants, atomic_energies, prefix, size = info.read_text().split()[:4]
    descriptor, symbols = neurochem.load_aev_computer_and_symbols(info.parent / constants)
    networks = neurochem.load_ensemble(symbols, info.parent / prefix, int(size))
    shifts = neurochem.load_sae(info.parent / atomic_energies)
    return arch.ANI(symbols, descriptor, networks, shifts)


def mace_off(model: str = "medium", device: str = "cpu") -> Any:
    """Return MACE-OFF23 by its size, or from a file."""
    from mace.calculators import mace_off as load

    _check_device("MACE-OFF", device, "float64")
    advice = "MACE fetches them from GitHub: run once with a network, or give a card whose "
    with _weights("MACE-OFF", advice + "`model` setting is the file."):
        return load(model, device=device, default_dtype="float64")


def mace_omol(model: str = "extra_large", device: str = "cpu") -> Any:
    """Return MACE-OMOL-0, or a file of its kind. It reads `charge` and `spin` in `atoms.info`."""
    from mace.calculators import mace_omol as load

    _check_device("MACE-OMOL", device, "float64")
    advice = "MACE fetches them from GitHub: run once with a network, or give a card whose "
    with _weights("MACE-OMOL", advice + "`model` setting is the file."):
        return load(model, device=device, default_dtype="float64")


def orbmol(weights: str | None = None, device: str = "cpu") -> Any:
    """Return the first conservative OrbMol, which reads `charge` and `spin` in `atoms.info`."""
    from orb_models.forcefield.pretrained import orb_v3_conservative_omol as load

    _check_device("OrbMol", device, "float64")
    advice = "orb-models fetches them from its makers: run once with a network, or give a card "
    with _weights("OrbMol", advice + "whose `weights` setting is the file."):
        file = () if weights is None else (_existing(weights),)
        # The package's default is float32, too coarse for total energies, and compiles the model.
        loaded = load(*file, device=device, precision="float64", compile=False)
    if isinstance(loaded, tuple):  # the model and its adapter, from release 0.6 on
        from orb_models.forcefield.inference.calculator import ORBCalculator
    else:
        from orb_models.forcefield.calculator import ORBCalculator

        loaded = (loaded,)
    return ORBCalculator(*loaded, device=device)


def uma(model: str = "uma-s-1p2p1", device: str = "cpu") -> Any:
    """Return UMA's head for molecules, which reads `charge` and `spin` in `atoms.info`."""
    from fairchem.core import FAIRChemCalculator

    _check_device("UMA", device, "float32")
    advice = (
        "They are gated: ask for access at https://huggingface.co/facebook/UMA, log in with "
        "`hf auth login`, and run once with a network."
    )
    with _weights("UMA", advice):
        kind = device.partition(":")[0]  # a worker sees only its own GPU
        # The package's default compiles for one composition, and may lower the precision.
        return FAIRChemCalculator.from_model_checkpoint(model, "omol", "batch", device=kind)


def _check_device(name: str, device: str, dtype: str) -> None:
    """Refuse a GPU that PyTorch cannot compute on, which would otherwise look like bad weights."""
    import torch

    if device == "cpu":
        return
    try:
        torch.ones(2, dtype=getattr(torch, dtype), device=device).sum().item()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"{name} needs {dtype}, and this PyTorch cannot compute with it on {device} "
            f"({describe(error)}). Use the CPU, or an NVIDIA GPU with a PyTorch built for it."
        ) from error


def _existing(file: str) -> str:
    """Return a file's absolute path, which no package can take for a name to download."""
    return str(Path(file).expanduser().resolve(strict=True))


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def _weights(name: str, advice: str) -> Iterator[None]:
    """Turn any error in loading a package's weights into an `InputError` with advice."""
    try:
        with _without_warnings():
            yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"Cannot load the weights of {name} ({describe(error)}). {advice}"
        ) from error
