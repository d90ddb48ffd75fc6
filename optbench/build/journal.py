"""The stored progress of a build. It has every engine call, so that none is made twice."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from optbench.conformer import Geometry
from optbench.engines.base import FORCE_REVISION
from optbench.errors import InputError
from optbench.files import digest
from optbench.geomopt.evaluations import Evaluation, Recipe, Termination
from optbench.notices import notice
from optbench.progress import tell
from optbench.records import OracleInfo
from optbench.store.corrected_levels import revision_marks
from optbench.store.facts import Facts
from optbench.store.schema import pack
from optbench.store.work_folder import WorkFolder, open_work_folder

# The keys of a termination without and with frequencies. optbench 0.4 and earlier, which could stop
# on a saddle point, used other keys: their calls are replayed, and their terminations never read.
_TERMINATION_KEYS = ("tested", "tested, with frequencies")


class Journal:
    """A build's progress. Records are keyed by their inputs, so they outlast an edit of the set."""

    def __init__(self, folder: WorkFolder, recipe: Recipe) -> None:
        self.folder, self.log, self.commit = folder, folder.log, folder.store.commit
        self._store, self._recipe = folder.store, recipe
        self._termination_key = _TERMINATION_KEYS[recipe.frequencies]
        embedding = digest([recipe.conformers, recipe.seed])
        self.starts = Facts(folder.store, "starts", embedding, list[Geometry])  # by SMILES
        self._call_counts = Facts(folder.store, "call count", "", int)
        self._releases = Facts(folder.store, "release", "", str)  # by engine
        self._outdated: dict[str, bool] = {}  # by key

    def pin_release(self, oracle: OracleInfo) -> None:
        """Refuse to go on with another release of an engine than the one that began the work."""
        if oracle.release is None:
            return
        folder, began = self.folder.path, self._releases.get(oracle.engine)
        if began not in (None, oracle.release):
            raise InputError(
                f"This build began with {oracle.engine} {began}, and {oracle.release} gives other "
                f"energies. Go on with {began}, or remove {folder} to start again."
            )
        if began is None and self._call_counts:
            tell(notice("build-release-unknown", engine=oracle.engine, folder=folder))
        self._releases[oracle.engine] = oracle.release

    def key(self, start: Geometry) -> str:
        """Return the key under which the relaxation of a start is stored.

        A relaxation whose stored forces have since been corrected begins again under a new key.
        """
        oracle = self._recipe.oracle
        method = [oracle.engine, dict(oracle.settings), self._recipe.steps]
        state = [int(start.charge), int(start.multiplicity)]
        numbers = start.numbers.tolist()
        marks = revision_marks(oracle.settings["level"], numbers)
        key = digest([method, numbers, pack(start.positions), state, *marks])
        if key not in self._outdated:
            self._outdated[key] = any(
                call.is_outdated(oracle, start.numbers) for call in self.calls(key)
            )
        return digest([key, FORCE_REVISION]) if self._outdated[key] else key

    def calls(self, key: str, count: int | None = None) -> list[Evaluation]:
        """Return the first `count` engine calls of a relaxation, or all of them."""
        if count is None:
            count = self._call_counts.get(key, 0)
        calls = self._calls(key).load()
        return [calls[str(index)] for index in range(count)]

    def put_call(self, key: str, call: Evaluation) -> None:
        """Store a call. It displaces any from its index on, as when a cluster reruns a job."""
        if call.index < self._call_counts.get(key, 0):
            for name in _TERMINATION_KEYS:  # they rest on the displaced calls
                del self._terminations(key)[name]
        self._calls(key)[str(call.index)] = replace(call, log="")
        self._call_counts[key] = call.index + 1

    def termination(self, key: str) -> Termination | None:
        """Return how a relaxation ended, or None if it has not."""
        return self._terminations(key).get(self._termination_key)

    def put_termination(self, key: str, termination: Termination) -> None:
        """Store how a relaxation ended."""
        self._terminations(key)[self._termination_key] = termination

    def _calls(self, key: str) -> Facts[Evaluation]:
        return Facts(self._store, "call", key, Evaluation)

    def _terminations(self, key: str) -> Facts[Termination]:
        return Facts(self._store, "verdict", key, Termination)


@contextlib.contextmanager
def open_journal(output: Path, recipe: Recipe) -> Iterator[Journal]:
    """Lock a build's work folder, and yield its journal."""
    with open_work_folder(output) as folder:
        yield Journal(folder, recipe)
