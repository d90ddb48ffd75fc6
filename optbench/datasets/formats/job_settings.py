"""The settings in the input of a job of ORCA, Gaussian or Psi4 that may change its energy.

Only the harmless ones are listed. Any other is part of the level of theory, unless it is known to
be a numerical approximation, such as a grid.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

NUMERICAL = re.compile(
    r"(no)?(final|def)?gridx?[0-9]*|(no|split-)?ri(j|jk|jcosx|jonx|-jk?)?|(no)?cosx|autoaux"
    r"|\S*(/(c|jk?)$|cabs|optri).*|(basis\.aux|method\.\w*(grid|intacc)|scf\.(thresh|tcut)).*"
    r"|int\w*=(grid=.*|\w*fine\w*|acc2e=.*)|(no)?d\w*fit|auto|ro(hf|ks)|reference=(ro|cu)hf"
    r"|(\w+_type|df_basis_\w+|dft_\w+_(points|scheme)|\w+_tolerance|screening)=.*"
)
_ORCA_HARMLESS = re.compile(
    r"[ru]?hf|[ru]ks|dft|sp|energy|\w*opt(h|ts)?|(num|an)?freq|(en|num)grad|nmr|\w*scf|scfconv\d+"
    r"|\w*conv|(no)?(k?diis|damp|lshift|trah|autostart|usesym\w*|pop|mulliken|loewdin|mayer)|direct"
    r"|moread|pmodel|patom|hueckel|hcore|pal\d+|\w*print\w*|(xyz|pdb)file|keep\w+|bohrs|angs|uno"
    r"|nbo|npa|chelpg|hirshfeld|aim|frozencore|(cpcmc?|smd)(\(.*)?"
)
_ORCA_HARMLESS_BLOCKS = re.compile(
    r"pal|maxcore|output|geom|paras|coords|base|id|moinp|freq|plots|elprop|eprnmr|compound|nbo|loc"
)
_ORCA_HARMLESS_OPTIONS = re.compile(
    r"\b(max(iter|core|diis)|conv\w*|\w*tol\w*|guess\w*|moinp|autostart|print\w*(\[.*?\])?|\w*diis\w*"
    r"|\w*soscf\w*|(damp|shift)\w*|erroff|directresetfreq|stab\w+|epsilon|smd\w*)[ \t=]+[^\s;]+"
    r"|\b(cnv\w+|autotrah\w*)[ \t=]+[^\s;]+|\b(step_?)?end\b|\*+end of input\*+"
)
_GAUSSIAN_HARMLESS = re.compile(
    r"(sp|[fp]?opt\w*|freq\w*|force|scan|nmr|polar|stable|volume|geom\w*|guess|scf(cyc\w*|con\w*)?"
    r"|(no)?symm?\w*|pop\w*|density|prop|gf\w+|out\w*|punch|test|maxdisk|units?|temp\w*|pressure"
    r"|emp\w*|fchk|formcheck|genchk|chkbas\w*)(=.*)?|iop=([1267]/|3/3[36]=|5/13=).*"
    r"|scrf(=((ief|c)?pcm|smd|solvent=.*|check))?"
    r"|(ro|r|u)?(mp[2-5]|ccs?d|qcisd)\w*(-t)?(=(t|s?dt?q|fc|full|\w*direct|(maxcyc|conver).*))?"
)
_PSI4_HARMLESS = re.compile(
    r"(basis|\w*print\w*|debug|\w*guess\w*|df_scf_guess|\w*maxiter|\w*convergence|\w*diis\w*|soscf\w*"
    r"|damping_\w+|level_shift\w*|sad_\w+|stability_analysis|cachelevel|\w*mem\w*|\w*threads|pcm"
    r"|opt_\w+|step_type|\w*hess\w*|intrafrag_\w+|dynamic_level|ensure_bt_\w+|(max|rms)_\w+_g_\w+"
    r"|(frozen|fixed|ranged)_\w+|points|disp_size|normal_modes_write|\w*molden\w*|cubeprop_\w+|t|p"
    r"|writer_file_label|return_\w+|molecule|dertype|engine|ref_\w+|restart_file)=.*"
    r"|reference=[ru](hf|ks)|(freeze_core|perturb_h)=false|relativistic=no"
)
_VALUE = r"""(\[[^{}=:]*\]|[^\s,{}]*\([^()\n]*\)|[^\s,{}()]+)"""


def _kept(settings: Iterable[str], harmless: re.Pattern[str]) -> set[str]:
    return {each for each in settings if each and not harmless.fullmatch(each)}


def of_orca(keywords: Iterable[str], given: str) -> set[str]:
    """Return these keywords and the lines of the input's blocks, without the harmless ones."""
    settings = _kept(keywords, _ORCA_HARMLESS)
    for block, body in re.findall(r"(?s)% *(\w+)(.*?)(?=%|\n\s*[*!]|\Z)", given):
        if not _ORCA_HARMLESS_BLOCKS.fullmatch(block):
            lines = re.split("[\n;]", _ORCA_HARMLESS_OPTIONS.sub("", body))
            parts = (re.findall(r'[^\s=,"]+', line) for line in lines)
            settings |= {f"{block}.{p[0]}={','.join(p[1:])}".rstrip("=") for p in parts if p}
    return settings


