"""The plain three-column tables of `list` and `doctor`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_STYLES = {
    "ready": "green",
    "ok": "green",
    "missing": "yellow",
    "conflict": "yellow",
    "differs": "yellow",
    "broken": "red",
}


def print_listing(headers: tuple[str, str, str], rows: Iterable[tuple[str, str, str]]) -> None:
    """Print names, states and details.

    A detail's second line is a shell command. It follows the table unwrapped, to be copied.
    """
    commands = defaultdict(list)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, header in enumerate(headers):
        table.add_column(header, no_wrap=index < 2, overflow="fold")
    for name, state, detail in rows:
        detail, _, command = detail.partition(":\n")
        if command:
            commands[command].append(name)
            detail += " (below)."
        table.add_row(Text(name), Text(state, _STYLES.get(state, "")), Text(detail))
    console = Console()
    console.print(table)
    console.print()
    for command, names in commands.items():
        console.print(Text(f"# The environment of {', '.join(names)}\n{command}\n"), soft_wrap=True)


def folded(names: Iterable[str]) -> list[str]:
    """Join names that differ in their last or first part, as in "PaiNN_train_{tiny, small}"."""
    names = list(names)
    for pattern in (r"(.+[-_])([^-_]+)()", r"()([^_]+)(_.+)"):
        alike = defaultdict(list)
        for name in names:
            parts = re.fullmatch(pattern, name)
            before, part, after = parts.groups() if parts else (name, "", "")
            alike[before, after].append(part)
        names = [
            before + (own[0] if len(own) == 1 else f"{{{', '.join(own)}}}") + after
            for (before, after), own in alike.items()
        ]
    return names
