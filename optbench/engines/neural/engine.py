"""The engine around a network: it screens geometries, makes batches and converts units."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from ase.data import atomic_numbers, chemical_symbols

from optbench.conformer import Geometry
from optbench.engines.base import (
    GIB,
    Engine,
    EngineSpec,
    Failure,
    Hardware,
    Result,
    first_batch,
    geometry_problem,
)
from optbench.engines.neural.architectures import ENERGY_UNITS, complete_settings, recognise
from optbench.engines.neural.checkpoint import read_tensors
from optbench.engines.neural.graph import Batch, to_host
from optbench.engines.neural.precision import check_products, full_precision
from optbench.engines.neural.weights import Weights, WeightsMismatch
from optbench.errors import InputError, MachineError, is_out_of_memory

#: The elements of ∇²DFT. Embeddings of the others exist, but were never trained.
TRAINED_ELEMENTS = ("H", "C", "N", "O", "F", "S", "Cl", "Br")
_OVERLAP = 0.01  # Å
_FARTHEST = 1e4  # Å. Float32 resolves 0.001 Å there.
_TYPICAL_ATOMS = 50
_MOST_BATCH_ATOMS = 16_384
_DEVICE_BYTES = 4 * GIB  # for a batch, where the device does not say what is free
_PROCESS_BYTES = GIB // 2  # Python with torch loaded


class NeuralEngine(Engine):
    """A checkpoint's network on one device.

    On a CPU each molecule has a pass of its own. Its matrices already fill the core, and its
    result is then the same to the bit whichever molecules share the call.
    """

    energy_zero = "formation"

    def __init__(
        self, spec: EngineSpec, hardware: Hardware, dtype: torch.dtype = torch.float32
    ) -> None:
        if spec.file is None:
            raise InputError(f"{spec.name} names no checkpoint. Give its card a `checkpoint`.")
        self._hardware, self._dtype = hardware, dtype
        with self._own_torch_settings():
            tensors = read_tensors(spec.file)
            architecture, prefix = recognise(tensors, spec.file)
            self._settings = complete_settings(architecture, spec)
            self._weight_bytes = sum(t.numel() for t in tensors.values()) * dtype.itemsize
            weights = Weights(tensors, prefix, hardware.device, dtype)
            del tensors  # so that each is freed once it is taken
            try:
                self.network = architecture(weights, self._settings)
                weights.finish()
                if hardware.device.startswith("cuda"):
                    check_products(hardware.device)
            except WeightsMismatch as error:
                raise InputError(
                    f"{spec.file} looks like {architecture.name}, but {error}. optbench loads "
                    "only the variants that docs/reference/networks.md lists; run another "
                    "through its own ASE calculator with --calc file.py:factory."
                ) from error
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                raise MachineError(f"{spec.name} does not fit in {hardware.device}.") from error
        listed = {atomic_numbers.get(symbol) for symbol in spec.elements or TRAINED_ELEMENTS}
        self._elements = listed & set(range(1, self.network.max_atomic_number + 1))
        self._element_array = np.array(sorted(self._elements))
        self.batch_atoms = self._atoms_that_fit()
        # glibc hands large freed blocks back to the system, and faulting them in again at each
        # step is slow. It stops doing so for blocks up to the largest it has seen, 32 MiB at most.
        torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        with self._own_torch_settings(), torch.no_grad():
            if self._all_usable(geometries):
                return self._in_batches(geometries, forces)
            refusals = [self._refusal(geometry) for geometry in geometries]
            usable = [g for g, refusal in zip(geometries, refusals, strict=True) if refusal is None]
            answers = iter(self._in_batches(usable, forces))
        return [next(answers) if reason is None else Failure(reason) for reason in refusals]

    @contextlib.contextmanager
    def _own_torch_settings(self) -> Iterator[None]:
        threads, device = self._hardware.threads, self._hardware.device
        with torch_threads(threads), torch.inference_mode(False), full_precision(device):
            yield

    def versions(self) -> dict[str, str]:
        return {"torch": str(torch.__version__), "architecture": self.network.name}

    def memory_bytes(self, geometry: Geometry) -> int:
        on_cpu = self._hardware.device == "cpu"
        working = self._working_bytes(len(geometry)) if on_cpu else 2 * GIB  # the GPU's libraries
        return _PROCESS_BYTES + self._weight_bytes * 3 // 2 + working

    def _working_bytes(self, atoms: int) -> int:
        masks = 12 * atoms**2
        return (self.network.peak_floats(atoms) + masks) * self._dtype.itemsize

    def _atoms_that_fit(self) -> int:
        """Return the atoms of a batch that takes half of the device's free memory."""
        device = torch.device(self._hardware.device)
        if device.type == "cpu":
            return 0
        room = _DEVICE_BYTES
        if device.type == "cuda":
            torch.cuda.empty_cache()  # what an earlier engine of this process left
            # By its index, since PyTorch 2.4 refuses a bare "cuda".
            room = torch.cuda.mem_get_info(device.index)[0] // 2
        molecules = max(1, room // self._working_bytes(_TYPICAL_ATOMS))
        return min(molecules * _TYPICAL_ATOMS, _MOST_BATCH_ATOMS)

    def _all_usable(self, geometries: Sequence[Geometry]) -> bool:
        """Screen a whole call at once, for all but overlapping atoms, which the device finds."""
        if not geometries or not all(map(len, geometries)):
            return False
        neutral = not any(each.charge or each.multiplicity != 1 for each in geometries)
        numbers = np.concatenate([each.numbers for each in geometries])
        positions = np.concatenate([each.positions for each in geometries])
        return bool(
            (neutral or self._settings["ignore_charge"])
            and np.isin(numbers, self._element_array).all()
            and np.abs(positions).max() < _FARTHEST / 2
        )

    def _refusal(self, geometry: Geometry) -> str | None:
        """Return why the network cannot evaluate a geometry, or None if it can."""
        if foreign := sorted(set(geometry.numbers.tolist()) - self._elements):
            symbols = dict(enumerate(chemical_symbols))
            names = ", ".join(symbols.get(number, f"Z={number}") for number in foreign)
            return f"the network was not trained on {names}"
        if (geometry.charge or geometry.multiplicity != 1) and not self._settings["ignore_charge"]:
            return (
                f"the network was trained on neutral singlets, and this has charge "
                f"{geometry.charge} and multiplicity {geometry.multiplicity}"
            )
        if not len(geometry):
            return "there are no atoms"
        flown = np.ptp(geometry.positions, axis=0).max() > _FARTHEST
        return geometry_problem(geometry, _OVERLAP) or (
            "the molecule has flown apart" if flown else None
        )

    def _in_batches(self, geometries: Sequence[Geometry], forces: bool) -> list[Result | Failure]:
        """Evaluate in batches of `batch_atoms`, and halve the batch size when memory runs out."""
        answers: list[Result | Failure] = []
        while waiting := geometries[len(answers) :]:
            count = first_batch(waiting, self.batch_atoms)
            try:
                answers += self._evaluate(waiting[:count], forces)
                continue
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                log = str(error)
            # Only here, past the handler, has the traceback let go of the tensors.
            if self._hardware.device.startswith("cuda"):
                torch.cuda.empty_cache()
            if count == 1:
                raise MachineError(
                    f"{self.network.name} ran out of memory on {self._hardware.device} with one "
                    f"molecule of {len(waiting[0])} atoms.",
                    log,
                )
            self.batch_atoms = sum(map(len, waiting[:count])) // 2
        return answers

    def _evaluate(self, geometries: Sequence[Geometry], forces: bool) -> list[Result | Failure]:
        """Run the network once. Data crosses to the device once, and back once."""
        network, unit = self.network, ENERGY_UNITS[self._settings["energy_unit"]]
        batch = Batch(geometries, self._hardware.device, self._dtype)
        output, predicted = network.predict(batch, forces)
        wanted = [predicted] if forces and predicted is not None else []
        output, closest, *wanted = to_host(output, batch.closest(), *wanted)
        energies = network.energies_of(output, batch).numpy() * unit
        ends = np.cumsum(batch.sizes)
        starts, finite = ends - batch.sizes, np.isfinite(energies)
        parts: Sequence[np.ndarray | None] = [None] * len(geometries)
        if wanted:
            values = wanted[0].double().numpy() * unit
            finite &= np.logical_and.reduceat(np.isfinite(values).ravel(), 3 * starts)
            parts = [values[rows] for rows in map(slice, starts.tolist(), ends.tolist())]
        answers: list[Result | Failure] = list(map(Result, energies.tolist(), parts))
        crowded = np.minimum.reduceat(closest.numpy(), starts) < 2 * _OVERLAP  # float32 is coarse
        for index in np.flatnonzero(crowded | ~finite).tolist():
            if reason := self._refusal(geometries[index]):
                answers[index] = Failure(reason)
            elif not finite[index]:
                answers[index] = Failure("the network gave a non-finite energy or force")
        return answers


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Set PyTorch's number of threads within the block, and restore it afterwards."""
    before = torch.get_num_threads()
    if before == count:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
