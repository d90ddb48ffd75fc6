"""Resolving the text of `--calc` to an `EngineSpec`, without running a plug-in or a network."""

from __future__ import annotations

import difflib
import re
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, get_args

from optbench import downloads
from optbench.cards import Card, bundled_cards, named_card, read_card
from optbench.engines.base import EnergyZero, EngineSpec
from optbench.engines.environments import interpreter_of, missing_packages
from optbench.engines.neural.lineage import with_card_facts
from optbench.engines.setting_paths import anchored, located
from optbench.errors import InputError
from optbench.files import digest, sha256_of
from optbench.levels import DFT_ENGINES, LEVELS, find_level

ENTRY_POINT_GROUP = "optbench.calculators"
ENGINES = ("mmff", "uff", "xtb", "psi4", "pyscf", "neural", "ase")
_FACTORY = re.compile(r"(?P<where>.+\.py|[A-Za-z_][\w.]*):(?P<name>[A-Za-z_][\w.]*)")
_CARD_KEYS = {
    "version", "name", "description", "engine", "settings", "checkpoint", "factory", "elements",
    "neutral_singlets_only", "energy_zero", "url", "checksum", "licence", "citation", "published",
    "published_errors",
    "closed_shells_only", "level", "requires", "python", "conda",
}  # fmt: skip


class MissingCalculatorError(InputError):
    """The calculator's file or package is not on this machine."""


def resolve(text: str) -> EngineSpec:
    """Return the spec for a card's name or path, a checkpoint's path, or a plug-in's factory."""
    return replace(_resolve(text), text=text)


def _resolve(text: str) -> EngineSpec:
    cards = bundled_cards("calculators")
    path = Path(text).expanduser()
    if (card := named_card("calculators", text)) and (text in cards or not path.is_file()):
        return _from_card(card)
    if path.is_file():
        if path.suffix.lower() == ".toml":
            return _from_card(read_card(path))
        if path.suffix == ".py":
            raise InputError(f"Name the function that makes the calculator: {text}:FACTORY.")
        spec = EngineSpec(_checkpoint_name(path.resolve()), "neural")
        return with_card_facts(_with_file(spec, path))
    if _FACTORY.fullmatch(text):
        return _with_factory(EngineSpec(Path(text).name, "ase"), text, Path())
    registered = registered_factories()
    if text in registered:
        return _with_factory(EngineSpec(text, "ase"), registered[text], Path())
    if path.is_dir():
        raise InputError(f"{text!r} is a folder. Give --calc the checkpoint or the card in it.")
    if "/" in text or path.suffix:
        raise MissingCalculatorError(f"There is no file {text}. Check the path.")
    near = difflib.get_close_matches(text, [*cards, *registered], n=3)
    raise MissingCalculatorError(
        f"Unknown calculator {text!r}. "
        + (f"Did you mean {' or '.join(near)}? " if near else "")
        + "Give a name from `optbench list`, the path of a checkpoint or a card, or module:factory."
    )


def registered_factories() -> dict[str, str]:
    """Return the factories that installed packages offer, by name."""
    return {
        entry.name: f"{entry.module}:{entry.attr}"
        for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)
    }


def fingerprint(spec: EngineSpec) -> str:
    """Return a hash of what decides a calculator's results, but not of its name or place."""
    settings = {key: _content(value) for key, value in spec.settings.items() if key != "program"}
    elements = None if spec.elements is None else sorted(spec.elements)
    covers: list[object] = [elements, spec.neutral_singlets_only]
    if spec.closed_shells_only:  # only then, so that the hashes in earlier stores stay valid
        covers.append("closed shells")
    if spec.python:  # whose packages are not compared with those beside optbench
        covers.append("own interpreter")
    return digest([spec.engine, settings, spec.sha256, spec.factory, *covers])


def _content(value: Any) -> Any:
    """Replace a file's path by its hash, so that new weights under an old name are noticed."""
    if isinstance(value, list):
        return [_content(item) for item in value]
    if isinstance(value, str) and len(value) < 256 and Path(value).is_file():
        return sha256_of(Path(value))
    return value


def _checkpoint_name(path: Path) -> str:
    if path.name == "NNP_checkpoint_actor":  # GOLF names the folder, not the file
        return path.parent.name
    return path.stem


def _with_file(spec: EngineSpec, path: Path) -> EngineSpec:
    if not path.is_file():
        raise MissingCalculatorError(f"There is no file {path}. Check the path.")
    return replace(spec, file=path.resolve(), sha256=sha256_of(path))


