"""A run folder's SQLite file: checksummed JSON facts, each under a kind, a scope and a key.

It uses a rollback journal with full syncs. WAL needs memory shared by all processes, which a
network file system cannot give. `store.lock` keeps writers to one.
"""

from __future__ import annotations

import contextlib
import json
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import msgspec

from optbench.errors import InputError, MachineError
from optbench.files import replacing
from optbench.store.lock import locked

STORE_NAME = "optbench.sqlite"
PATHS_NAME = "paths.sqlite"  # apart, since it can be a hundred times as large
STORE_VERSION = 4  # the earlier ones have the same table, and are marked anew at the first write
_APPLICATION_ID = int.from_bytes(b"optb")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {STORE_VERSION};
CREATE TABLE facts (
    kind TEXT NOT NULL,
    scope TEXT NOT NULL,
    key TEXT NOT NULL,
    body TEXT NOT NULL,
    crc32 INTEGER NOT NULL,
    PRIMARY KEY (kind, scope, key)
);
"""
_MACHINE_CODES = {
    sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_NOMEM, sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL,
}  # fmt: skip


class Store:
    """Opens an existing store; with `write`, makes one where there is none."""

    def __init__(self, folder: Path, name: str = STORE_NAME, *, write: bool = False) -> None:
        self.path = folder / name
        with self._errors():
            if write and not self.path.exists():
                with (
                    replacing(self.path) as draft,
                    contextlib.closing(sqlite3.connect(draft)) as fresh,
                ):
                    fresh.executescript(_SCHEMA)
            # A reader asks for write access too: only so can it roll back a killed writer's
            # journal. SQLite falls back to reading if the file is protected.
            uri = f"{self.path.resolve().as_uri()}?mode=rw"
            self._db = sqlite3.connect(uri, uri=True, timeout=120)
            try:
                self._check(write)
            except BaseException:
                self._db.close()
                raise

    def _check(self, write: bool) -> None:
        if self._pragma("application_id") != _APPLICATION_ID:
            raise self.damaged("it is not an optbench store")
        version = self._pragma("user_version")
        if version > STORE_VERSION:
            raise InputError(
                f"{self.path} was written by a newer optbench (store version {version}; this one "
                f"reads up to {STORE_VERSION}). Upgrade optbench. The file was not changed."
            )
        self._marked = version == STORE_VERSION
        if version < 1 or self._pragma("integrity_check(1)") != "ok":
            raise self.damaged("it fails SQLite's integrity check")
        if write:
            self._pragma("synchronous = FULL")

    def _pragma(self, text: str) -> Any:
        row = self._db.execute(f"PRAGMA {text}").fetchone()
        return row and row[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[None]:
        """Let several reads see one state. A writer waits meanwhile."""
        self._db.execute("BEGIN")
        try:
            yield
        finally:
            self._db.rollback()

    def put(self, kind: str, scope: str, key: str, body: Any) -> None:
        """Write a fact. It lasts once `commit` is called."""
        text = json.dumps(body, separators=(",", ":"), default=str)
        with self._errors():
            self._db.execute(
                "INSERT INTO facts VALUES (?, ?, ?, ?, ?) ON CONFLICT (kind, scope, key) "
                "DO UPDATE SET body = excluded.body, crc32 = excluded.crc32",
                (kind, scope, key, text, _checksum(kind, scope, key, text)),
            )
            if not self._marked:
                self._pragma(f"user_version = {STORE_VERSION}")
                self._marked = True

    def remove(self, kind: str, scope: str, key: str) -> None:
        """Delete a fact."""
        with self._errors():
            self._db.execute(
                "DELETE FROM facts WHERE kind = ? AND scope = ? AND key = ?", (kind, scope, key)
            )

    def remove_within(self, owner: str, key: str) -> None:
        """Delete a key's facts of every kind, in each scope whose first word is `owner`."""
        with self._errors():
            places = self._db.execute("SELECT DISTINCT kind, scope FROM facts").fetchall()
        for kind, scope in places:
            if scope.partition(" ")[0] == owner:
                self.remove(kind, scope, key)

    def commit(self) -> None:
        """Make all that was put durable."""
        with self._errors():
            self._db.commit()

    def read(self, kind: str, scope: str, key: str | None = None) -> dict[str, Any]:
        """Return a scope's facts, or the one under `key`, by key, oldest first."""
        return dict(self.each(kind, scope, key))

    def each(self, kind: str, scope: str, key: str | None = None) -> Iterator[tuple[str, Any]]:
        """Yield what `read` returns, one key and fact at a time."""
        query = "SELECT key, body, crc32 FROM facts WHERE kind = ? AND scope = ?"
        with self._errors():
            if key is None:
                rows = self._db.execute(f"{query} ORDER BY rowid", (kind, scope))
            else:
                rows = self._db.execute(f"{query} AND key = ?", (kind, scope, key))
            with contextlib.closing(rows):
                for found, text, crc in rows:
                    if not isinstance(text, str) or crc != _checksum(kind, scope, found, text):
                        raise self.damaged(f"the {kind} {found!r} fails its checksum")
                    yield found, _parsed(text)

    def keys(self, kind: str, scope: str) -> set[str]:
        """Return a scope's keys, without reading its facts."""
        with self._errors():
            query = "SELECT key FROM facts WHERE kind = ? AND scope = ?"
            return {key for (key,) in self._db.execute(query, (kind, scope))}

    def scopes(self, kind: str) -> list[str]:
        """Return the scopes that hold facts of a kind."""
        with self._errors():
            query = "SELECT DISTINCT scope FROM facts WHERE kind = ?"
            return [scope for (scope,) in self._db.execute(query, (kind,))]

    def damaged(self, cause: str) -> InputError:
        """Return the error for a store that cannot be trusted."""
        return InputError(
            f"{self.path} is damaged ({cause}), and was not changed. Restore it from a backup, or "
            "start again in another place: DFT energies that are in the cache are not redone."
        )

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError as error:
            raise self.damaged("it holds broken text") from error
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _MACHINE_CODES:
                raise MachineError(
                    f"Cannot use {self.path}: {error}. What was stored is safe. Free some space "
                    "or mend the file system, then run the same command again to resume."
                ) from error
            if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
                raise InputError(
                    f"Cannot open or write {self.path}: {error}. Check its permissions and its "
                    "folder's, or copy the folder to a place that you can write to."
                ) from error
            raise self.damaged(str(error)) from error


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[Store]:
    """Yield a folder's store, made if need be, as its only writer."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Write to another place."
        ) from error
    with locked(folder), Store(folder, write=True) as store:
        yield store


def _parsed(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except ValueError:  # NaN, infinity or a lone surrogate, which only Python's JSON has
        return json.loads(text)


def _checksum(kind: str, scope: str, key: str, text: str) -> int:
    return zlib.crc32(f"{kind}\0{scope}\0{key}\0{text}".encode())
