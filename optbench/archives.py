"""Tar archives of sets: the files in them, a checksum of those files, and unpacking.

A host such as GitHub makes an archive on request, so its bytes may change while its files do not.
"""

from __future__ import annotations

import atexit
import fnmatch
import functools
import hashlib
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath

from optbench.errors import InputError, unreadable

SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
MOST_FILES, MOST_BYTES = 200_000, 2**31
Member = tuple[str, bytes]  # a file's path, with forward slashes, and its content


def is_archive(path: Path) -> bool:
    """Return whether a file is named as a tar archive."""
    return path.name.lower().endswith(SUFFIXES) and path.is_file()


def members(path: Path, patterns: Sequence[str] = ()) -> Iterator[Member]:
    """Yield the regular files of an archive. Links, and paths that lead out of it, are left out.

    With `patterns`, a path loses its top folder, and is left out unless it then matches one.
    """
    size = 0
    try:
        with tarfile.open(path) as archive:
            for count, entry in enumerate(archive, 1):
                size += entry.size
                if count > MOST_FILES or size > MOST_BYTES:
                    raise InputError(
                        f"{path} holds over {MOST_FILES:,} files or {MOST_BYTES >> 30} GB, which "
                        "is the limit. Unpack it, and give the folder."
                    )
                place = PurePosixPath(entry.name)
                name = "/".join(place.parts[bool(patterns) :])
                inside = name and not place.is_absolute() and ".." not in place.parts
                wanted = not patterns or any(fnmatch.fnmatchcase(name, p) for p in patterns)
                if entry.isfile() and inside and wanted and (file := archive.extractfile(entry)):
                    yield name, file.read()
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is not a tar archive, or is damaged. Copy it again.") from error
    except OSError as error:
        raise unreadable(path, error) from error


def files_hash(files: Iterable[Member]) -> str:
    """Return the SHA-256 of what `sha256sum` prints for some files, in the order of their paths."""
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in files}
    listing = "".join(f"{hashes[name]}  {name}\n" for name in sorted(hashes))
    return hashlib.sha256(listing.encode(errors="surrogateescape")).hexdigest()


def unpacked(path: Path, patterns: Sequence[str] = ()) -> Path:
    """Return a folder with an archive's `members`, which lasts as long as this process."""
    status = path.stat()
    return _unpacked(path.absolute(), tuple(patterns), status.st_size, status.st_mtime_ns)


@functools.cache
def _unpacked(path: Path, patterns: tuple[str, ...], *stamp: int) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="optbench-archive-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        for name, content in members(path, patterns):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(
            f"Cannot unpack {path} into {folder}: {error.strerror}. Set TMPDIR to a folder with "
            "room, or unpack it yourself and give that folder."
        ) from error
    inside = list(folder.iterdir())
    return inside[0] if len(inside) == 1 and inside[0].is_dir() and not patterns else folder
