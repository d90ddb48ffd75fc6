"""The log in a run's folder: what was started, and the engine's output for each failure."""

from __future__ import annotations

import contextlib
import datetime
import textwrap
from pathlib import Path

LOG_NAME = "optbench.log"


class Log:
    """Appends to the log. A log that cannot be written never stops a run."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / LOG_NAME

    def write(self, message: str, detail: str = "") -> None:
        """Add a dated line, and any detail indented below it."""
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        below = textwrap.indent(detail.strip(), "    ") + "\n" if detail.strip() else ""
        with (
            contextlib.suppress(OSError),
            self.path.open("a", encoding="utf-8", errors="replace") as file,
        ):
            file.write(f"{now} {message}\n{below}")
