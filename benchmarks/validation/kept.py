"""Measurements kept in a file of JSON lines, so that a long benchmark resumes."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Kept:
    """Each measurement is a line of its key and its value."""

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self._values = dict(map(json.loads, lines))

    def get(self, key: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        """Return a value from the file, or else measure it and add it."""
        if key not in self._values:
            self._values[key] = measure(*arguments)
            with self._path.open("a") as file:
                print(json.dumps([key, self._values[key]]), file=file)
        return self._values[key]
