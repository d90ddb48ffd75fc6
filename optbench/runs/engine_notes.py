"""The warnings for what engines note of their results, such as that the fast SCF gave up."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from optbench.wording import counted, first_few


def note_warnings(label: str, notes: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """Yield a sentence for each distinct note, given the notes of every conformer by its id."""
    having = defaultdict(list)
    for name, own in notes.items():
        for note in dict.fromkeys(own):
            having[note].append(name)
    total = counted(len(notes), "conformer")
    for note, names in having.items():
        yield f"{label}: On {len(names):,} of {total} ({first_few(names)}), {note}."
