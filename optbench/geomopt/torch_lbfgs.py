"""PyTorch's own code for `--optimizer TorchLBFGS`. It checks the options, and runs unusual ones."""

from __future__ import annotations

from typing import Any

import torch

from optbench.conformer import Floats
from optbench.geomopt.adapter import OptimizerAdapter
from optbench.units import HARTREE


class TorchLBFGS(OptimizerAdapter):
    """PyTorch's L-BFGS on float32 positions in Å and energies in Hartree.

    It has no line search and no limit on a step. The authors call it with `max_iter=5`. It keeps
    its history between calls, so five calls with `max_iter=1` take the same five steps.
    """

    def __init__(
        self, atoms: Any, logfile: None = None, lr: float = 1, history_size: int = 100
    ) -> None:
        super().__init__(atoms)
        self._positions = torch.tensor(atoms.positions, dtype=torch.float32)
        atoms.set_positions(self._positions.double().numpy())
        self._lbfgs = torch.optim.LBFGS(
            [self._positions], lr=lr, max_iter=1, history_size=history_size
        )

    def next_positions(self, positions: Floats, energy: float, forces: Floats) -> Floats | None:
        self._positions.copy_(torch.from_numpy(positions))  # a constraint may have moved them
        before = self._positions.clone()
        self._positions.grad = torch.tensor(-forces / HARTREE, dtype=torch.float32)
        self._lbfgs.step(lambda: energy / HARTREE)
        # It does not move once a step promises under 1e-9 Hartree, and then never moves again.
        return None if self._positions.equal(before) else self._positions.double().numpy()
