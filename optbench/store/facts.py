"""Typed access to a store, which is how runs, builds and fine-tuning all resume.

Each piece of work is looked up before it is done, and is put as soon as it is done.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, MutableMapping
from typing import Any, Self

from optbench.store.compact import compact
from optbench.store.schema import Record, decode, encode
from optbench.store.sqlite import Store


class Facts(MutableMapping[str, Record]):
    """The records of one kind and scope, by key. A write lasts once the store commits.

    >>> scores = Facts(store, "score", scope, Score)
    >>> scores["aspirin"] = Score(-17650.1)
    """

    def __init__(self, store: Store, kind: str, scope: str, schema: type[Record]) -> None:
        self.store, self.kind, self.scope, self._schema = store, kind, scope, schema
        self._loaded: dict[str, Record] | None = None

    def load(
        self, keys: Container[str] | None = None, migrate: Callable[[str, Any], Any] | None = None
    ) -> Self:
        """Read the records at once, so that later lookups need no store, and return them.

        Only `keys` are kept, if they are given. `migrate` gets each key and its JSON, as any
        release wrote it, and returns the JSON of today's schema.
        """
        self._loaded = {
            key: self._decode(key, migrate(key, body) if migrate else body)
            for key, body in self.store.each(self.kind, self.scope)
            if keys is None or key in keys
        }
        return self

    def _decode(self, key: str, body: object) -> Record:
        try:
            record = decode(self._schema, body)
        except ValueError as error:
            raise self.store.damaged(f"in the {self.kind} {key!r}: {error}") from error
        compact(record)
        return record

    def __getitem__(self, key: str) -> Record:
        if self._loaded is not None:
            return self._loaded[key]
        return self._decode(key, self.store.read(self.kind, self.scope, key)[key])

    def __setitem__(self, key: str, record: Record) -> None:
        if self._loaded is not None:
            self._loaded[key] = record
        self.store.put(self.kind, self.scope, key, encode(record))

    def __delitem__(self, key: str) -> None:
        if self._loaded is not None:
            del self._loaded[key]
        self.store.remove(self.kind, self.scope, key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys())

    def __len__(self) -> int:
        return len(self._keys())

    def _keys(self) -> dict[str, Record] | set[str]:
        return self.store.keys(self.kind, self.scope) if self._loaded is None else self._loaded
