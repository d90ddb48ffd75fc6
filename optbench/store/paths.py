"""Every step of each optimization, as `--keep-trajectories` stores it beside the run's store."""

from __future__ import annotations

import contextlib
import functools
from pathlib import Path

import numpy as np

from optbench.conformer import Floats
from optbench.store.schema import pack, unpack
from optbench.store.sqlite import PATHS_NAME, Store


class Paths(contextlib.ExitStack):
    """The paths in one folder. Their file is made only when the first is added."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    @functools.cached_property
    def _store(self) -> Store:
        return self.enter_context(Store(self._folder, PATHS_NAME, write=True))

    def add(self, job_id: str, key: str, frames: Floats, energies: Floats) -> None:
        """Store the positions (frames, atoms, 3) and the calculator's energies of one path."""
        body = {"positions": pack(frames), "energies": energies.tolist()}
        self._store.put("path", job_id, key, body)
        self._store.commit()

    def discard(self, job_id: str, key: str) -> None:
        """Remove a path, if there is one."""
        if (self._folder / PATHS_NAME).exists():
            self._store.remove("path", job_id, key)
            self._store.commit()

    def keys(self, job_id: str) -> set[str]:
        """Return the conformers that have a path."""
        exists = (self._folder / PATHS_NAME).exists()
        return self._store.keys("path", job_id) if exists else set()

    def get(self, job_id: str, key: str) -> tuple[Floats, Floats]:
        """Return what `add` stored."""
        body = self._store.read("path", job_id, key)[key]
        energies = np.array(body["energies"])
        return unpack(body["positions"], len(energies), -1, 3), energies
