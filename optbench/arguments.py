"""The check that a public function's plain arguments have the types that it declares."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, ParamSpec, TypeVar

from optbench.errors import InputError

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


def checks_types(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Make a wrong type of a plain keyword an `InputError`, and NumPy's numbers Python's.

    A store would hold NumPy's numbers as text.
    """
    declared = {
        name: str(parameter.annotation)
        for name, parameter in inspect.signature(function).parameters.items()
    }

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        for name, value in keywords.items():
            kind, optional, _ = declared.get(name, "").partition(" | None")
            if kind in _KINDS and not (optional and value is None):
                words, convert = _KINDS[kind]
                try:
                    keywords[name] = convert(value)
                except TypeError:
                    raise InputError(f"`{name}` must be {words}, not {value!r}.") from None
        return function(*arguments, **keywords)

    return checked


def _plain(value: Any) -> Any:
    return value.item() if type(value).__module__ == "numpy" and not value.shape else value


def _number(value: Any) -> Any:
    if not isinstance(value, Real):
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
