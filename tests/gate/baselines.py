"""A small set at the level gfn2-xtb, baselines on it, and damaged weights."""

from optbench.conformer import Conformer, ConformerSet, SetInfo
from optbench.engines import registry
from optbench.files import digest
from optbench.records import Protocol
from optbench.runs.pipeline import execute
from optbench.runs.plan import Plan
from optbench.tasks.relaxation.task import RELAXATION
from optbench.workers.resources import Resources
from tests.gate.worst_case import relaxed
from tests.support import embed, optbench

MOLECULES = ["OCCF", "NC(=O)CCl", "CS(N)(=O)=O", "CC(=O)OCC"]
WEIGHTS = "NNP_checkpoint_actor"


def xtb_set(molecules):
    """Return ETKDG starts with references at gfn2-xtb."""
    xtb, conformers = registry.create(registry.resolve("xtb")), []
    for smiles in molecules:
        start = embed(smiles)
        optimum = relaxed(xtb, start, Protocol(fmax=0.005)).positions
        first, last = xtb.compute([start, start.moved_to(optimum)], forces=False)
        conformers.append(
            Conformer(smiles, smiles, start, smiles, first.energy, None, last.energy, optimum)
        )
    return ConformerSet(SetInfo("small", digest(molecules), "gfn2-xtb", "xtb"), tuple(conformers))


def make_baseline(calculator, data, folder):
    """Run a calculator into a folder, and return the baseline that is written there."""
    spec, alone = registry.resolve(str(calculator)), Resources(workers=1, use_cache=False)
    execute([spec], Plan(data, Protocol(), "xtb", [RELAXATION]), folder, alone)
    optbench("baseline", folder, "--output", folder / "baseline.json")
    return folder / "baseline.json"


def with_noise(source, target, size):
    """Write a copy of a state dict with each weight matrix moved by `size` of its own spread."""
    import torch

    torch.manual_seed(0)
    state = torch.load(source, map_location="cpu", weights_only=True)
    for name, tensor in state.items():
        if name.endswith("weight"):
            tensor += size * tensor.std() * torch.randn_like(tensor)
    torch.save(state, target)
    return target
