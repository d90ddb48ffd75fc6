"""schnetpack's own ASE calculator over the weights of a GOLF PaiNN, as a plug-in.

    OPTBENCH_GOLF=path/to/NNP_checkpoint_actor \
        optbench run --calc benchmarks/speed/schnetpack_golf.py:factory

It needs `pip install schnetpack`, which optbench itself does not.
"""

import os
import typing

import torch

# schnetpack 2.0.4, the version that ∇²DFT used, imports a type variable that torch has renamed.
vars(torch.utils.data.dataloader).setdefault("T_co", typing.TypeVar("T_co", covariant=True))

import schnetpack  # noqa: E402
from schnetpack.interfaces import SpkCalculator  # noqa: E402

CUTOFF = 5.0  # Å


class GolfCalculator(SpkCalculator):
    """GOLF's files are bare state dicts, so the model is built here instead of unpickled."""

    def _load_model(self, model_file):
        painn = schnetpack.representation.PaiNN(
            n_atom_basis=128,
            n_interactions=3,
            radial_basis=schnetpack.nn.BesselRBF(50, CUTOFF),
            cutoff_fn=schnetpack.nn.CosineCutoff(CUTOFF),
        )
        model = schnetpack.model.NeuralNetworkPotential(
            painn,
            input_modules=[schnetpack.atomistic.PairwiseDistances()],
            output_modules=[
                schnetpack.atomistic.Atomwise(128, output_key="energy"),
                schnetpack.atomistic.Forces(),
            ],
        )
        state = torch.load(model_file, map_location="cpu", weights_only=True)
        model.load_state_dict({key.removeprefix("model."): value for key, value in state.items()})
        return model.eval()

    def calculate(self, atoms=None, properties=(), system_changes=()):
        # SpkCalculator keeps only what was asked for. An optimizer wants both at each step, and
        # would otherwise make it run the network three times a step.
        super().calculate(atoms, ["energy", "forces"], system_changes)


def factory(weights=None):
    """Return the calculator, with schnetpack's fastest neighbour list for one molecule."""
    return GolfCalculator(
        weights or os.environ["OPTBENCH_GOLF"],
        neighbor_list=schnetpack.transform.MatScipyNeighborList(CUTOFF),
        energy_unit="Hartree",
    )
