"""The formats of a report. Each is imported only when it is asked for."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from optbench.errors import InputError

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
