"""Strict loading of a checkpoint's tensors: each must be taken once, with the right shape."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor

from optbench.engines.neural.layers import LayerNorm, Linear
from optbench.wording import first_few

#: A length, or the name of one. The first tensor to use a name fixes it for all the others.
Size = int | str


class WeightsMismatch(Exception):
    """The tensors are not those of the architecture. The message says which, and how."""


class Weights:
    """The tensors under one prefix. `weights / "layer"` is the view one level down.

    All views share the named sizes, and the record of what has been taken.

    Training builds a network again and again. It gives `kept`, which holds its parameters by name
    and gathers the constants, so that a later build neither copies to the device nor waits for it.
    """

    def __init__(
        self,
        tensors: Mapping[str, Tensor],
        prefix: str = "",
        device: str = "cpu",
        dtype: torch.dtype = torch.float32,
        kept: dict[object, Tensor] | None = None,
    ) -> None:
        self.sizes: dict[str, int] = {}
        self.prefix = prefix
        self.device = device
        self.dtype = dtype
        #: The tensors that training may change, each with the other names that it is stored under.
        self.learned: dict[str, list[str]] = {}
        self._tensors = dict(tensors)  # those not yet taken
        self._kept = {} if kept is None else kept
        self._layers = {key[: dot.end()] for key in tensors for dot in re.finditer(r"\.", key)}
        self._layers |= {f"{key}." for key in tensors}

    def __truediv__(self, name: str | int) -> Self:
        view = copy.copy(self)
        view.prefix = f"{self.prefix}{name}."
        return view

    def has(self, name: str) -> bool:
        """Return whether there is a tensor, or a layer, of this name."""
        return f"{self.prefix}{name}." in self._layers

    def each(self, name: str, at_least: int = 0) -> list[Self]:
        """Return the numbered layers `name.0`, `name.1` and so on, up to the first gap."""
        count = at_least
        while self.has(f"{name}.{count}"):
            count += 1
        return [self / name / index for index in range(count)]

    def tensor(self, name: str, *shape: Size) -> Tensor:
        """Take a tensor of this shape, on the network's device."""
        path, stored = self.prefix + name, self._take(name, *shape)
        self.learned[path] = []
        if path in self._kept:
            return self._kept[path]
        return self._finite_copy(name, stored).to(self.device)

    def fixed(self, name: str, *shape: Size) -> Tensor:
        """Take a table that the architecture fixes, and that training leaves alone."""
        return self.constant(self.fixed_on_cpu(name, *shape))

    def fixed_on_cpu(self, name: str, *shape: Size) -> Tensor:
        """Take a fixed table whose numbers are to be read."""
        return self._finite_copy(name, self._take(name, *shape))

    def _take(self, name: str, *shape: Size) -> Tensor:
        path = self.prefix + name
        if path not in self._tensors:
            raise WeightsMismatch(f"the tensor {path} is missing")
        tensor = self._tensors.pop(path)
        for size, length in zip(shape, tensor.shape, strict=False):
            if isinstance(size, str) and length:
                self.sizes.setdefault(size, length)
        wanted = [self.sizes.get(size, size) if isinstance(size, str) else size for size in shape]
        if list(tensor.shape) != wanted:
            raise WeightsMismatch(
                f"{path} has shape {list(tensor.shape)} where the other tensors call for "
                f"[{', '.join(map(str, wanted))}]"
            )
        return tensor

    def _finite_copy(self, name: str, stored: Tensor) -> Tensor:
        tensor = stored.to(self.dtype, copy=True)  # a copy is aligned, so results repeat
        if not tensor.isfinite().all():
            raise WeightsMismatch(f"{self.prefix}{name} holds NaN or infinity")
        return tensor

    def length(self, name: str, size: str) -> int:
        """Return the length of a tensor's last axis, without taking the tensor."""
        tensor = self._tensors.get(self.prefix + name)
        if tensor is None or not tensor.ndim:
            raise WeightsMismatch(f"the matrix {self.prefix}{name} is missing")
        return self.sizes.setdefault(size, tensor.shape[-1])

    def number(self, name: str) -> float:
        """Take a fixed tensor of one element, at the precision that it was stored with."""
        stored = self._tensors.get(self.prefix + name)
        taken = self.fixed_on_cpu(name, *[1] * (0 if stored is None else stored.ndim))
        return float(taken if stored is None else stored)

    def linear(self, name: str, inputs: Size, outputs: Size, *, bias: bool = True) -> Linear:
        """Take the weight and the bias of a `torch.nn.Linear`."""
        matrix = self.tensor(f"{name}.weight", outputs, inputs).T
        return Linear(matrix, self.tensor(f"{name}.bias", outputs) if bias else None)

    def layer_norm(self, name: str, size: Size) -> LayerNorm:
        """Take the gain and the bias of a `torch.nn.LayerNorm`."""
        return LayerNorm(self.tensor(f"{name}.weight", size), self.tensor(f"{name}.bias", size))

    def constant(self, values: object, dtype: torch.dtype | None = None) -> Tensor:
        """Return numbers that the architecture fixes, on the network's device."""
        tensor = torch.as_tensor(values, dtype=dtype or self.dtype, device="cpu")
        if self.device == "cpu":
            return tensor
        key = tensor.dtype, tensor.shape, tensor.numpy().tobytes()
        if key not in self._kept:
            self._kept[key] = tensor.to(self.device)
        return self._kept[key]

    def skip(self, pattern: str) -> None:
        """Discard the tensors that match: aliases, and tables that inference does not need."""
        matches = re.compile(re.escape(self.prefix) + pattern).fullmatch
        for key in list(filter(matches, self._tensors)):
            del self._tensors[key]

    def alias(self, other: str, name: str) -> None:
        """Discard the layer `other`, and record that it is a second copy of the layer `name`."""
        for path, others in self.learned.items():
            if path.startswith(f"{self.prefix}{name}."):
                others.append(self.prefix + other + path.removeprefix(self.prefix + name))
        self.skip(rf"{other}\..*")

    def finish(self) -> None:
        """Check that no tensor was left out."""
        if left := list(self._tensors):
            names = first_few([repr(name[:120]) for name in left])
            raise WeightsMismatch(f"it has no place for {names}")
