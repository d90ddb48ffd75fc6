"""The self-distillation set: drug-like molecules that the original network labels itself.

Training on them limits catastrophic forgetting. Each is two end groups on a linker. The parts are
common ones, which a network for drugs knows well. On rare groups its answers may be what the DFT
labels are there to correct.
"""

from __future__ import annotations

import numpy as np
from rdkit.Chem import rdForceFieldHelpers

from optbench.chem.bond_orders import from_smiles
from optbench.chem.embedding import embed
from optbench.chem.molecule import to_mol
from optbench.conformer import Geometry
from optbench.finetune.selection import with_noise

_NOISE = 0.02  # Å
# Each is attached by its first atom.
_ENDS = """
    C CC C(C)C C(C)(C)C CCO CCOC CC=C CC#N CC(N)=O CC(F)(F)F CC(=O)OC C1CC1 C1CCCC1 C1CCCCC1
    C1CCOCC1 CC1CCCO1 C1CCN(C)CC1 C1CCS(=O)(=O)C1 C1CCC(=O)N1 c1ccccc1 Cc1ccccc1 c1ccc(F)cc1
    c1ccccc1F c1ccc(Cl)cc1 c1ccccc1Cl c1cccc(Br)c1 c1ccc(OC)cc1 c1cccc(C)c1 c1ccc(O)cc1
    c1ccc(C#N)cc1 c1cccc(C(F)(F)F)c1 c1ccc(SC)cc1 c1ccc(C(C)=O)cc1 c1ccc(S(N)(=O)=O)cc1
    c1ccc2OCOc2c1 c1ccccn1 c1cccnc1 c1ccncc1 c1ncccn1 c1cnccn1 c1ccc(N)nc1 c1ccc(=O)[nH]c1
    c1ccco1 c1cccs1 c1ccc(Br)s1 c1ccc[nH]1 c1nccs1 c1cc(C)on1 c1cnn(C)c1 c1cc(C)[nH]n1 c1nccn1C
    c1nnc(C)s1 c1nc(C)no1 c1nnnn1C c1ncn[nH]1 Cn1cccn1 Cn1cncn1 c1c[nH]c2ccccc12 c1nc2ccccc2s1
    c1nc2ccccc2[nH]1 c1ccc2ncccc2c1 c1cn2ccccc2n1 c1cnn2cccnc12
    CC#C CCS(C)=O CCSC CCN(CC)CC CC(=O)N(C)C CCNS(C)(=O)=O C(C)C(=O)OCC C1CC2CCC1C2 C1CCCN1C(C)=O
    C1CCc2ccccc21 CN1C(=O)CCC1=O CN1C(=O)NC(C)(C)C1=O Cn1cnc2ccccc2c1=O c1cc(=O)n(C)c(=O)n1C
    c1ccc2NC(=O)COc2c1 c1cc2ccccc2o1 c1cc2ccccc2s1 c1nnc(SC)n1C c1nc2CCCCc2s1 c1cc(OC)c(OC)cc1
    c1ccc(C(N)=O)cc1 c1ccc(N(C)C)cc1 c1c(F)cccc1Cl c1cc(C)nc(C)n1 c1c(C)noc1C c1ccc(=O)n(C)n1
""".split()  # noqa: SIM905
# Each is attached by its first atom, and by the last outside a branch.
_LINKERS = """
    C(=O)N C(=O)N C(=O)NC CC(=O)N C(=O)N(C) C(=O)NC(C) NC(=O)N NC(=O)CS NC(=O)CO C(=O)NCC C(=O)O
    OC(=O)N S(=O)(=O)N S(=O)(=O)N(C) S(=O)(=O) O OC SC N NC C(=O) C(O)C C(=O)N2CCN(CC2) N2CCC(CC2)
    C(=O)N2CCCC2 C(=O)NCC(=O)N c2nc(no2) c2nc(cs2) c2cc(ncn2)N
    C(=O)N(CC)CC S(=O)(=O)N2CCN(CC2) NC(=O)CNC(=O)N C(=O)Nc2cccc(c2) OCCOC(=O) CSc2nnc(o2)
    C(=O)N2CCCC(C2)C(=O)N C(C#N)C
""".split()  # noqa: SIM905


def distillation_geometry(seed: int, number: int) -> Geometry | None:
    """Return an ETKDG geometry. MMFF relaxes every third, and every second gets noise."""
    random = np.random.default_rng([seed, number, 1])
    first, last = random.choice(_ENDS, 2)
    # Ring closure 9 joins the first end, which is written last, to the linker's first atom.
    smiles = f"{_with_ring_closure(random.choice(_LINKERS))}{last}.{_with_ring_closure(first)}"
    for geometry in embed(from_smiles(smiles), int(random.integers(2**30))):
        positions = geometry.positions
        if number % 3 == 0 and (mol := to_mol(geometry)):
            rdForceFieldHelpers.MMFFOptimizeMolecule(mol, maxIters=100)
            positions = mol.GetConformer().GetPositions()
        return geometry.moved_to(with_noise(positions, _NOISE * (number % 2), random))
    return None


def _with_ring_closure(part: str) -> str:
    return f"{part[0]}9{part[1:]}"
