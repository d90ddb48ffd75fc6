"""MMFF94, and broken calculators that are made from it. Each class is a factory for --calc."""

import numpy as np

import optbench
from optbench.engines import registry
from optbench.units import BOHR, HARTREE


class sound(optbench.Engine):
    def __init__(self):
        self.engine = registry.create(registry.resolve("mmff"))

    def reset(self):
        self.engine.reset()

    def compute(self, geometries, *, forces=True):
        return [self.spoil(each, *self.engine.compute([each])) for each in geometries]

    def spoil(self, geometry, answer):
        if isinstance(answer, optbench.Failure):
            return answer
        return optbench.Result(*self.change(geometry, answer.energy, answer.forces))

    def change(self, geometry, energy, forces):
        return energy, forces


class zero_forces(sound):
    def change(self, geometry, energy, forces):
        return energy, 0 * forces


class forces_in_hartree(sound):
    def change(self, geometry, energy, forces):
        return energy, forces / HARTREE


class forces_per_bohr(sound):
    def change(self, geometry, energy, forces):
        return energy, forces * BOHR


class wrong_sign(sound):
    def change(self, geometry, energy, forces):
        return energy, -forces


class constant_energy(sound):
    def change(self, geometry, energy, forces):
        return -1.0, forces


class noisy(sound):
    def change(self, geometry, energy, forces):
        seed = np.frombuffer(geometry.positions.tobytes(), np.uint32)
        return energy, forces + np.random.default_rng(seed).normal(0, 0.05, forces.shape)


class fails_on_large(sound):
    def change(self, geometry, energy, forces):
        return (np.nan if len(geometry) > 8 else energy), forces


class fails_on_lowest(sound):
    """It fails on anti-difluoroethane alone, the zero of that molecule's conformer energies."""

    def change(self, geometry, energy, forces):
        fluorines = geometry.positions[geometry.numbers == 9]
        anti = len(fluorines) == 2 and np.linalg.norm(fluorines[0] - fluorines[1]) > 3.3
        return (np.nan if anti else energy), forces


class direct_forces(sound):
    """This one is not broken: like a direct-force network's, its forces are near the slope."""

    def change(self, geometry, energy, forces):
        return energy, 1.15 * forces + 0.05 * np.roll(forces, 1, axis=1)
