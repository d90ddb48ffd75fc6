"""The Fortran libraries that pip installs with optbench only on x86-64 Linux.

Without one, a level that needs it keeps its name, so that stored runs and sets open. Only computing
it is refused.
"""

from __future__ import annotations

import functools
import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from importlib.util import find_spec

from optbench.errors import InputError

#: The library that gives each dispersion correction.
DISPERSION_LIBRARIES = {"d3": "dftd3", "d3bj": "dftd3", "d4": "dftd4"}
#: Functionals whose own name includes a correction that libxc leaves to the caller.
INCLUDED_DISPERSION = {"cf22d": "d3"}
#: The lower bounds of pyproject.toml, which bind no installer on the other platforms.
OLDEST = {"dftd3": "1.3", "dftd4": "4.0", "tblite": "0.5"}


def how_to_install(library: str) -> str:
    """Return a sentence with the command that installs a library here without a compiler."""
    bound = f">={OLDEST[library]}"
    if sys.platform == "linux" and platform.machine() == "x86_64":
        return f"Run `pip install '{library}{bound}'`."
    conda = f"`conda install -c conda-forge '{library}-python{bound}'`"
    if sys.platform == "darwin":
        wheel = f"`pip install --only-binary {library} '{library}{bound}'`"
        return f"Run {wheel} on macOS 15 or newer, or {conda} in a conda environment."
    return f"It has no wheel for this platform, so run {conda} in a conda environment."


@functools.cache
def problem_with(library: str) -> str | None:
    """Return why a dispersion library cannot be used, as a clause, or None if it can."""
    if not find_spec(library):
        return "it is not installed"
    try:
        release = metadata.version(library)
    except metadata.PackageNotFoundError:
        return "the installed copy does not state its release"
    from packaging.version import Version

    if Version(release) < Version(OLDEST[library]):
        return f"the installed release, {release}, has wrong parameters for some functionals"
    return None


def require_library(level: str) -> None:
    """Raise an `InputError` if a level, by its canonical name, needs a library that is lacking."""
    functional = level.partition("/")[0]
    correction = INCLUDED_DISPERSION.get(functional, functional.rpartition("-")[2])
    library = DISPERSION_LIBRARIES.get(correction)
    if library and (problem := problem_with(library)):
        raise InputError(
            f"The level {level} needs {library} for its dispersion correction, but {problem}. "
            + how_to_install(library)
        )


def library_states() -> Iterator[tuple[str, str, str]]:
    """Yield the rows of `doctor` for the dispersion libraries."""
    for library, correction in (("dftd3", "D3"), ("dftd4", "D4")):
        if problem := problem_with(library):
            need = f"Levels with {correction} need it, but {problem}."
            yield library, "missing", f"{need} {how_to_install(library)}"
        else:
            yield library, "ready", f"{library} {metadata.version(library)}"
