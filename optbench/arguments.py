"""The check that a public function's plain arguments have the types that it declares."""

from __future__ import annotations

import functools
import inspect
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, ParamSpec, TypeVar

from optbench.errors import InputError

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


def checks_types(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Make a wrong type of a plain argument an `InputError`, and NumPy's numbers Python's.

    A store would hold NumPy's numbers as text.
    """
    parameters = inspect.signature(function).parameters
    declared = {name: str(parameter.annotation) for name, parameter in parameters.items()}
    positional = [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]

    def converted(name: str, value: Any) -> Any:
        kind, optional, _ = declared.get(name, "").partition(" | None")
        if kind not in _KINDS or (optional and value is None):
            return value
        words, convert = _KINDS[kind]
        try:
            return convert(value)
        except TypeError:
            raise InputError(f"`{name}` must be {words}, not {reprlib.repr(value)}.") from None

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        for name, value in zip(positional, arguments, strict=False):
            converted(name, value)
        for name, value in keywords.items():
            keywords[name] = converted(name, value)
        return function(*arguments, **keywords)

    return checked


def _plain(value: Any) -> Any:
    return value.item() if type(value).__module__ == "numpy" and not value.shape else value


def _number(value: Any) -> Any:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError
    return _plain(value)


def _whole(value: Any) -> int:
    if _number(value) % 1:
        raise TypeError
    return int(value)


def _wholes(values: Iterable[Any]) -> list[int]:
    return list(map(_whole, values))


def _table(convert: Callable[[Any], Any], given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError
    return {key: convert(value) for key, value in given.items()}


_KINDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "int": ("a whole number", _whole),
    "float": ("a number", _number),
    "str": ("text", os.fspath),
    "Name": ("a path", os.fspath),
    "Sequence[int]": ("a list of whole numbers", _wholes),
    "Mapping[str, float]": ("a dictionary of numbers", functools.partial(_table, _number)),
    "Mapping[str, Any]": ("a dictionary", functools.partial(_table, _plain)),
}
