"""The command class that every subcommand uses: options by subject, and an example at the end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Command(click.Command):
    """A command whose help lists its options under their subjects, and ends with examples."""

    def __init__(self, *arguments: Any, examples: tuple[str, ...], **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.examples = examples

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        subjects: dict[str, list[tuple[str, str]]] = {}
        titles = getattr(self.callback, "subjects", {})
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                title = titles.get(parameter.name, "Other options" if titles else "Options")
                subjects.setdefault(title, []).append(record)
        for title, records in subjects.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=22)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example" if len(self.examples) == 1 else "Examples"):
            for example in self.examples:
                formatter.write(f"  optbench {example}\n")


def command(name: str, *examples: str) -> Callable[[Callable[..., None]], Command]:
    """Return the decorator that makes a command. Each example is what follows `optbench`."""
    return click.command(name, cls=Command, examples=examples)


def subject(title: str, *options: Decorator) -> Decorator:
    """Return a decorator that adds some options, which the help lists under one title."""

    def add(function: Any) -> Any:
        for option in reversed(options):
            option(function)
            vars(function).setdefault("subjects", {})[function.__click_params__[-1].name] = title
        return function

    return add
