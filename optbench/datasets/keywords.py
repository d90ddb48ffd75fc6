"""A decorator that shows `ReadOptions`' keywords in a function's signature and docstring."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from optbench.datasets.options import ReadOptions

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def spell_out(
    keywords: type,
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Return a decorator for a function that ends in `**name: Unpack[keywords]`.

    `help` then shows each keyword with its meaning, and any other keyword is a `TypeError`.
    """
    fields = [f for f in dataclasses.fields(ReadOptions) if f.name in keywords.__annotations__]

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        *own, _ = signature.parameters.values()
        more = [
            inspect.Parameter(f.name, kind, default=f.default, annotation=f.type) for f in fields
        ]
        signature = signature.replace(parameters=[*own, *more])

        @functools.wraps(function)
        def checked(*arguments: Arguments.args, **given: Arguments.kwargs) -> Returned:
            signature.bind(*arguments, **given)
            return function(*arguments, **given)

        lines = (f"{field.name}: {field.metadata['help']}" for field in fields)
        wrapped = (
            textwrap.fill(t, 96, initial_indent=" " * 4, subsequent_indent=" " * 8) for t in lines
        )
        checked.__doc__ = "\n".join([inspect.getdoc(function) or "", *wrapped])
        vars(checked)["__signature__"] = signature
        return checked

    return decorate
