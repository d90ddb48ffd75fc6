"""The packages that a card requires, and the environment of its own that a calculator may have."""

from __future__ import annotations

import contextlib
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from optbench.cards import Card, bundled_cards
from optbench.errors import InputError
from optbench.files import cache_folder

_FIND = "import sys, importlib.util as u; print('\\nfound:', *filter(u.find_spec, sys.argv[1:]))"
_FIND_SECONDS = 120.0


def interpreter_of(card: Card) -> Path | None:
    """Return the card's `python`, or else that of the named calculator's environment, if made."""
    if (python := card.file("python")) is None:
        folder = _folder(card)
        return folder / "bin/python" if folder and folder.exists() else None
    if "factory" not in card.table:
        raise InputError(f"{card.path}: `python` goes with a `factory`, which it runs.")
    if python.is_dir():
        raise InputError(
            f"{card.path}: `python` is a folder. Name the program in it, such as "
            f"{python / 'bin/python'}."
        )
    return python.absolute()  # not resolved, since a virtual environment's is a link


def missing_packages(card: Card) -> str | None:
    """Return how to install what a card requires, or None if all is installed.

    A command that makes an environment is on a line of its own.
    """
    python, folder = interpreter_of(card), _folder(card)
    if python and not python.is_file() and folder is None:
        return f"There is no interpreter {python}. Check `python`, which is relative to the card."
    lacking = _lacking(card, python)
    if python and folder and (lacking or not python.is_file()):
        commands = _commands(card, folder)
        return f"Its environment is incomplete. Remove {folder}, or complete it:\n{commands}"
    if not lacking:
        return None
    if "conda" in card.table:
        if folder:
            return f"Make its environment:\n{_commands(card, folder)}"
        return (
            f"Install {' '.join([*lacking, *map(str, card.get('conda', list))])} from conda-forge."
        )
    pip = [str(python), "-m", "pip"] if python else ["pip"]
    advice = f"Run `{shlex.join([*pip, 'install', *lacking])}`"
    return (
        f"{advice}, or make its environment:\n{_commands(card, folder)}" if folder else f"{advice}."
    )


def status(card: Card) -> tuple[str, str] | None:
    """Return a calculator's state, with its versions or what to do. None: it requires nothing."""
    if not _required(card):
        return None
    if advice := missing_packages(card):
        return "missing", advice
    trial = f"Try it with `optbench doctor --calc {card.name}`."
    if python := interpreter_of(card):
        return "ready", f"It runs under {python}. {trial}"
    from optbench.engines.importing import package_versions

    versions = package_versions(name for names in _required(card) for name in names)
    if (conflict := next(_conflicts(card), None)) and (folder := _folder(card)):
        return "conflict", f"{conflict}. Make its environment:\n{_commands(card, folder)}"
    return "ready", f"{', '.join(map(' '.join, versions.items()))}. {trial}"


def _required(card: Card) -> dict[tuple[str, ...], str]:
    """Return each required module, with any that may stand in for it, and its package."""
    required = {tuple(key.split("|")): to for key, to in card.get("requires", dict, {}).items()}
    for names, package in required.items():
        if not (all(map(str.isidentifier, names)) and isinstance(package, str)):
            raise InputError(f'{card.path}: write `requires` as {{ module = "its package" }}.')
    return required


def _folder(card: Card) -> Path | None:
    """Return the place for the environment of a named calculator, or of a copy of its card.

    It is named after the first required module, so the models of one package share it.
    """
    factory = card.get("factory", str)
    if factory is None or "python" in card.table:
        return None
    for named in bundled_cards("calculators").values():
        if named.table.get("factory") == factory and _required(named) and _required(card):
            return cache_folder().absolute() / "environments" / next(iter(_required(named)))[0]
    return None


def _lacking(card: Card, python: Path | None) -> list[str]:
    """Return the required packages that an interpreter, or else this process, does not have."""
    required = _required(card)
    modules = [name for names in required for name in names]
    found = _found_by(python, modules) if python and modules else set(filter(find_spec, modules))
    return [package for names, package in required.items() if found.isdisjoint(names)]


def _found_by(python: Path, modules: list[str]) -> set[str]:
    from optbench.engines.interpreter import environment_of

    try:
        done = subprocess.run(
            [str(python), "-c", _FIND, *modules],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd=python.parent,  # where no folder of the user's can pass for a module
            env=environment_of(python),
            timeout=_FIND_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return set()
    return set(done.stdout.decode(errors="replace").partition("\nfound:")[2].split())


def _commands(card: Card, folder: Path) -> str:
    """Return the shell commands that make a calculator's environment."""
    packages = [*_required(card).values(), "ase"]
    if "conda" in card.table:
        tool = next(filter(shutil.which, ("micromamba", "mamba", "conda")), "micromamba")
        create = [tool, "create", "-y", "-p", str(folder), "--override-channels"]
        others = map(str, card.get("conda", list))
        return shlex.join([*create, "-c", "conda-forge", *packages, *others])
    steps = (
        [sys.executable, "-m", "venv", str(folder)],
        [str(folder / "bin/python"), "-m", "pip", "install", *packages],
    )
    return " && ".join(map(shlex.join, steps))


def _conflicts(card: Card) -> Iterator[str]:
    """Describe each installed version that the card, or a package that it requires, rules out."""
    from packaging.requirements import Requirement

    def unmet(owner: str, wanted: Requirement) -> Iterator[str]:
        if wanted.marker is None or wanted.marker.evaluate({"extra": ""}):
            with contextlib.suppress(metadata.PackageNotFoundError, ValueError):
                if not wanted.specifier.contains(found := metadata.version(wanted.name), True):
                    yield f"{owner} needs {wanted.name}{wanted.specifier}, and {found} is installed"

    for names, text in _required(card).items():
        if any(map(find_spec, names[1:])):  # it stands in for the package
            continue
        with contextlib.suppress(metadata.PackageNotFoundError, ValueError):
            yield from unmet(card.name, package := Requirement(text))
            for needed in metadata.requires(package.name) or ():
                yield from unmet(package.name, Requirement(needed))
