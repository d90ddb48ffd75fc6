"""The folder in which a build or a fine-tuning keeps its progress, so that it can resume."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from optbench.log import Log
from optbench.store.lock import LOCK_NAME
from optbench.store.sqlite import STORE_NAME, Store, writing


class WorkFolder:
    """A locked work folder, with its store and its log of failures."""

    def __init__(self, store: Store) -> None:
        self.store, self.path = store, store.path.parent
        self.log = Log(self.path)
        self.finished = False  # once this is set, the folder is removed when it is closed


def work_folder(output: Path) -> Path:
    """Return the path of the work folder that belongs to an output file."""
    return output.with_name(f"{output.name}.work")


@contextlib.contextmanager
def open_work_folder(output: Path, scratch: Sequence[str] = ()) -> Iterator[WorkFolder]:
    """Make and lock the work folder of an output file, and remove it if the work is finished.

    `scratch` has glob patterns for the caller's own files and folders in it. Anything else, such
    as a log of failures, is kept, and so then is the folder.
    """
    work = None
    try:
        with writing(work_folder(output)) as store:
            work = WorkFolder(store)
            yield work
    finally:
        if work is not None and work.finished:
            _remove(work.path, scratch)


def _remove(folder: Path, scratch: Sequence[str]) -> None:
    found = [path for pattern in scratch for path in folder.glob(pattern)]
    with contextlib.suppress(OSError):
        for path in (*found, folder / STORE_NAME, folder / LOCK_NAME):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink()
        folder.rmdir()
