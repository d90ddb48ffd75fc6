"""`--calc-option`: settings that are given beside a calculator, and override those of its card.

A run stores them in its calculator's `spec`, as they would be typed, so baselines hold them too.
"""

from __future__ import annotations

import itertools
import json
import os
import shlex
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from optbench.engines.base import EngineSpec
from optbench.engines.setting_paths import anchored
from optbench.errors import InputError
from optbench.levels import DFT_ENGINES, find_level
from optbench.notices import notice
from optbench.progress import tell

Options = Mapping[str, Any]
_FLAG = " --calc-option "


def parse_option(text: str) -> tuple[str, Any]:
    """Return the key and the value of KEY=VALUE. The value is JSON if it can be, or else text."""
    key, _, value = text.partition("=")
    try:
        return key, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return key, value


def combinations(given: Options | None) -> list[Options]:
    """Return the options of each run. A list holds several values of its key."""
    if not isinstance(given, Mapping | None):
        raise InputError('`calc_options` must be a dictionary, such as {"weights": "last.pt"}.')
    choices = []
    for key, values in (given or {}).items():
        if not (isinstance(key, str) and key.isidentifier()):
            raise InputError(f"--calc-option needs the name of a keyword, not {key!r}.")
        listed = values if isinstance(values, list | tuple | range | np.ndarray) else [values]
        if not len(listed):
            raise InputError(f"The option `{key}` has an empty list of values. Give it one.")
        plain = (_plain(key, value) for value in listed)
        choices.append(list({json.dumps(value): (key, value) for value in plain}.values()))
        if len(choices[-1]) < len(listed):
            tell(notice("option-values-equal", key=key))
    return [dict(pairs) for pairs in itertools.product(*choices)]


def single(given: Options | None, command: str) -> Options:
    """Return the options of a command that takes one calculator."""
    options, *others = combinations(given)
    if others:
        key = next(key for key in options if _word(key, options) != _word(key, others[0]))
        raise InputError(f"`{command}` takes one calculator, so give `{key}` one value.")
    return options


def with_options(spec: EngineSpec, options: Options) -> EngineSpec:
    """Return a spec with these settings, and with a name that shows them."""
    if not options:
        return spec
    if spec.live and not spec.live.is_factory:
        raise InputError(
            f"{spec.name} is already made, and `calc_options` are a factory's keywords. Give its "
            "class or a function in its place, or drop them."
        )
    spec = replace(spec, name=labelled(spec.name, options), options=options)
    if spec.engine in DFT_ENGINES and "level" in options:
        level = find_level(str(options["level"])).name
        spec, options = replace(spec, level=level), {**options, "level": level}
    if spec.factory:
        options = {key: anchored(value) for key, value in options.items()}
    return replace(spec, settings={**spec.settings, **options})


def labelled(name: str, options: Options) -> str:
    """Return a calculator's name followed by its options, such as "xtb solvent=water"."""
    return " ".join([name, *(_word(key, options) for key in options)])


def spelled(text: str, options: Options) -> str:
    """Return what follows --calc on a command line that gives these options."""
    return _FLAG.join([text, *(shlex.quote(_word(key, options)) for key in sorted(options))])


def split(stored: str) -> tuple[str, Options]:
    """Return the calculator and the options that `spelled` joined."""
    text, _, rest = stored.partition(_FLAG)
    try:
        return text, dict(map(parse_option, shlex.split(rest)[::2]))
    except ValueError as error:
        raise InputError(f"The options in {stored!r} are damaged: {error}.") from error


def _word(key: str, options: Options) -> str:
    value = options[key]
    is_text = isinstance(value, str) and parse_option(f"={value}")[1] == value
    return f"{key}={value if is_text else json.dumps(value, separators=(',', ':'))}"


def _plain(key: str, value: Any) -> Any:
    """Return a value as a store holds it."""

    def convert(part: Any) -> Any:
        return part.item() if isinstance(part, np.generic) else os.fspath(part)

    try:
        return json.loads(json.dumps(value, default=convert, allow_nan=False))
    except (TypeError, ValueError):
        raise InputError(
            f"The option `{key}` must be text, a path, a finite number, true or false, or a list "
            f"or table of those, not {value!r}."
        ) from None
