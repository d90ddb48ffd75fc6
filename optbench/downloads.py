"""Checkpoints and sets that a card gives by URL: fetched once, verified, and kept in the cache."""

from __future__ import annotations

import contextlib
import hashlib
import re
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from optbench import archives
from optbench.cards import Card
from optbench.errors import InputError, unreadable
from optbench.files import cache_folder, replacing, sha256_of

_S3_PART_BYTES = 8 * 2**20
_CHECKSUM = re.compile(r"(files-)?sha256:[0-9a-f]{64}|[0-9a-f]{32}(-\d+)?")


class UnreachableError(InputError):
    """A file is not in the cache and could not be downloaded."""


def parts_of(card: Card) -> list[str]:
    """Return the names of a card's downloads: "" for its key `url`, and "x" for `x_url`."""
    return [key[:-3].rstrip("_") for key in card.table if key == "url" or key.endswith("_url")]


def member_patterns(card: Card) -> list[str]:
    """Return the patterns of the files that are read, and verified, in a card's archive."""
    patterns: list[str] = card.get("members", list, [])
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"{card.path}: `members` must list patterns of paths, each in quotes.")
    return patterns


def is_ready(card: Card, part: str = "") -> bool:
    """Whether a part needs no download."""
    return part not in parts_of(card) or _source(card, part)[2].is_file()


def fetch(card: Card, part: str = "") -> Path:
    """Return the verified file of a card's part, downloading it if need be."""
    url, checksum, path = _source(card, part)
    if not path.is_file():
        _download_once(card, url, checksum, path)
    elif _stamp(path) != _read_stamp(path) and not _matches(card, path, checksum):
        raise InputError(
            f"{path} does not have the checksum {checksum}: it is damaged, or another file. "
            f"Delete it, and it will be downloaded again from {url}"
        )
    with contextlib.suppress(OSError):  # a read-only cache is verified on each use
        _stamp_file(path).write_text(_stamp(path))
    return path


def checksum_of(card: Card, part: str = "") -> str:
    """Return the checksum of a card's part."""
    return _source(card, part)[1]


def take(file: Path, wanted: Sequence[tuple[Card, str]]) -> list[tuple[Card, str]]:
    """Copy a file into the cache for each card's part whose checksum it has, and return those."""
    hashes: dict[object, str | None] = {}  # each kind is computed once
    found = []
    for card, part in wanted:
        _, checksum, path = _source(card, part)
        kind = checksum.rpartition(":")[0], "-" in checksum, tuple(member_patterns(card))
        if kind not in hashes:
            hashes[kind] = _checksum_like(checksum, card, file)
        if hashes[kind] == checksum:
            found.append((card, part))
            with replacing(path) as draft:
                shutil.copyfile(file, draft)
    return found


def _source(card: Card, part: str) -> tuple[str, str, Path]:
    prefix = f"{part}_" if part else ""
    url, checksum = card.get(f"{prefix}url", str, ""), card.get(f"{prefix}checksum", str, "")
    checksum = checksum.lower()
    if not url.startswith(("http://", "https://")) or not _CHECKSUM.fullmatch(checksum):
        raise InputError(
            f"{card.path}: a download needs `{prefix}url` (http or https) and `{prefix}checksum` "
            '(an MD5, an S3 ETag, "sha256:...", or "files-sha256:..." for the files in an archive).'
        )
    name = re.sub(r"[^\w.+-]", "_", PurePosixPath(urlsplit(url).path).name).lstrip(".")
    folder = cache_folder() / "downloads" / checksum.rpartition(":")[2][:16]
    return url, checksum, folder / (name or "download")


def _download_once(card: Card, url: str, checksum: str, path: Path) -> None:
    """Download under a lock, so that the jobs of an array do not all fetch the same file."""
    import filelock

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(path.parent / ".lock"):
            for left_by_a_kill in path.parent.glob(f".*.{path.name}"):
                left_by_a_kill.unlink()
            if not path.is_file():
                _download(card, url, checksum, path)
    except OSError as error:
        raise InputError(
            f"Cannot write to {path.parent}: {error.strerror}. Set OPTBENCH_CACHE to a folder "
            "with room that you can write to."
        ) from error


def _download(card: Card, url: str, checksum: str, path: Path) -> None:
    import requests

    from optbench.progress import tracked

    name = card.name
    with replacing(path) as draft:
        try:
            with requests.get(url, stream=True, timeout=30) as answer, draft.open("wb") as file:
                answer.raise_for_status()
                size = answer.headers.get("content-length", "")
                parts = int(size) // 2**20 + 1 if size.isdigit() else None
                file.writelines(tracked(answer.iter_content(2**20), f"Downloading {name}", parts))
        except requests.RequestException as error:
            status = getattr(error.response, "status_code", None)
            cause = f"HTTP {status}" if status else "the connection failed"
            raise UnreachableError(
                f"Cannot download {name} ({cause}). Run `optbench fetch {name} --to FOLDER` where "
                f"there is a network and `optbench fetch --from FOLDER` here, or save\n  {url}\n"
                f"as\n  {path}"
            ) from error
        if not _matches(card, draft, checksum):
            raise InputError(
                f"The download of {url} does not have the checksum {checksum}, and was discarded. "
                "Try again; if it repeats, the file was replaced and the card needs its checksum."
            )


def _matches(card: Card, path: Path, checksum: str) -> bool:
    return _checksum_like(checksum, card, path) == checksum


def _checksum_like(checksum: str, card: Card, path: Path) -> str | None:
    """Return a file's checksum, of the same kind as another."""
    if checksum.startswith("files-"):
        with contextlib.suppress(InputError):  # it is no archive, or a damaged one
            files = archives.members(path, member_patterns(card))
            return f"files-sha256:{archives.files_hash(files)}"
        return None
    if checksum.startswith("sha256:"):
        return f"sha256:{sha256_of(path)}"
    try:
        with path.open("rb") as file:
            if "-" not in checksum:
                return str(hashlib.file_digest(file, _md5).hexdigest())
            parts = [_md5(part).digest() for part in iter(lambda: file.read(_S3_PART_BYTES), b"")]
    except OSError as error:
        raise unreadable(path, error) from error
    return f"{_md5(b''.join(parts)).hexdigest()}-{len(parts)}"


def _md5(data: bytes = b"") -> Any:
    return hashlib.md5(data, usedforsecurity=False)


def _stamp_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.verified")


def _stamp(path: Path) -> str:
    """Return a file's size and time. An unchanged stamp skips the checksum."""
    status = path.stat()
    return f"v1 {status.st_size} {status.st_mtime_ns}"


def _read_stamp(path: Path) -> str | None:
    try:
        return _stamp_file(path).read_text(errors="replace")
    except OSError:
        return None
