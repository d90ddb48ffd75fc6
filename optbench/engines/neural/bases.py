"""Functions of a distance or of an angle. Each basis adds a last axis to its argument."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from optbench.engines.neural.weights import Weights, WeightsMismatch

# exp(-40) is nothing beside 1, and smaller values lead to denormals, which are slow to multiply.
_LEAST_EXPONENT = -40.0


def gaussians(x: Tensor, centres: Tensor, widths: Tensor | float) -> Tensor:
    """Return exp(-(x - centre)² / 2 width²)."""
    return ((x[..., None] - centres).square() * (-0.5 / widths**2)).clamp(_LEAST_EXPONENT).exp()


class EvenGaussians:
    """Gaussians on an even grid, `breadth` grid steps wide."""

    def __init__(self, weights: Weights, breadth: float = 1.0) -> None:
        centres = weights.fixed_on_cpu("offset", "radial")
        self.centres, self.end = weights.constant(centres), float(centres[-1])
        if len(self.centres) < 2 or self.end <= 0:
            raise WeightsMismatch(f"{weights.prefix}offset is not a rising grid")
        self.width = breadth * self.end / (len(self.centres) - 1)

    def __call__(self, x: Tensor) -> Tensor:
        return gaussians(x, self.centres, self.width)


def cosine_envelope(x: Tensor) -> Tensor:
    """Return (1 + cos πx) / 2, where x is the distance over the cutoff."""
    return 0.5 * torch.cos(math.pi * x) + 0.5


def polynomial_envelope(x: Tensor, p: int) -> Tensor:
    """Return DimeNet's envelope of degree p + 2. It and two derivatives vanish at x = 1."""
    return 1 - x**p * ((p + 1) * (p + 2) / 2 - x * (p * (p + 2) - x * (p * (p + 1) / 2)))


def zonal_harmonics(
    cosine: Tensor, count: int, dim: int = -1, where: Tensor | None = None
) -> Tensor:
    """Return Y_l0 for l < count along a new axis `dim`, and zeros outside the mask `where`."""
    norm = [math.sqrt((2 * n + 1) / (4 * math.pi)) for n in range(count + 1)]
    one = torch.ones_like(cosine) if where is None else where.to(cosine.dtype)
    values = [norm[0] * one, norm[1] * one * cosine]
    for n in range(2, count):  # Bonnet's recursion for the Legendre polynomials
        older = values[n - 2] * (-(n - 1) / n * norm[n] / norm[n - 2])
        rise = (2 * n - 1) / n * norm[n] / norm[n - 1]
        values.append(older.addcmul_(cosine, values[n - 1], value=rise))
    return torch.stack(values[:count], dim)
