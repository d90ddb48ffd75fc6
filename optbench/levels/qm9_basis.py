"""6-31G(2df,p) as QM9 has it, which neither PySCF nor the Basis Set Exchange does.

It is 6-31G with the d exponent of 6-31G* doubled and halved, one f shell, and the p shell of
6-31G** on hydrogen. Its d shells have six Cartesian functions and its f shell seven spherical ones.

PySCF cannot mix the two kinds. The sixth d function is r² exp(-a r²) = -d/da exp(-a r²), so here
every shell is spherical, and that function is an s shell: the difference of two close Gaussians.
"""

from __future__ import annotations

from typing import Any

NAME = "6-31g(2df,p)"
_P_EXPONENT = 1.1
_D_EXPONENTS = (1.6, 0.4)
_F_EXPONENTS = {"C": 0.8, "N": 1.0, "O": 1.4, "F": 1.85}
_SPREAD = 1.05  # of the two Gaussians: closer ones would lose digits in float32


def shells(symbol: str, unpolarized: list[Any]) -> list[Any]:
    """Return an element's shells, given those of 6-31G, or none if QM9 lacks the element."""
    if symbol == "H":
        return [*unpolarized, [1, [_P_EXPONENT, 1.0]]]
    if symbol not in _F_EXPONENTS:
        return []
    # PySCF's coefficients are those of normalized Gaussians, which have a factor a^(3/4).
    sixth = [
        [0, [a * _SPREAD, -(_SPREAD**-0.75)], [a / _SPREAD, _SPREAD**0.75]] for a in _D_EXPONENTS
    ]
    polarization = [*([2, [a, 1.0]] for a in _D_EXPONENTS), [3, [_F_EXPONENTS[symbol], 1.0]]]
    return sorted([*unpolarized, *sixth, *polarization], key=lambda shell: shell[0])
