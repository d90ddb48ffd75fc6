"""The formats of a report, each imported only when it is asked for, and writing one out."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from optbench.errors import InputError
from optbench.files import replacing

if TYPE_CHECKING:
    from optbench.report.grouping import Report

# Each format's module, function and file suffixes.
FORMATS = {
    "table": ("terminal", "to_text", [".txt"]),
    "json": ("json_report", "to_json", [".json"]),
    "csv": ("csv_report", "to_csv", [".csv"]),
    "md": ("markdown", "to_markdown", [".md"]),
    "latex": ("latex", "to_latex", [".tex"]),
    "html": ("page.render", "to_html", [".html", ".htm"]),
}
SCORECARD_FORMATS = [name for name in FORMATS if name != "csv"]


def format_of(path: Path | None) -> str:
    """Return the format that a file's suffix suggests, or else the table."""
    suffix = path.suffix.lower() if path else ""
    return next((name for name, (*_, suffixes) in FORMATS.items() if suffix in suffixes), "table")


def render(report: Report, format_name: str) -> str:
    """Return a report in one format."""
    if format_name not in FORMATS:
        raise InputError(f"Unknown format {format_name!r}. Choose from: {', '.join(FORMATS)}.")
    module, function, _ = FORMATS[format_name]
    return str(getattr(importlib.import_module(f"optbench.report.{module}"), function)(report))


def write_text(text: str, path: Path | None) -> None:
    """Write UTF-8 to a file, whole or not at all, or else to standard output."""
    from optbench.store.sqlite import STORE_NAME  # --help needs no store

    content = text.encode("utf-8", "replace")
    if path is None:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    elif path.name == STORE_NAME:
        raise InputError(f"{path} is the name of a run's store. Write to another file.")
    elif path.is_symlink() or (path.exists() and not path.is_file()):  # such as /dev/stdout
        try:
            path.write_bytes(content)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Check the path.") from error
    else:
        with replacing(path) as draft:
            draft.write_bytes(content)
