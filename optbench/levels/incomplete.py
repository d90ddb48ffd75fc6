"""Functionals of libxc that lack a term which their published name includes."""

from __future__ import annotations

import re

# Each pattern matches the short name of a whole functional, or of its exchange or correlation.
_MISSING = {
    r".*vdw|c09x|df3-opt[12]|lv-rpw86": "the nonlocal correlation of vdW-DF",
    r"coach": "its three-body D4 dispersion",
    r"(cam-)?s12[gh]": "its D3 dispersion",
    r"vcml": "its rVV10 dispersion",
    r"(pw-)?erf|pbe-erf-gws|pmgb06|lypr|wpbeh|(ityh|sfat)(-.*)?": "its long-range part",
    r"epc1[78](-?[12])?": "the quantum protons that it is made for",
}


def missing_term(functional: str) -> str | None:
    """Return what libxc's form of a functional lacks, given its canonical name, if anything."""
    parts = re.sub(r"-(d3|d3bj|d4|vv10)$", "", functional).split(",")
    if len(parts) == 2 and parts[0].startswith("hjs-"):  # the whole hjs functionals are complete
        return "its long-range part"
    for pattern, term in _MISSING.items():
        if any(re.fullmatch(pattern, part) for part in parts):
            return term
    return None
