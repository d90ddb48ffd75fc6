"""Geometries whose bonds differ from those of their start. The reactions are model-written."""

from __future__ import annotations

import numpy as np

from optbench.chem.connectivity import bonded_pairs
from optbench.chem.embedding import embed_one
from optbench.conformer import Floats, Geometry
from optbench.engines import registry
from optbench.engines.base import Engine
from optbench.geomopt import batch
from optbench.records import Protocol

REACTIONS = {
    "proton transfer": [
        "[NH3+]CC(=O)[O-]>NCC(=O)O", "CC(=O)[NH3+]>CC(N)=[OH+]", "[O-]CC(=O)O>OCC(=O)[O-]",
    ],
    "tautomer": [
        "C=CO>CC=O", "O=C1CC=CC=C1>Oc1ccccc1", "C=[N+]([O-])O>C[N+](=O)[O-]", "CS(C)=O>CSCO",
    ],
    "ring closure": ["C=CC=CC=C>C1=CCCC=C1", "C#C.C#C.C#C>c1ccccc1", "OCCCC=O>OC1CCCO1"],
    "strained ring": ["C12C3C1C4C2C34>c1ccccc1", "C1C2CC12>C=CC=C", "C1OO1>OC=O"],
    "loss of N2": ["CN=[N+]=[N-]>C=N.N#N", "[nH]1nnnn1>N=[N+]=[N-].N#N", "C1CN=NC1>C1CC1.N#N"],
    "loss of CO2": [
        "CC(=O)CC(=O)O>CC(C)=O.O=C=O", "O=C1OOC1=O>O=C=O.O=C=O",
        "[O-]C(=O)C(Cl)(Cl)Cl>[C-](Cl)(Cl)Cl.O=C=O",
    ],
    "explosion": [
        "[N-]=[N+]=NC(=O)N=[N+]=[N-]>[C-]#[O+].N#N.N#N.N#N",
        "O=[N+]([O-])OCCO[N+](=O)[O-]>O=C=O.O=C=O.O.O.N#N",
        "NC(N)=N[N+](=O)[O-]>[C-]#[O+].O.[H][H].N#N.N#N",
        "COCl(=O)(=O)=O>[C-]#[O+].O.Cl.O=O",
        "OS(=O)(=O)OO>OS(=O)O.O=O",
    ],
    # The margin was chosen on the reactions above, before these were computed.
    "held out": [
        "[N-]=[N+]=NN=[N+]=[N-]>N#N.N#N.N#N",
        "[N-]=[N+]=Nc1nnn[nH]1>C#N.N#N.N#N.N#N",
        "[N-]=[N+]=NS(=O)(=O)N=[N+]=[N-]>O=S=O.N#N.N#N.N#N",
        "N([N+](=O)[O-])[N+](=O)[O-]>[N-]=[N+]=O.O[N+](=O)[O-]",
        "O=C1C(=O)C(=O)C1=O>[C-]#[O+].[C-]#[O+].[C-]#[O+].[C-]#[O+]",
        "OCl(=O)(=O)=O>Cl.O=O.O=O",
        "O=S1(=O)CC1>C=C.O=S=O",
        "COP(O)O>CP(=O)(O)O",
        "CN(F)F>C#N.F.F",
        "C[N+]#N.O>C[OH2+].N#N",
        "BrC(Br)C([O-])=O>BrC1OC1=O.[Br-]",
        "CC(=O)OOC(C)=O>CC.O=C=O.O=C=O",
    ],
}  # fmt: skip


def ase_path(engine: Engine, start: Geometry) -> list[Floats]:
    (done,) = filter(None, batch.relax(engine, [start], Protocol(steps=150), keep_paths=True))
    return list(done.path[0]) if done.path else []


def built(smiles: str) -> Geometry:
    """Return molecules relaxed by xTB and set side by side, with the atoms in order of element."""
    xtb, parts = registry.create(registry.resolve("xtb")), []
    for part in (embed_one(each, 1) for each in smiles.split(".")):
        (done,) = filter(None, batch.relax(xtb, [part], Protocol(steps=40)))
        parts.append(part.moved_to(done.relaxation.positions + np.array([0, 0, 7 * len(parts)])))
    numbers = np.concatenate([part.numbers for part in parts])
    order = np.argsort(numbers, kind="stable")
    positions = np.concatenate([part.positions for part in parts])
    return Geometry(numbers[order], positions[order], sum(part.charge for part in parts))


def pulled(start: Geometry, count: int) -> Geometry:
    """Return a geometry with some of its hydrogens 3 Å from their atoms."""
    positions = start.positions.copy()
    pairs = (sorted(pair, key=start.numbers.__getitem__) for pair in bonded_pairs(start))
    for hydrogen, other in [pair for pair in pairs if start.numbers[pair[0]] == 1][:count]:
        bond = positions[hydrogen] - positions[other]
        positions[hydrogen] = positions[other] + 3 * bond / np.linalg.norm(bond)
    return start.moved_to(positions)
