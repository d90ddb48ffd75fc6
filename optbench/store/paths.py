"""Every step of each relaxation, as `--keep-trajectories` stores it beside the run's store."""

from __future__ import annotations

import contextlib
from collections.abc import Set as AbstractSet
from pathlib import Path
from typing import Self

import numpy as np

from optbench.conformer import Floats
from optbench.store import codec
from optbench.store.sqlite import PATHS_NAME, Store


class Paths:
    """The paths in one folder. Their file is made only when the first is added."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._opened = contextlib.ExitStack()
        self._store: Store | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def _open(self) -> Store:
        if self._store is None:
            self._store = self._opened.enter_context(Store(self._folder, PATHS_NAME, write=True))
        return self._store

    def add(self, job_id: str, key: str, frames: Floats, energies: Floats) -> None:
        """Store the positions (frames, atoms, 3) and the calculator's energies of one path."""
        body = {"positions": codec.pack(frames), "energies": energies.tolist()}
        self._open().put("path", job_id, key, body)
        self._open().commit()

    def keys(self, job_id: str) -> AbstractSet[str]:
        """Return the conformers that have a path."""
        exists = (self._folder / PATHS_NAME).exists()
        return self._open().keys("path", job_id) if exists else set()

    def get(self, job_id: str, key: str) -> tuple[Floats, Floats]:
        """Return what `add` stored."""
        body = self._open().read("path", job_id, key)[key]
        energies = np.array(body["energies"])
        return codec.unpack(body["positions"], len(energies), -1, 3), energies
