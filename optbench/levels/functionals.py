"""Resolving any spelling of a functional to libxc's names and a dispersion correction."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, replace

from pyscf.dft import libxc

from optbench.errors import shown
from optbench.levels.disputed import DISPUTED, missing_term
from optbench.levels.libraries import DISPERSION_LIBRARIES, INCLUDED_DISPERSION, problem_with
from optbench.levels.spelling import UnknownPart, WithdrawnPart, key_of, nearest

B3LYP_VWN5, B3LYP_RPA = "HYB_GGA_XC_B3LYP5", "HYB_GGA_XC_B3LYP"
# Usual names that libxc does not have. A functional goes by the first name that it has here.
_NAMED = {
    "b3lyp": B3LYP_RPA,
    "b3lyp-rpa": B3LYP_RPA,
    "b3lypg": B3LYP_RPA,
    "pbe0": "HYB_GGA_XC_PBEH",
    "pbe1pbe": "HYB_GGA_XC_PBEH",
    "blyp": "GGA_X_B88,GGA_C_LYP",
    "bp86": "GGA_X_B88,GGA_C_P86",
    "olyp": "GGA_X_OPTX,GGA_C_LYP",
    "revpbe": "GGA_X_PBE_R,GGA_C_PBE",
    "rpbe": "GGA_X_RPBE,GGA_C_PBE",
    "pbesol": "GGA_X_PBE_SOL,GGA_C_PBE_SOL",
    "scan0": "HYB_MGGA_X_SCAN0,MGGA_C_SCAN",
    "svwn5": "LDA_X,LDA_C_VWN",
}
# These were fitted along with their correction, so that its name changes the functional too. Each
# has libxc's name, the correction, and the name of its damping in the correction's library.
_FITTED = {
    "wb97x-d": ("HYB_GGA_XC_WB97X_D", "chg", ""),
    "wb97x-d3": ("HYB_GGA_XC_WB97X_D3", "d3", "wb97x"),
    **{f"wb97x-{d}": ("HYB_GGA_XC_WB97X_V", d, "wb97x") for d in ("d3bj", "d4")},
    **{f"wb97m-{d}": ("HYB_MGGA_XC_WB97M_V", d, "wb97m") for d in ("d3bj", "d4")},
    **{f"b97m-{d}": ("MGGA_XC_B97M_V", d, "b97m") for d in ("d3bj", "d4")},
    **{f"b97-{d}": ("GGA_XC_B97_D", d, "b97d") for d in ("d3", "d3bj", "d4")},
}
_CORRECTIONS = {
    "d3": "d3", "d30": "d3", "d3zero": "d3", "d3bj": "d3bj", "d4": "d4", "vv10": "vv10",
    "nl": "vv10",
}  # fmt: skip
# VV10's b: Hujo and Grimme, J. Chem. Theory Comput. 7, 3866 (2011); for bp86, pbe and pbe0,
# Kesharwani, Karton and Martin. These are the values that Psi4 has.
_VV10_B = {
    "blyp": 4.0, "revpbe": 3.7, "b3lyp": 4.8, "b3pw91": 4.5, "tpss": 5.0, "tpss0": 5.5, "bp86": 4.4,
    "pbe": 6.4, "pbe0": 6.9,
}  # fmt: skip
_VV10_C = 0.0093
_LIBXC_NAME = re.compile(r"(?:HYB_)?(LDA|GGA|MGGA)_(XC|X|C)(?:_(.+))?")
# These cannot be levels: they lack a correction that they were fitted with, have no energy, use
# another kernel than VV10's or than erf(ωr)/r, or are not for three dimensions.
_UNUSABLE = re.compile(
    r"_(D3?|3C|LBM?|TB09|BJ06|RPP09|TIH)$|RVV10|_(CAMY|LCY)_|YUKAWA|_[12]D(_|$)|_(B2|WB2)G?P+LYP"
)


@dataclass(frozen=True)
class Functional:
    """A functional with its dispersion correction."""

    name: str  # the canonical name, with the correction
    libxc: str  # one name, or those of exchange and of correlation with a comma between
    dispersion: str | None = None  # chg, d3, d3bj or d4
    damping: str = ""  # its parameters' name in the correction's library
    vv10: tuple[float, float] | None = None  # b and C


def find_functional(text: str) -> Functional:
    """Return the functional that a text spells, or raise `UnknownPart`."""
    found = _parse(text)
    if dispute := DISPUTED.get(found.name):
        raise WithdrawnPart(f"{found.name} is not offered, because programs disagree on {dispute}.")
    return found


def _parse(text: str) -> Functional:
    key = key_of(text)
    splits = [(key.removesuffix(end), d) for end, d in _CORRECTIONS.items() if key.endswith(end)]
    for spelled in (key, *(stem + correction for stem, correction in splits)):
        for name, parts in _FITTED.items():
            if key_of(name) == spelled:
                return Functional(name, *parts)
    if plain := _uncorrected(key):
        included = INCLUDED_DISPERSION.get(plain.name)
        return replace(_with_dispersion(plain, included), name=plain.name) if included else plain
    for stem, correction in splits:
        if plain := _uncorrected(stem):
            return _with_dispersion(plain, correction)
    stem, _, end = text.rpartition("-")
    if _uncorrected(key_of(stem)) and re.match(r"d\d?|mbd|ts|xdm", end):
        raise UnknownPart(
            f"{shown(end)} is no dispersion correction here. Choose from d3, d3bj, d4 and vv10."
        )
    known = [*_FITTED, *_names().values()]
    hint = nearest(text, known + [f"{name}-{end}" for name in known if end in _CORRECTIONS])
    raise UnknownPart(f"{shown(text)} is no functional that libxc has whole.{hint}")


@functools.cache
def has_exact_exchange(name: str) -> bool:
    """Return whether a functional is a global or a range-separated hybrid."""
    try:
        return "HYB_" in find_functional(name).libxc
    except UnknownPart:
        return False


def _uncorrected(key: str) -> Functional | None:
    """Return the functional that a key names, without an added dispersion correction, or None."""
    exchange, comma, correlation = key.partition(",")
    if comma:
        components = _components().get(("X", exchange)), _components().get(("C", correlation))
        names = ",".join(map(str, components)) if all(components) else None
    else:
        names = _spellings().get(key)
    if names is None:
        if not comma and (term := missing_term(key)):  # an older libxc lacks some of these names
            raise WithdrawnPart(f"{key} is not offered, because neither engine has {term}.")
        return None
    name = _names().get(names) or ",".join(map(_component_name, names.split(","), "XC"))
    if term := missing_term(",".join(map(_short, names.split(",")))):
        raise WithdrawnPart(f"{name} is not offered, because neither engine has {term}.")
    if libxc.needs_laplacian(names):
        raise UnknownPart(f"{name} needs the Laplacian of the density, which neither engine gives.")
    vv10 = tuple(libxc.nlc_coeff(names)[0][0]) if libxc.is_nlc(names) else None
    return Functional(name, names, vv10=vv10)


def _with_dispersion(plain: Functional, correction: str) -> Functional:
    if plain.vv10:
        raise UnknownPart(f"{plain.name} has VV10 dispersion already. Leave out -{correction}.")
    name, damping = f"{plain.name}-{correction}", key_of(plain.name).replace("b3lyp5", "b3lyp")
    if correction == "vv10" and damping in _VV10_B:
        return replace(plain, name=name, vv10=(_VV10_B[damping], _VV10_C))
    # Without its library a correction is taken on trust, and `require_library` refuses the level.
    usable = [d for d, library in DISPERSION_LIBRARIES.items() if not problem_with(library)]
    if correction != "vv10" and (correction not in usable or _has_damping(correction, damping)):
        return replace(plain, name=name, dispersion=correction, damping=damping)
    others = [d for d in usable if _has_damping(d, damping)]
    if damping in _VV10_B:
        others.append("vv10")
    none = " It has none for the others." if len(usable) == len(DISPERSION_LIBRARIES) else ""
    has = f" It has some for {', '.join(others)}." if others else none
    raise UnknownPart(f"{plain.name} has no parameters for {correction}.{has}")


def damping_parameters(correction: str, name: str) -> object:
    """Return the damping parameters of dftd3 or dftd4. Only D4 gets its three-body term."""
    if correction == "d4":
        from dftd4.interface import DampingParam

        return DampingParam(method=name, atm=True)
    from dftd3.interface import RationalDampingParam, ZeroDampingParam

    return (ZeroDampingParam if correction == "d3" else RationalDampingParam)(
        method=name, atm=False
    )


def _has_damping(correction: str, name: str) -> bool:
    try:
        damping_parameters(correction, name)
    except RuntimeError:
        return False
    return True


def _short(name: str) -> str:
    match = _LIBXC_NAME.fullmatch(name)
    assert match
    return (match[3] or "slater").lower().replace("_", "-")


def _component_name(name: str, role: str) -> str:
    """Return the short name of an exchange or correlation part, or libxc's if that is ambiguous."""
    short = _short(name)
    return short if _components()[role, key_of(short)] == name else name.lower()


