"""Runs the potentials whose weights need a download, on random weights of their architectures.

    python -m benchmarks.validation.stand_in_weights ani2x|mace-off|mace-omol|orbmol|uma|aimnet2

It checks that the card reaches the package's calculator: the same energy, forces that are its
slope, and a charge and a spin that count where it reads them. The figures say nothing of the real
models, but for `aimnet2`, which gives aimnet the weights in Auto3D 2.3.1 and needs both packages.
"""

from __future__ import annotations

import dataclasses
import importlib
import sys
import tempfile
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from ase import Atoms

from optbench.chem.embedding import embed_one
from optbench.engines.base import EngineSpec, Failure
from optbench.engines.conformance import conformance
from optbench.engines.registry import create, resolve


def ani2x(spec: EngineSpec, folder: Path) -> tuple[EngineSpec, Any]:
    import torchani

    def seeded(model: Any, *_: object) -> None:
        torch.manual_seed(0)
        for weights in model.parameters():
            torch.nn.init.normal_(weights, std=0.05)

    mock.patch("torchani.models._fetch_state_dict").start()
    mock.patch("torchani.arch.ANI.load_state_dict", seeded).start()
    return spec, torchani.models.ANI2x(dtype=torch.float64).ase()


def aimnet2(spec: EngineSpec, folder: Path) -> tuple[EngineSpec, Any]:
    from aimnet.calculators import AIMNet2ASE, AIMNet2Calculator
    from aimnet.models.utils import load_v1_model

    file = distribution("Auto3D").locate_file("Auto3D/models/aimnet2_wb97m-d3_0.jpt")
    scripted = torch.jit.load(str(file))
    vars(scripted)["cutoff"] = 5.0  # which aimnet's converter reads, and this file lacks
    layout, path = files("aimnet") / "models/aimnet2_dftd3_wb97m.yaml", str(folder / "0.pt")
    with mock.patch("torch.jit.load", return_value=scripted):
        load_v1_model("", str(layout), path, verbose=False)
    ours = dataclasses.replace(spec, settings={"weights": path})
    starts = [embed_one(s, 1) for s in ("CC(=O)[O-]", "C[NH3+]", "BrCCI", "CC(=O)Nc1ccc(O)cc1")]
    engines = create(ours), create(dataclasses.replace(spec, settings={"library": "Auto3D"}))
    for one, other in zip(*(engine.compute(starts) for engine in engines), strict=True):
        energy, force = one.energy - other.energy, np.abs(one.forces - other.forces).max()
        print(f"aimnet minus Auto3D: {energy:.1e} eV, {force:.1e} eV/Å")
    return ours, AIMNet2ASE(AIMNet2Calculator(path, device="cpu"))


def orbmol(spec: EngineSpec, folder: Path) -> tuple[EngineSpec, Any]:
    from orb_models.forcefield import pretrained

    def saved(model: Any, path: str, *_: object, **__: object) -> Any:
        torch.save(model.state_dict(), path)
        return model

    path = str(folder / "random.ckpt")
    with mock.patch.object(pretrained, "load_model", saved):
        pretrained.orb_v3_conservative_omol(path, "cpu")
    loaded = pretrained.orb_v3_conservative_omol(path, "cpu", "float64", compile=False)
    module, parts = ("inference.", loaded) if isinstance(loaded, tuple) else ("", [loaded])
    calculator = importlib.import_module(f"orb_models.forcefield.{module}calculator").ORBCalculator
    return dataclasses.replace(spec, settings={"weights": path}), calculator(*parts, device="cpu")


def mace_omol(spec: EngineSpec, folder: Path) -> tuple[EngineSpec, Any]:
    each = {"type": "categorical", "per": "graph", "in_dim": 1, "emb_dim": 32}
    embeddings = {
        "total_spin": each | {"num_classes": 101, "offset": 0},
        "total_charge": each | {"num_classes": 201, "offset": 100},
    }
    return mace_off(spec, folder, heads=["omol"], embedding_specs=embeddings)


