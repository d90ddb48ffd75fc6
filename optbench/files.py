"""Small file-system helpers: the cache folder, hashes and atomic writes."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

import platformdirs

from optbench.errors import InputError, unreadable

Name = str | os.PathLike[str]  # a path, or the name of something bundled


def several(given: Name | Iterable[Name], keyword: str = "") -> list[str]:
    """Return the values of a flag that may be repeated, given as one or as many."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str | os.PathLike)
    return [as_text(value, keyword) for value in (given if is_many else [given])]  # type: ignore[union-attr]


def as_text(given: object, keyword: str = "") -> str:
    """Return a name or a path as text, or refuse an argument of any other type."""
    if isinstance(given, str | os.PathLike):
        return str(os.fspath(given))
    subject = f"`{keyword}` must be" if keyword else "Give"
    raise InputError(f"{subject} a name or a path. This is of type {type(given).__name__}.")


def cache_folder() -> Path:
    """Return the folder for downloads and oracle results. It may not exist yet."""
    chosen = os.environ.get("OPTBENCH_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("optbench")


def sha256_of(path: Path) -> str:
    """Return the hash of a file's content."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from error


def digest(value: object) -> str:
    """Return a hash of plain data that does not depend on the order of keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write a file atomically: yield a temporary path, and rename it to `path` on success.

    The temporary path has the same suffix.
    """
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "place."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
