"""Prints the requirements of the `dev` extra, each pinned to its lower bound in pyproject.toml.

    python .ci/lowest_versions.py [EXTRA_TO_LEAVE_OUT ...]

A lower bound must name a release that exists, because `>=1.2` becomes `==1.2`.
"""

from __future__ import annotations

import re
import sys
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"
PROJECT = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]


def requirements_of(extra: str, left_out: Collection[str]) -> Iterator[str]:
    """Yield an extra's requirements, with those of the project's other extras that it names."""
    for text in PROJECT["optional-dependencies"][extra]:
        if text.startswith(f"{PROJECT['name']}["):
            for named in re.findall(r"[\w-]+", text)[1:]:
                if named not in left_out:
                    yield from requirements_of(named, left_out)
        else:
            yield text


def pinned(requirement: str) -> str:
    """Return a requirement with `==` in place of `>=`."""
    return re.sub(r"^([^;]*)>=", r"\1==", requirement)


if __name__ == "__main__":
    for requirement in (*PROJECT["dependencies"], *requirements_of("dev", sys.argv[1:])):
        print(pinned(requirement))
