"""The work folder of a build: every engine call as it arrives, so that none is made twice."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from optbench.conformer import Geometry
from optbench.errors import InputError
from optbench.files import digest
from optbench.geomopt.evaluations import Evaluation, Recipe, Termination
from optbench.log import Log
from optbench.progress import say
from optbench.records import OracleInfo
from optbench.store.corrected_levels import revision_marks
from optbench.store.lock import LOCK_NAME
from optbench.store.schema import decode, encode, pack
from optbench.store.sqlite import STORE_NAME, Store, writing

# Without and with frequencies. optbench 0.4 and earlier, which could stop on a saddle point, used
# other names: their calls are replayed, and their verdicts never read.
_VERDICTS = ("tested", "tested, with frequencies")


class Journal:
    """Facts are filed under what decides them, so they outlast an edit of the input."""

    def __init__(self, store: Store, recipe: Recipe) -> None:
        self._store = store
        self._recipe = recipe
        self._embedding = digest([recipe.conformers, recipe.seed])
        self._verdict = _VERDICTS[recipe.frequencies]
        self.log = Log(store.path.parent)
        self.commit = store.commit
        self.finished = False  # once set, the work folder goes

    def keep_to(self, oracle: OracleInfo) -> None:
        """Refuse to go on with another release of an engine than the one that began the work."""
        if oracle.release is None:
            return
        folder, began = self._store.path.parent, self._store.read("release", "").get(oracle.engine)
        if began not in (None, oracle.release):
            raise InputError(
                f"This build began with {oracle.engine} {began}, and {oracle.release} gives other "
                f"energies. Go on with {began}, or remove {folder} to start again."
            )
        if began is None and self._store.keys("call count", ""):
            say(f"If {oracle.engine} has been upgraded since this build began, remove {folder}.")
        self._store.put("release", "", oracle.engine, oracle.release)

    def key(self, start: Geometry) -> str:
        """Return the name of a start's relaxation."""
        oracle = self._recipe.oracle
        method = [oracle.engine, dict(oracle.settings), self._recipe.steps]
        state = [int(start.charge), int(start.multiplicity)]
        numbers = start.numbers.tolist()
        marks = revision_marks(oracle.settings["level"], numbers)
        return digest([method, numbers, pack(start.positions), state, *marks])

    def starts(self, smiles: str) -> list[Geometry] | None:
        """Return the starts that were embedded for a SMILES, or None."""
        bodies = self._store.read("starts", self._embedding, smiles).get(smiles)
        return None if bodies is None else decode(list[Geometry], bodies)

    def put_starts(self, smiles: str, starts: list[Geometry]) -> None:
        """Store the starts of a SMILES."""
        self._store.put("starts", self._embedding, smiles, encode(starts))

    def calls(self, key: str, count: int | None = None) -> list[Evaluation]:
        """Return the first `count` calls of a relaxation, or all."""
        if count is None:
            count = self._store.read("call count", "", key).get(key, 0)
        bodies = self._store.read("call", key)
        return [decode(Evaluation, bodies[str(index)]) for index in range(count)]

    def put_call(self, key: str, call: Evaluation) -> None:
        """Store a call. It displaces any from its index on, as when a cluster reruns a job."""
        if call.index < self._store.read("call count", "", key).get(key, 0):
            for name in _VERDICTS:  # they rest on the displaced calls
                self._store.remove("verdict", key, name)
        self._store.put("call", key, str(call.index), encode(call) | {"log": ""})
        self._store.put("call count", "", key, call.index + 1)

    def verdict(self, key: str) -> Termination | None:
        """Return how a relaxation ended, or None if it has not."""
        body = self._store.read("verdict", key, self._verdict).get(self._verdict)
        return None if body is None else Termination(**body)

    def put_verdict(self, key: str, verdict: Termination) -> None:
        """Store the end of a relaxation."""
        self._store.put("verdict", key, self._verdict, vars(verdict))


def work_folder(output: Path) -> Path:
    """Return where the build of a file keeps its work."""
    return output.with_name(f"{output.name}.work")


@contextlib.contextmanager
def open_journal(output: Path, recipe: Recipe) -> Iterator[Journal]:
    """Lock a build's work folder. Of a finished build only the log of failures stays."""
    folder = work_folder(output)
    with writing(folder) as store:
        journal = Journal(store, recipe)
        yield journal
    if journal.finished:
        remove_work(folder)


def remove_work(folder: Path, *files: Path) -> None:
    """Remove a work folder's store and these files, and the folder if nothing else is in it."""
    with contextlib.suppress(OSError):
        for file in (*files, folder / STORE_NAME, folder / LOCK_NAME):
            file.unlink()
        folder.rmdir()