def gaussian_options(route: str) -> list[str]:
    """Return a route's keywords, once for each option: `pop(a, b)` gives `pop=a` and `pop=b`."""
    route = re.sub(r" *= *", "=", re.sub(r"#([pnt]\b)?", " ", route))
    options = []
    for word in re.findall(r"(?:\((?:[^()]|\([^()]*\))*\)|[^\s,()])+", route):
        for part in re.split(r"/(?![^(]*\))", word) if word[:3] != "iop" else [word]:
            key, *values = re.split(r"=?\(|=", part, maxsplit=1)
            own = re.findall(r"[^\s,()]+", "".join(values))
            options += [f"{key}={each}" for each in own] or [key]
    return options


def of_gaussian(options: Iterable[str]) -> set[str]:
    """Return those of a route's options that are not harmless."""
    return _kept(options, _GAUSSIAN_HARMLESS)


def of_psi4(given: str) -> set[str]:
    """Return the options that an input sets in any syntax, and its calls' keyword arguments."""
    given = re.sub("['\"]", "", given)
    pairs = re.findall(r"(?m)^\s*set +(?:\w+ +(?=[a-z]\w*[ =]+[^\s=]))?(\w+)[ =]+([^{\s].*)", given)
    pairs += re.findall(
        rf"set_(?:global|local)_option\w*\((?:\w+, *(?=\w+,))?(\w+), *{_VALUE}", given
    )
    pairs += re.findall(r"\b(addcharge|assign)[( ](.*?)\)?(?:\n|$)", given)
    blocks = (
        r"(?m)(?:^\s*set\b[ \w=]*|set_\w*options\([\w, ]*)\{([^}]*)|^\s*pcm *=? *\{((?s:.*?))^\}"
    )
    for body in re.findall(blocks, given):
        pairs += re.findall(rf"(\w+)[ \t:=]+{_VALUE}", "".join(body))
    for name in re.findall(r"set_\w*options\((?:\w+, *)?(\w+)\)", given):
        for body in re.findall(rf"\b{name} *= *(?:dict\(|\{{)([^}}\)]*)", given):
            pairs += re.findall(rf"(\w+)[ \t:=]+{_VALUE}", body)
    calls = r"\b(?:energy|gradient|opt\w*|freq\w*|hessian) *\(((?:[^()]|\([^()]*\))*)"
    for arguments in re.findall(calls, given):
        pairs += re.findall(rf"(\w+) *= *{_VALUE}", arguments)
    spelled = {"on": "true", "yes": "true", "off": "false"}
    pairs = [(key.rpartition("__")[2], "".join(value.split())) for key, value in pairs]
    return _kept((f"{key}={spelled.get(value, value)}" for key, value in pairs), _PSI4_HARMLESS)
