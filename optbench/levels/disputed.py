"""Functionals on which two programs disagree, as benchmarks/level_functionals.py finds them."""

from __future__ import annotations

import re

#: Names that no engine computes, and what Psi4 disputes with libxc or dftd3.
DISPUTED = {
    "zlp": "which of two functionals it is",
    "b97-2-d3": "its damping parameters",
    "mn15-d3bj": "its damping parameters",
}
# Psi4 1.3 gives these hybrid LDAs no exact exchange, and its older libxc has other formulas for the
# rest. The pattern has whole functionals, then exchange parts, then correlation parts.
_WRONG_IN_PSI4 = re.compile(
    r"lda0|cam-lda0|bn05|xb1k|x1b95|b0kcis|revscan|sg4|hcth-a"
    r"|(fd-lb94|fd-revlb94|hcth-a|lag),.*"
    r"|.*,(sg4|wi|karasiev|karasiev-mod|rpa|revscan|revscan-vv10|rregtm)"
)


def wrong_in_psi4(functional: str) -> bool:
    """Return whether Psi4 computes another functional than PySCF for a canonical name."""
    return bool(_WRONG_IN_PSI4.fullmatch(functional))
