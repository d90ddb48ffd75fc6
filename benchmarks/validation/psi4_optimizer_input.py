"""A Psi4 input that runs `psi4.optimize`, with its defaults, on another program's gradients.

It reads the molecule from standard input. For each step it then prints a line of positions and
reads one of the energy and gradient, as JSON in atomic units.
"""

import contextlib
import json
import sys

import numpy as np
import psi4


def ask(name, molecule, **_):
    print("positions", json.dumps(molecule.geometry().np.tolist()), flush=True)
    energy, gradient = json.loads(sys.stdin.readline())
    psi4.core.set_variable("CURRENT ENERGY", energy)
    orbitals = psi4.core.Wavefunction.build(molecule, "sto-3g")  # the driver wants some
    return psi4.core.Matrix.from_array(np.array(gradient)), orbitals


numbers, positions = json.loads(sys.stdin.readline())
start = psi4.core.Molecule.from_arrays(
    elez=numbers,
    geom=positions,
    units="Bohr",
    fix_com=True,
    fix_orientation=True,
    fix_symmetry="c1",
)
sys.modules[psi4.optimize.__module__].gradient = ask
with contextlib.suppress(psi4.OptimizationConvergenceError):
    psi4.optimize("scf", molecule=start)
    print("converged", flush=True)