@functools.cache
def _library() -> list[tuple[str, str, str]]:
    """Return the name, rung (LDA, GGA, MGGA) and role (X, C, XC) of libxc's usable functionals."""
    matches = map(_LIBXC_NAME.fullmatch, sorted(libxc.available_libxc_functionals()))
    return [(m[0], m[1], m[2]) for m in matches if m and not _UNUSABLE.search(m[0])]


@functools.cache
def _components() -> dict[tuple[str, str], str]:
    """Return exchange and correlation functionals by role and key.

    If several functionals share a short name, the lowest rung wins, and a pure one over a hybrid.
    """
    components: dict[tuple[str, str], str] = {}
    rungs = ("LDA", "GGA", "MGGA")
    ranked = sorted(_library(), key=lambda row: (rungs.index(row[1]), row[0].startswith("HYB")))
    for name, _, role in ranked:
        for spelling in (_short(name), name):
            components.setdefault((role, key_of(spelling)), name)
    return components


@functools.cache
def _complete_functionals() -> list[tuple[str, str]]:
    """Return (name, libxc's names) for each spelling of each functional, preferred ones first."""
    correlations = {(rung, _short(name)): name for name, rung, role in _library() if role == "C"}
    found = [*_NAMED.items(), *((_short(name), name) for name, _, r in _library() if r == "XC")]
    for name, rung, role in _library():
        if role == "X" and (partner := correlations.get((rung, _short(name)))):
            found.append((_short(name), f"{name},{partner}"))
    return found + [(name, name) for name, _, role in _library() if role == "XC"]


@functools.cache
def _spellings() -> dict[str, str]:
    """Return libxc's names by the key of each spelling."""
    return {key_of(name): names for name, names in reversed(_complete_functionals())}


@functools.cache
def _names() -> dict[str, str]:
    """Return the canonical name of each functional by libxc's names."""
    return {
        names: n
        for n, names in reversed(_complete_functionals())
        if _spellings()[key_of(n)] == names
    }
