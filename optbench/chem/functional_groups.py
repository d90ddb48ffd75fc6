"""The common functional groups, by which bonds between the same elements are told apart."""

from __future__ import annotations

from typing import NamedTuple

from rdkit import Chem


class GroupBond(NamedTuple):
    """A bond of a named group."""

    name: str
    symbol: str | None = None  # of bonds that are equal by resonance, whatever their orders


_NITRO = "$([NX3](~[OX1])~[OX1])"
_CARBOXYLATE = "$([CX3](=O)[OX1-])"
_CARBONYL = "$([#6X3]=[OX1])"
_SULFONYL = "$([SX4](~[OX1])~[OX1])"
_AMIDINE = "$([CX3](=[NX2,NX3+])[NX3])"
# Each pattern is one bond, with its two atoms. A bond belongs to the first group that it matches.
_GROUPS = (
    (GroupBond("nitro", "–"), f"[{_NITRO}]~[OX1]"),
    (GroupBond("nitro"), f"[{_NITRO}]-*"),
    (GroupBond("nitroso"), "[$([NX2]=[OX1])]~*"),
    (GroupBond("N-oxide"), "[#7+]-[OX1-]"),
    (GroupBond("sulfonamide"), f"[{_SULFONYL};$(S[#7])]~*"),
    (GroupBond("sulfonate", "–"), f"[{_SULFONYL};$(S(~[OX1])(~[OX1])~[OX1])]~*"),
    (GroupBond("sulfonyl"), f"[{_SULFONYL}]~*"),
    (GroupBond("sulfoxide"), "[$([SX3]~[OX1])]~*"),
    (GroupBond("phosphoryl"), "[$([PX4]~[OX1])]~*"),
    (GroupBond("carboxylate", "–"), f"[{_CARBOXYLATE}]~*"),
    (GroupBond("urea"), "[$([CX3](=O)([#7])[#7])]~*"),
    (GroupBond("carbamate"), "[$([CX3](=O)([#7])[OX2])]~*"),
    (GroupBond("amide"), "[$([CX3](=O)[#7])]~[#7,OX1]"),
    (GroupBond("thioamide"), "[$([CX3](=S)[#7])]~[#7,SX1]"),
    (GroupBond("carboxylic acid"), "[$([CX3](=O)[OX2H])]~[#8]"),
    (GroupBond("ester"), "[$([CX3](=O)[OX2][#6])]~[#8]"),
    (GroupBond("amidine", "–"), f"[{_AMIDINE};$(C=[N+])]~[#7]"),
    (GroupBond("amidine"), f"[{_AMIDINE}]~[#7]"),
    (GroupBond("nitrile"), "[CX2]#[NX1]"),
    (GroupBond("biaryl"), "a-!@a"),
    (GroupBond("aryl carbonyl"), f"c-[{_CARBONYL};!a]"),
    (GroupBond("anilide"), f"c-[$([NX3][{_CARBONYL}])]"),
    (GroupBond("aryl amine"), "c-[NX3]"),
    (GroupBond("aryl ether"), "c-[$([OX2]([#6])[#6])]"),
    (GroupBond("phenol"), "c-[OX2H]"),
    (GroupBond("benzylic"), "c-[CX4]"),
    (GroupBond("conjugated"), "[$([CX3]=*)]-!@[$([CX3]=*),c]"),
    (GroupBond("ammonium"), "[NX4+]-[#6]"),
    (GroupBond("hydrazine"), "[NX3]-[NX3]"),
    (GroupBond("disulfide"), "[SX2]-[SX2]"),
)
_PATTERNS = [(group, Chem.MolFromSmarts(smarts)) for group, smarts in _GROUPS]
_MOST_MATCHES = 10_000


def named_bonds(mol: Chem.Mol) -> dict[frozenset[int], GroupBond]:
    """Return the group of each bond that has one, by the bond's two atoms."""
    return {
        frozenset(pair): group
        for group, pattern in reversed(_PATTERNS)
        for pair in mol.GetSubstructMatches(pattern, maxMatches=_MOST_MATCHES)
    }
