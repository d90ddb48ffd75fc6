"""The `.res` file of a GMTKN55 subset, whose lines give reaction energies in kcal/mol.

    $tmer B_{T,G}/$f x -1 1 $w 0.598

says that the structure in the folder B_G lies 0.598 kcal/mol above that in B_T. The structures that
such lines join are one group. The file is a shell script, but is only read, never run.
"""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

from optbench.datasets.file_record import ReadingState, to_float
from optbench.datasets.formats.text import lines
from optbench.errors import InputError, shown

NAME = ".res"
_REACTION = re.compile(r"\s*\$tmer\s+(.+?)\s+x\s+(.+?)\s+\$w\s+(\S+)")
_MOST_BRACES = 3
_SAME_KCAL = 0.02  # by which two routes to one structure may differ, through rounding


def relative_energies(path: Path, reading: ReadingState) -> dict[str, tuple[str, float]]:
    """Return each folder's group, named after its first structure, and its relative energy."""
    steps: dict[str, list[tuple[str, float]]] = defaultdict(list)
    others = 0
    for number, line in lines(path, ReadingState(reading.options)):
        if not line.lstrip().startswith("$tmer"):
            continue
        try:
            weights, energy = _reaction(line)
        except ValueError:
            raise InputError(
                f"{path}, line {number}, is {shown(line.strip())}. Write a reaction as "
                "`$tmer A/$f B/$f x -1 1 $w ENERGY`."
            ) from None
        if sorted(weights.values()) != [-1, 1]:
            others += 1
            continue
        first, second = sorted(weights, key=weights.__getitem__)
        steps[first].append((second, energy))
        steps[second].append((first, -energy))
    if others and not steps:
        raise InputError(
            f"{path} has no reaction of one structure to one other, so its subset holds no "
            "conformers or isomers. Give the folder of a subset that does, such as ACONF."
        )
    if others:
        reading.notice("reactions-unused", case="form", per=path, path=path, n=others)
    return _groups(steps, path)


def _reaction(line: str) -> tuple[dict[str, float], float]:
    if not (found := _REACTION.match(line)):
        raise ValueError(line)
    names = [name.partition("/")[0] for word in found[1].split() for name in _expanded(word)]
    return dict(zip(names, map(to_float, found[2].split()), strict=True)), to_float(found[3])


def _expanded(word: str) -> list[str]:
    """Expand braces as a shell does: B_{T,G} is B_T and B_G."""
    if word.count("{") > _MOST_BRACES or word.count(",") > 30:
        raise ValueError(word)
    if not (braces := re.search(r"\{([^{}]*)\}", word)):
        return [word]
    start, end = word[: braces.start()], word[braces.end() :]
    return [name for part in braces[1].split(",") for name in _expanded(start + part + end)]


def _groups(steps: dict[str, list[tuple[str, float]]], path: Path) -> dict[str, tuple[str, float]]:
    found: dict[str, tuple[str, float]] = {}
    for group in steps:
        waiting = [] if group in found else [(group, 0.0)]
        while waiting:
            name, energy = waiting.pop()
            if name not in found:
                found[name] = group, energy
                waiting += [(other, energy + step) for other, step in steps[name]]
            elif not abs(found[name][1] - energy) <= _SAME_KCAL:
                raise InputError(f"The reactions in {path} give {name} two energies. Drop one.")
    return found
