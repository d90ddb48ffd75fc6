"""The warnings for what engines note of their results, such as that the fast SCF gave up."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from optbench.notices import Notice, notice


def engine_notices(label: str, notes: Mapping[str, Iterable[str]]) -> Iterator[Notice]:
    """Yield a notice for each distinct note, given the notes of every conformer by its id."""
    having = defaultdict(list)
    for name, own in notes.items():
        for note in dict.fromkeys(own):
            having[note].append(name)
    for note, ids in having.items():
        yield notice("engine-note", label=label, ids=ids, n=len(notes), note=note)
