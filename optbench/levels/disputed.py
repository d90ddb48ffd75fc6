"""Functionals that libxc has only in part, or on which two programs disagree.

benchmarks/validation/level_functionals.py finds the disagreements.
"""

from __future__ import annotations

import re

#: Functionals that are not offered, each with the point on which Psi4 differs from libxc or dftd3.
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
# The terms that libxc leaves out, by the short name of a functional, its exchange or correlation.
_MISSING = {
    r".*vdw|c09x|df3-opt[12]|lv-rpw86": "the nonlocal correlation of vdW-DF",
    r"coach": "its three-body D4 dispersion",
    r"(cam-)?s12[gh]": "its D3 dispersion",
    r"vcml": "its rVV10 dispersion",
    r"(pw-)?erf|pbe-erf-gws|pmgb06|lypr|wpbeh|(ityh|sfat)(-.*)?": "its long-range part",
    r"epc1[78](-?[12])?": "the quantum protons that it is made for",
}


def wrong_in_psi4(functional: str) -> bool:
    """Return whether Psi4 computes another functional than PySCF for a canonical name."""
    return bool(_WRONG_IN_PSI4.fullmatch(functional))


def missing_term(functional: str) -> str | None:
    """Return what libxc's form of a functional lacks, given its canonical name, if anything."""
    parts = re.sub(r"-(d3|d3bj|d4|vv10)$", "", functional).split(",")
    if len(parts) == 2 and parts[0].startswith("hjs-"):  # the whole hjs functionals are complete
        return "its long-range part"
    for pattern, term in _MISSING.items():
        if any(re.fullmatch(pattern, part) for part in parts):
            return term
    return None
