"""The plain layers that all the networks are made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import layer_norm, linear, silu


class Linear:
    """x W + b over the last axis, with W stored as (inputs, outputs)."""

    def __init__(self, matrix: Tensor, bias: Tensor | None = None) -> None:
        self.matrix = matrix.contiguous()
        self.transposed = self.matrix.T
        self.bias = bias

    def __call__(self, x: Tensor) -> Tensor:
        return linear(x, self.transposed, self.bias)


@dataclass(frozen=True)
class LayerNorm:
    """Layer normalisation over the last axis."""

    gain: Tensor
    bias: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return layer_norm(x, self.gain.shape, self.gain, self.bias)


class MLP:
    """A multilayer perceptron: linear layers with SiLU between them."""

    def __init__(self, *layers: Linear) -> None:
        self.first, *self.rest = layers

    def __call__(self, x: Tensor) -> Tensor:
        return self.trace(x)[0]

    def trace(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the output y, and the function from dE/dy to dE/dx."""
        values = [self.first(x)]
        for layer in self.rest:
            values.append(layer(silu(values[-1])))

        def back(gradient: Tensor) -> Tensor:
            for layer, value in zip(self.rest[::-1], values[-2::-1], strict=True):
                gradient = _silu_back(gradient @ layer.transposed, value)
            return gradient @ self.first.transposed

        return values[-1], back


def _silu_back(gradient: Tensor, x: Tensor) -> Tensor:
    """Return the gradient by SiLU's input x, given the gradient by its output."""
    if not x.requires_grad:  # PyTorch's own kernel has no derivative
        fused: Tensor = torch.ops.aten.silu_backward(gradient, x)
        return fused
    gate = x.sigmoid()
    return gradient * gate * (1 + x * (1 - gate))