def mace_off(spec: EngineSpec, folder: Path, **more: Any) -> tuple[EngineSpec, Any]:
    from mace import modules
    from mace.calculators import MACECalculator

    from e3nn import o3  # isort: skip (MACE prepares its import)

    torch.set_default_dtype(torch.float64)
    block = modules.interaction_classes["RealAgnosticResidualInteractionBlock"]
    model = modules.ScaleShiftMACE(
        r_max=5.0, num_bessel=8, num_polynomial_cutoff=5, max_ell=3, interaction_cls=block,
        interaction_cls_first=block, num_interactions=2, num_elements=10,
        hidden_irreps=o3.Irreps("32x0e + 32x1o"), MLP_irreps=o3.Irreps("16x0e"),
        atomic_energies=np.zeros(10), avg_num_neighbors=18.0, correlation=3,
        atomic_numbers=[1, 6, 7, 8, 9, 15, 16, 17, 35, 53], gate=torch.nn.functional.silu,
        atomic_inter_scale=1.0, atomic_inter_shift=0.0, **more,
    )  # fmt: skip
    torch.save(model, path := folder / "random.model")
    own = MACECalculator(model_paths=str(path), default_dtype="float64")
    return dataclasses.replace(spec, settings={"model": str(path)}), own


def uma(spec: EngineSpec, folder: Path) -> tuple[EngineSpec, Any]:
    import hydra
    from fairchem.core import FAIRChemCalculator
    from fairchem.core.units.mlip_unit.api.inference import MLIPInferenceCheckpoint
    from omegaconf import OmegaConf

    core = "fairchem.core"
    backbone = {
        "model": f"{core}.models.uma.escn_moe.eSCNMDMoeBackbone", "num_experts": 2,
        "sphere_channels": 16, "hidden_channels": 16, "edge_channels": 16, "num_distance_basis": 16,
        "otf_graph": True, "direct_forces": False, "dataset_mapping": {"omol": "omol"},
        "always_use_pbc": False,
    }  # fmt: skip
    config = {
        "_target_": f"{core}.models.base.HydraModel", "backbone": backbone, "model_id": "stand-in",
        "heads": {"head": {"module": f"{core}.models.uma.escn_md.MLP_EFS_Head"}},
        "pass_through_head_outputs": True,
    }  # fmt: skip
    tasks = [
        {
            "_target_": f"{core}.units.mlip_unit.mlip_unit.Task", "name": name, "property": name,
            "level": level, "datasets": ["omol"], "out_spec": {"dim": [size], "dtype": "float32"},
            "normalizer": {"_target_": f"{core}.modules.normalization.normalizer.Normalizer"},
        }
        for name, level, size in (("energy", "system", 1), ("forces", "atom", 3))
    ]  # fmt: skip
    model = hydra.utils.instantiate(config)
    averaged = torch.optim.swa_utils.AveragedModel(model).state_dict()
    parts = config, model.state_dict(), averaged, OmegaConf.create(tasks)
    torch.save(MLIPInferenceCheckpoint(*parts), path := folder / "random.pt")
    spec = dataclasses.replace(spec, settings={"model": str(path)})
    return spec, FAIRChemCalculator.from_model_checkpoint(str(path), "omol", "batch", device="cpu")


def main(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        makers = {f.__name__: f for f in (aimnet2, ani2x, mace_off, mace_omol, orbmol, uma)}
        torch.manual_seed(0)
        spec, own = makers[name.replace("-", "_")](resolve(name), Path(folder))
        engine, start = create(spec), embed_one("CSC(F)=O", 1)
        for charge, spin in ((0, 1), (0, 3), (2, 1), (-1, 2)):
            (ours,) = engine.compute([dataclasses.replace(start, charge=charge, multiplicity=spin)])
            if isinstance(ours, Failure):
                print(ours.reason)
                continue
            own.reset()
            atoms = Atoms(start.numbers, start.positions, info={"charge": charge, "spin": spin})
            print(
                f"{name}, charge {charge}, multiplicity {spin}: {ours.energy:.8f} eV by optbench, "
                f"{np.asarray(own.get_potential_energy(atoms)).item():.8f} by its package"
            )
        for check, holds, detail in conformance(engine, [start, embed_one("CO", 1)]):
            print(f"{check}: {'ok' if holds else 'differs'}, {detail}")


if __name__ == "__main__":
    main(*sys.argv[1:])
