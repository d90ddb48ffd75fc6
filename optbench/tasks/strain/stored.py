"""The stored calls from one terminal geometry, which both modes of measuring strain share."""

from __future__ import annotations

from collections.abc import Sequence

from optbench.geomopt.evaluations import Evaluation


class StoredDescents:
    """The calls of a relaxation and those of an estimate, as one list for the store and the cache.

    The two modes make the same calls until the estimate stops to test for a saddle point. Until
    they part, the list holds one descent. After that it holds the relaxation's and then the
    estimate's, each from index 0, so that neither mode displaces a call of the other.
    """

    def __init__(self, stored: Sequence[Evaluation], estimate: bool) -> None:
        second = next((at for at, call in enumerate(stored) if at and call.index == 0), None)
        first = list(stored[:second])
        self._descents = [first, list(first if second is None else stored[second:])]
        self._parted = second is not None
        self.own = self._descents[estimate]

    def add(self, call: Evaluation) -> None:
        """Take a new call of this mode. It displaces this mode's calls from its index on."""
        self._parted = self._parted or 0 < call.index < len(self.own)
        self.own[call.index :] = [call]

    def all(self) -> list[Evaluation]:
        """Return the list to store."""
        return [call for each in self._descents for call in each] if self._parted else [*self.own]
