"""Small checkpoints with random weights, so that tests need no outside data.

The network's own constructor says which tensors it wants, and they are made up as it asks. Every
size differs from the published one and from most others, so that a size used for another shows.
"""

import functools
import math
import re

import numpy as np
import torch
from scipy.special import sph_harm_y

from optbench.engines.base import EngineSpec, Hardware
from optbench.engines.neural.architectures import ARCHITECTURES
from optbench.engines.neural.engine import NeuralEngine
from optbench.engines.neural.spherical import sample_harmonics
from optbench.engines.neural.weights import Weights

BY_NAME = {architecture.name: architecture for architecture in ARCHITECTURES}
LMAX, MMAX = 3, 2
SIZES = {
    "elements": 40, "features": 12, "filters": 10, "radial": 9, "hidden": 14, "hidden 1": 7,
    "atom": 11, "edge": 13, "rbf": 5, "cbf": 3, "sbf": 6, "angular": 4, "trip in": 7,
    "trip out": 8, "quad in": 2, "quad out": 10, "pair in": 12, "pair out": 15,
    "basis": 3, "spherical": 36, "narrow": 5, "output": 11, "latent": 10, "head 1": 8,
    "head 2": 6, "head 3": 4, "channels": 8, "kernels": 7, "heads": 2, "alpha": 3, "values": 6,
    "attention": 5 * (LMAX + 1), "degrees": LMAX, "coefficients": (LMAX + 1) ** 2, "points": 400,
    "latitudes": 12, f"longitudes of order {LMAX}": 13, f"longitudes of order {MMAX}": 13,
}  # fmt: skip


def harmonics_at(points, lmax):
    """Real harmonics in e3nn's convention (points, D), from SciPy's complex ones."""
    x, y, z = np.asarray(points).T
    polar, azimuth = np.arccos(y), np.arctan2(x, z)
    columns = []
    for n in range(lmax + 1):
        for m in range(-n, n + 1):
            value = sph_harm_y(n, abs(m), polar, azimuth) * (-1) ** m * (2**0.5 if m else 1)
            columns.append(value.imag if m < 0 else value.real)
    return np.stack(columns, axis=1)


def spiral(count):
    """Points spread evenly over the sphere."""
    height = 1 - (2 * np.arange(count) + 1) / count
    turn, radius = np.arange(count) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(turn), height, radius * np.sin(turn)], axis=1)


def _grid(path, shape):
    mmax = int(path.split(".")[-2])
    y, areas = sample_harmonics(LMAX, *shape[:2])
    kept = [abs(m) <= mmax for n in range(LMAX + 1) for m in range(-n, n + 1)]
    return (y if "to_grid" in path else y * areas)[:, kept].reshape(shape)


#: Tensors that are not random, by a pattern of their name.
FIXED = {
    r"cutoff$": lambda path, shape: 5.0,
    r"offsets$|distance_expansion\.offset$": lambda path, shape: np.linspace(0, 5, *shape),
    r"rbf\.offset$": lambda path, shape: np.linspace(0, 1, *shape),
    r"widths$|stds\.weight$|scale_factor$|balance_degree_weight$": lambda path, shape: 0.7,
    r"freqs?$": lambda path, shape: np.arange(1.0, shape[0] + 1),
    r"sphere_points$": lambda path, shape: spiral(shape[0]),
    r"sphharm_weights": lambda path, shape: harmonics_at(spiral(shape[0]), LMAX),
    r"grid_mat$": _grid,
}


class Inventor(Weights):
    def __init__(self, bessel):
        super().__init__({}, "net.")
        self.made, self.bessel, self.random = {}, bessel, np.random.default_rng(0)

    def has(self, name):
        if name.endswith(".mean"):
            return name == "postprocessors.0.mean"
        return self.bessel if name.endswith("freqs") else int(name.rpartition(".")[2]) < 2

    def length(self, name, size):
        return SIZES[size]

    def _take(self, name, *shape):
        path, lengths = self.prefix + name, [SIZES.get(size, size) for size in shape]
        rule = next((rule for pattern, rule in FIXED.items() if re.search(pattern, path)), None)
        if rule:
            values = np.broadcast_to(rule(path, lengths), lengths)
        else:
            fan_in = 1 if len(shape) < 2 or shape[0] == "elements" else lengths[-1]
            values = self.random.normal(size=lengths) / math.sqrt(fan_in)
        self._tensors[path] = self.made[path] = torch.tensor(values, dtype=torch.float32)
        return super()._take(name, *shape)


@functools.cache
def _state_dict(name, bessel):
    inventor = Inventor(bessel)
    BY_NAME[name](inventor, BY_NAME[name].defaults)
    return inventor.made


def state_dict(name, bessel=False):
    """Return the tensors of a small network of the named architecture."""
    return dict(_state_dict(name, bessel))


def tame(name):
    """Return the same with smaller matrices, so that energies and forces are near 1."""
    fixed = re.compile("|".join(FIXED)).search
    return {k: v if fixed(k) or v.ndim < 2 else 0.4 * v for k, v in state_dict(name).items()}


def load(path, dtype=torch.float32, **spec):
    """Return the engine for a checkpoint."""
    return NeuralEngine(EngineSpec("test", "neural", file=path, **spec), Hardware(), dtype)


def engine_for(name, folder, dtype=torch.float32, tensors=None, **spec):
    """Save a small network, and load it as a user's would be."""
    torch.save(tensors or state_dict(name), folder / "small.pt")
    return load(folder / "small.pt", dtype, **spec)
