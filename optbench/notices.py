"""Typed notices: all that optbench tells a user besides its figures and its errors.

Each folder's `notices.toml` has the wording of its notices, and no other file words them:

    [run.not-moved]                      # what it is about, and its code
    warning = "{label} did not move on {ids:#conformer} ({ids})."     # its severity, and its text
    remedy = "Lower --fmax."

`{ids}` shows the first few of a list, `{ids:#}` their number, and `{ids:#conformer}` that number
with a noun. A text or a remedy may be a table of variants, of which the value `case` picks one.
`was` holds the opening words by which a release that stored no codes worded the notice.
"""

from __future__ import annotations

import functools
import itertools
import string
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, get_args

from optbench.wording import counted, first_few

#: An error makes the figures wrong, and keeps a run from being a baseline. A warning changes what
#: they mean, and a note qualifies them. The terminal shows a detail only with --verbose.
Severity = Literal["error", "warning", "note", "detail"]
About = Literal["set", "run", "group", "conformer", "legend", "baseline", "command"]
Variants = Mapping[str, str]  # by case; a single wording has the key ""


@dataclass(frozen=True)
class NoticeKind:
    """What all notices of one code share."""

    code: str
    severity: Severity
    about: About
    text: Variants
    remedy: Variants
    was: str | None


class Notice(str):
    """One thing to tell the user. It is its own text, so the released lists of text hold it."""

    kind: NoticeKind
    values: Mapping[str, Any]
    statement: str  # the text without its remedy

    def __new__(cls, text: str, kind: NoticeKind | None = None) -> Self:
        self = super().__new__(cls, text)
        self.kind, self.values, self.statement = kind or kinds()["other-warning"], {}, text
        return self

    @property
    def code(self) -> str:
        """The name by which code, tests and JSON know it."""
        return self.kind.code

    @property
    def is_warning(self) -> bool:
        """Whether every output must show it."""
        return self.kind.severity in ("error", "warning")

    @property
    def line(self) -> str:
        """Its text as the terminal shows it."""
        return f"Warning: {self}" if self.is_warning else str(self)

    def of(self, name: str) -> Notice:
        """Return the same notice under the name of the run or the file that it concerns."""
        named = Notice(f"{name}: {self}", self.kind)
        named.values, named.statement = self.values, f"{name}: {self.statement}"
        return named

    def as_json(self) -> dict[str, str]:
        """Return its keys in a report."""
        return {"code": self.code, "severity": self.kind.severity, "text": str(self)}


class _Wording(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        is_list = isinstance(value, list | tuple)
        if format_spec.startswith("#"):
            number, noun = len(value) if is_list else value, format_spec[1:]
            return counted(number, noun) if noun else f"{number:,}"
        if is_list:
            return first_few(value, int(format_spec)) if format_spec else first_few(value)
        return format(value, format_spec)


def notice(code: str, /, **values: Any) -> Notice:
    """Return the notice of a code, worded from its values."""
    kind, case = kinds()[code], values.get("case", "")
    statement, remedy = (
        _Wording().vformat(variants.get(case, variants.get("", "")), (), values)
        for variants in (kind.text, kind.remedy)
    )
    made = Notice(f"{statement} {remedy}".strip(), kind)
    made.values, made.statement = values, statement
    return made


def restored(texts: Iterable[str], codes: Sequence[str] = ()) -> tuple[Notice, ...]:
    """Return stored warnings as notices. Those stored without codes are known by `was`."""
    pairs = itertools.zip_longest(texts, codes)
    return tuple(t if isinstance(t, Notice) else _restored(t, code) for t, code in pairs if t)


def _restored(text: str, code: str | None) -> Notice:
    by_opening = (kind for kind in kinds().values() if kind.was and text.startswith(kind.was))
    made = Notice(text, kinds().get(code) if code else next(by_opening, None))
    for opening in filter(None, (each.partition("{")[0] for each in made.kind.remedy.values())):
        made.statement = made.statement.partition(f" {opening}")[0]
    return made


def codes_of(texts: Iterable[str]) -> list[str]:
    """Return the code of each of some notices."""
    return [each.code for each in restored(texts)]


def read_kinds(path: Path) -> dict[str, NoticeKind]:
    """Return the kinds of notice in one `notices.toml`, by code."""
    found = {}
    for about, entries in tomllib.loads(path.read_text("utf-8")).items():
        for code, entry in entries.items():
            (severity,) = entry.keys() & get_args(Severity)
            text, remedy = (
                wording if isinstance(wording, dict) else {"": wording}
                for wording in (entry[severity], entry.get("remedy", ""))
            )
            found[code] = NoticeKind(code, severity, about, text, remedy, entry.get("was"))  # type: ignore[arg-type]
    return found


@functools.cache
def kinds() -> dict[str, NoticeKind]:
    """Return every kind of notice, by code."""
    files = sorted(Path(__file__).parent.rglob("notices.toml"))
    return {code: kind for path in files for code, kind in read_kinds(path).items()}
