import numpy as np


def energy_and_slope_error(engine, start):
    """Return the energy, and by how much the forces miss its slope along one line, in eV/Å."""
    line = np.sin(7 * start.positions)
    line /= np.linalg.norm(line)
    here, up, down = engine.compute(
        [start.moved_to(start.positions + step * line) for step in (0, 2e-3, -2e-3)]
    )
    return here.energy, abs(np.vdot(here.forces, line) - (down.energy - up.energy) / 4e-3)
