"""Options that take one value, but were given more than once. The last wins, with a warning."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import click

from optbench.notices import Notice, notice


def repeated_options(
    command: click.Command, arguments: list[str], parent: click.Context | None = None
) -> Iterator[Notice]:
    """Yield a notice for each value on a command line that a later one replaces."""
    context = click.Context(command, parent, **command.context_settings)
    if isinstance(command, click.Group):
        if arguments and (inner := command.get_command(context, arguments[0])):
            yield from repeated_options(inner, arguments[1:], context)
        return
    try:
        values, _, order = command.make_parser(context).parse_args(list(arguments))
    except click.UsageError:  # parsing them in earnest reports it
        return
    for option, times in Counter(order).items():
        if times < 2 or not isinstance(option, click.Option) or option.is_flag:
            continue
        flag, given = option.opts[0], values[option.name or ""]
        if not option.multiple:
            yield notice("option-repeated", flag=flag, times=times, value=repr(given))
        elif "=" in (option.metavar or "") and flag != "--calc-option":  # whose values all count
            keys = Counter(text.partition("=")[0].strip() for text in given)
            for key in (key for key, count in keys.items() if count > 1):
                yield notice("option-repeated", case="key", flag=flag, key=key, times=keys[key])
