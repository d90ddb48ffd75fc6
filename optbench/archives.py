"""Tar and zip archives of sets: the files in them, a checksum of those files, and unpacking.

A host such as GitHub makes an archive on request, so its bytes may change while its files do not.
"""

from __future__ import annotations

import atexit
import contextlib
import fnmatch
import functools
import hashlib
import lzma
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from optbench.errors import InputError, shown, unreadable

SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".zip")
MOST_FILES, MOST_BYTES = 200_000, 2**31
MOST_COMPRESSION, _SMALL_BYTES = 400, 32 * 2**20  # a small archive may be compressed further
Member = tuple[str, Iterator[bytes]]  # a file's path, with forward slashes, and its content
_Opener = Callable[[], Any]
_Entry = tuple[str, int, _Opener | None]  # a path, a size, and how to open it if it is no link
_ZIP_MAGIC = (b"PK\3\4", b"PK\5\6")
_DAMAGE = (
    tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, UnicodeError,
    NotImplementedError,
)  # fmt: skip


def is_archive(path: Path) -> bool:
    """Return whether a file is named as a tar or zip archive."""
    return path.name.lower().endswith(SUFFIXES) and path.is_file()


def members(
    path: Path, patterns: Sequence[str] = (), left_out: list[str] | None = None
) -> Iterator[Member]:
    """Yield the regular files of an archive. Each must be read before the next is asked for.

    Links, and paths that lead out of the archive, are added to `left_out` instead. With `patterns`,
    each path loses its top folder, and is skipped unless it then matches a pattern.
    """
    total = 0
    with _errors(path):
        most = max(_SMALL_BYTES, MOST_COMPRESSION * path.stat().st_size)
        with path.open("rb") as file:  # a download in progress has no telling name
            entries = _zip_entries if file.read(4) in _ZIP_MAGIC else _tar_entries
        for count, (listed, size, opener) in enumerate(entries(path), 1):
            total += size
            if count > MOST_FILES or total > MOST_BYTES:
                raise InputError(
                    f"{path} holds over {MOST_FILES:,} files or {MOST_BYTES >> 30} GB, which "
                    "is the limit. Unpack it, and give the folder."
                )
            if total > most:
                raise InputError(
                    f"{path} unpacks to over {MOST_COMPRESSION} times its size, which is the "
                    f"limit: {shown(listed)} has {size:,} bytes. Check what wrote it."
                )
            place = PurePosixPath(listed)
            name = "/".join(place.parts[bool(patterns) :])
            wanted = not patterns or any(fnmatch.fnmatchcase(name, p) for p in patterns)
            if listed.endswith("/") or not (name and wanted):
                continue
            if opener and not place.is_absolute() and ".." not in place.parts:
                yield name, _chunks(opener, path)
            elif left_out is not None:
                left_out.append(listed)


def _tar_entries(path: Path) -> Iterator[_Entry]:
    with tarfile.open(path) as archive:
        for entry in archive:
            opener = functools.partial(archive.extractfile, entry) if entry.isfile() else None
            yield entry.name + "/" * entry.isdir(), entry.size, opener


def _zip_entries(path: Path) -> Iterator[_Entry]:
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            name = entry.filename.replace("\\", "/")  # as Windows PowerShell writes them
            if name.startswith("__MACOSX/") or name == ".DS_Store":  # Finder adds them
                continue
            # Python unpacks the other methods without a bound on memory.
            plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if entry.flag_bits & 1 or not plain:
                raise InputError(
                    f"{path} is encrypted, or is not compressed with Deflate. Unpack it, and give "
                    "the folder."
                )
            is_link = stat.S_ISLNK(entry.external_attr >> 16)
            yield name, entry.file_size, None if is_link else functools.partial(archive.open, entry)


@contextlib.contextmanager
def _errors(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        kind = "zip" if path.suffix.lower() == ".zip" else "tar"
        raise InputError(
            f"{path} is not a {kind} archive, or is damaged. Copy it again."
        ) from error
    except OSError as error:
        raise unreadable(path, error) from error


def _chunks(opener: _Opener, path: Path) -> Iterator[bytes]:
    with _errors(path), opener() as file:
        while chunk := file.read(2**20):
            yield chunk


def files_hash(files: Iterable[tuple[str, Iterator[bytes] | Path]]) -> str:
    """Return the SHA-256 of what `sha256sum` prints for some files, in the order of their paths."""
    hashes = {}
    for name, content in files:
        hashes[name] = hashlib.sha256()
        if isinstance(content, Path):
            content = _chunks(functools.partial(content.open, "rb"), content)
        for chunk in content:
            hashes[name].update(chunk)
    listing = "".join(f"{hashes[name].hexdigest()}  {name}\n" for name in sorted(hashes))
    return hashlib.sha256(listing.encode(errors="surrogateescape")).hexdigest()


def unpacked(path: Path, patterns: Sequence[str] = (), left_out: list[str] | None = None) -> Path:
    """Return a folder with an archive's `members`, which lasts as long as this process."""
    status = path.stat()
    folder, names = _unpacked(path.absolute(), tuple(patterns), status.st_size, status.st_mtime_ns)
    if left_out is not None:
        left_out += names
    return folder


@functools.cache
def _unpacked(path: Path, patterns: tuple[str, ...], *stamp: int) -> tuple[Path, list[str]]:
    folder, left_out = Path(tempfile.mkdtemp(prefix="optbench-archive-")), list[str]()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        for name, chunks in members(path, patterns, left_out):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if (folder / name).exists():
                left_out.append(f"the first of two {name}")
            with (folder / name).open("wb") as file:
                file.writelines(chunks)
    except OSError as error:
        raise InputError(
            f"Cannot unpack {path} into {folder}: {error.strerror}. Set TMPDIR to a folder with "
            "room, or unpack it yourself and give that folder."
        ) from error
    inside = list(folder.iterdir())
    is_wrapped = len(inside) == 1 and inside[0].is_dir() and not patterns
    return inside[0] if is_wrapped else folder, left_out
