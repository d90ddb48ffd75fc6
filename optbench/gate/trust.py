"""What `check` will take from a baseline, which anyone who can open a pull request may edit.

Code and programs are run only if the command line names them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.cards import read_card
from optbench.engines.base import EngineSpec
from optbench.engines.live import Model, spec_of
from optbench.engines.options import Options, labelled, split, with_options
from optbench.engines.registry import traits
from optbench.engines.specs import MissingCalculatorError, resolve
from optbench.errors import InputError
from optbench.geomopt.optimizers import OPTIMIZERS, checked
from optbench.notices import Notice, notice
from optbench.progress import tell
from optbench.records import LIVE_PREFIX, Protocol


def calculator_for(before: str, given: Model | None, options: Options | None = None) -> EngineSpec:
    """Return the calculator on the command line, or else the baseline's if that is only data.

    The baseline's own calculator keeps the options that it had, unless `options` replaces them.
    """
    (stored, had), options = split(before), options or {}
    if is_own := given is None or (isinstance(given, str) and not given):
        if stored.startswith(LIVE_PREFIX):
            raise InputError(f"The baseline is of the {stored}. Give the calculator to check.")
        spec = _stored_calculator(stored)
    else:
        spec = spec_of(given)
    kept = {key: value for key, value in had.items() if key not in options}
    if kept and not is_own and (spec.live or spec.text != stored):
        tell(*dropped_options(kept, options, spec.name))
        kept = {}
    for key, value in kept.items():
        # Text could name a program, or a file that outside code would load.
        is_used_blindly = key == "program" or traits(spec.engine).outside_code
        if is_used_blindly and not isinstance(value, int | float | None):
            raise _refusal(f"the option {key!r}, which is not a number", "--calc-option")
    return with_options(spec, {**kept, **options})


def dropped_options(had: Options, has: Options, label: str) -> list[Notice]:
    """Return a warning if a calculator lacks options that the baseline's had."""
    words = labelled("", {key: had[key] for key in had if key not in has}).strip()
    return [notice("options-dropped", label=label, options=words)] if words else []


def _stored_calculator(stored: str) -> EngineSpec:
    try:
        path = Path(stored).expanduser()
        if path.suffix.lower() == ".toml" and path.is_file() and "url" in read_card(path).table:
            raise _refusal(f"the card {stored!r}, which downloads a file", "--calc")
        spec = resolve(stored)
    except (MissingCalculatorError, OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"The baseline's calculator is not here, so give --calc. {error}"
        ) from error
    if traits(spec.engine).outside_code or "program" in spec.settings:
        raise _refusal(f"the calculator {stored!r}, which runs outside code", "--calc")
    return spec


def protocol_for(
    stored: Protocol,
    *,
    optimizer: str | None = None,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    fmax: float | None = None,
) -> Protocol:
    """Return the baseline's protocol with the command line's changes."""
    if optimizer is None and stored.optimizer not in OPTIMIZERS:
        raise _refusal(f"the optimizer {stored.optimizer!r}, which is outside code", "--optimizer")
    same = optimizer is None or optimizer.lower() == stored.optimizer.lower()
    kept, given = dict(stored.options) if same else {}, dict(options or {})
    for key, value in kept.items():
        # Text could name a file to write or something to import.
        if key not in given and not isinstance(value, int | float | None):
            raise _refusal(f"the option {key!r}, which is not a number", "--optimizer-option")
    return checked(
        replace(
            stored,
            optimizer=optimizer or stored.optimizer,
            options=kept | given,
            steps=stored.steps if steps is None else steps,
            fmax=stored.fmax if fmax is None else fmax,
        )
    )


def _refusal(what: str, flag: str) -> InputError:
    return InputError(f"The baseline names {what}. If you trust it, give it with {flag}.")
