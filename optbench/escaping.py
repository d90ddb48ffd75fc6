"""Escaping users' names and SMILES for the terminal, Markdown, LaTeX and spreadsheets."""

from __future__ import annotations

import re
import unicodedata

# Controls, line breaks, lone surrogates, direction overrides, and what XML forbids.
_UNPRINTABLE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]+"
)
# An underscore within a word is safe. The last cases would start a list or become links.
_MARKDOWN = re.compile(
    r"[\\`*\[\]|~$#!@]|(?<![^\W_])_|_(?![^\W_])|^[-+=]|(?<=www)\.|:(?=\S)|(?<=\d)[.)](?= .)"
)
_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "–": "--",
    "Å": r"\AA{}",
    "±": r"$\pm$",
    "²": "$^2$",
    "∇": r"$\nabla$",
    "°": r"$^\circ$",
    "⁻": "$^-$",
    "¹": "$^1$",
    "−": "$-$",
    "×": r"$\times$",
    "≡": r"$\equiv$",
    "→": r"$\rightarrow$",
    "≈": r"$\approx$",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
    "∞": r"$\infty$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"'}


def plain(text: str) -> str:
    """Return text on one line, with nothing that a terminal or an XML parser would act on."""
    return _UNPRINTABLE.sub(" ", text)


def markdown(text: str) -> str:
    """Return text that GitHub's Markdown shows as it is."""
    text = _MARKDOWN.sub(r"\\\g<0>", plain(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex(text: str) -> str:
    """Return ASCII that LaTeX sets as the text, with no package."""
    return "".join(map(_latex_character, plain(text)))


def spreadsheet(text: str) -> str:
    """Return a CSV field that no spreadsheet takes for a formula."""
    text = plain(text)
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@＝＋－＠])", r"\1'", text)


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if character.isupper() else name}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(character):04X})"