def _with_factory(spec: EngineSpec, reference: str, folder: Path) -> EngineSpec:
    match = _FACTORY.fullmatch(reference)
    if match is None:
        raise InputError(f"{spec.name}: write the factory as module:name or file.py:name.")
    if not match["where"].endswith(".py"):
        return replace(spec, factory=reference)
    source = folder / Path(match["where"]).expanduser()
    return _with_file(replace(spec, factory=match["name"]), source)


def _from_card(card: Card) -> EngineSpec:
    unknown = sorted(set(card.table) - _CARD_KEYS)
    if unknown:
        raise InputError(
            f"{card.path}: unknown key `{unknown[0]}`. A calculator's own options go under "
            f"[settings]; a card's keys are {', '.join(sorted(_CARD_KEYS))}."
        )
    factory, checkpoint = card.get("factory", str), card.file("checkpoint")
    has_weights = checkpoint is not None or "url" in card.table
    engine = card.get("engine", str, "ase" if factory else "neural" if has_weights else None)
    if engine not in ENGINES:
        raise InputError(
            f"{card.path}: give a `factory`, a `checkpoint`, or an `engine` out of "
            f"{', '.join(ENGINES)}."
        )
    if (engine == "ase") != bool(factory) or (engine == "neural") != has_weights:
        raise InputError(
            f"{card.path}: the engine `ase` goes with a `factory`, and `neural` with a "
            "`checkpoint` or a `url`. A factory gets the path of its weights under [settings]."
        )
    energy_zero = card.get("energy_zero", str)
    if energy_zero not in (None, *get_args(EnergyZero)):
        raise InputError(f"{card.path}: `energy_zero` is one of {', '.join(get_args(EnergyZero))}.")
    spec = EngineSpec(
        card.name,
        engine,
        _settings(card, engine),
        elements=_elements(card),
        neutral_singlets_only=card.get("neutral_singlets_only", bool, False),
        energy_zero=energy_zero,
        level=_level(card),
        closed_shells_only=card.get("closed_shells_only", bool, False),
        python=interpreter_of(card),
    )
    if engine in DFT_ENGINES:
        spec = _with_one_level(spec, card)
    if advice := missing_packages(card):
        raise MissingCalculatorError(f"{card.name} is not installed. {advice}")
    if factory:
        return _with_factory(spec, factory, card.path.parent)
    if not has_weights:
        return spec
    try:
        return with_card_facts(_with_file(spec, checkpoint or downloads.fetch(card)))
    except downloads.UnreachableError as error:
        raise MissingCalculatorError(str(error)) from error


def _with_one_level(spec: EngineSpec, card: Card) -> EngineSpec:
    """Copy a DFT card's top-level `level` into its settings, and refuse two different levels."""
    if spec.level is None:
        return spec
    try:
        level, computed = (
            find_level(str(n)).name for n in (spec.level, spec.settings.get("level", spec.level))
        )
    except InputError as error:
        raise InputError(f"{card.path}: {error}") from None
    if computed != level:
        raise InputError(
            f"{card.path}: its `level` is {level}, but {computed} under [settings]. Drop one."
        )
    return replace(spec, settings={"level": level, **spec.settings})


def level_on_own_card(spec: EngineSpec) -> str | None:
    """Return the level that a user's card gives a DFT calculator. Bundled cards give None."""
    bundled = named_card("calculators", spec.text) is not None and "level" not in spec.options
    if "level" not in spec.settings or bundled:
        return None
    return find_level(str(spec.settings["level"])).name


def _settings(card: Card, engine: str) -> dict[str, Any]:
    """Return a card's settings, with the paths among them that lie beside a user's card."""
    settings = dict(card.get("settings", dict, {}))
    if card is not named_card("calculators", card.name):
        for key, value in settings.items():
            if engine == "ase" or (key == "program" and "/" in str(value)):
                settings[key] = anchored(located(card, key, value))
    return settings


def _level(card: Card) -> str | None:
    """Return the level on a card. A name without a basis, such as PBE0+MBD, is kept as it is."""
    text: str | None = card.get("level", str)
    if text is None or not ("/" in text or text.lower() in LEVELS):
        return text
    try:
        return find_level(text).name
    except InputError as error:
        raise InputError(f"{card.path}: {error}") from None


def _elements(card: Card) -> tuple[str, ...] | None:
    symbols = card.get("elements", list)
    if symbols is None:
        return None
    from ase.data import chemical_symbols

    for symbol in symbols:
        if symbol not in chemical_symbols:
            raise InputError(f'{card.path}: {symbol!r} in `elements` is not a symbol like "Cl".')
    return tuple(symbols)
