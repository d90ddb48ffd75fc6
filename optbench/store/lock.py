"""One writer at a time. The lock is the operating system's, so it ends with its process.

`filelock` would not do: it cannot name the holder, and where a file system has no locks it fails,
or falls back on a marker file that a killed run leaves behind.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from optbench.errors import InputError
from optbench.notices import notice
from optbench.progress import tell

LOCK_NAME = ".lock"
_NO_LOCKS_HERE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, or refuse at once if another process has it."""
    try:
        file = (folder / LOCK_NAME).open("a+b", buffering=0)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS_HERE:
                file.seek(0)
                holder = file.read(200).decode(errors="replace") or "another process"
                raise InputError(
                    f"{folder} is in use by another optbench ({holder}). Wait for it to end, or "
                    "write somewhere else."
                ) from error
            tell(notice("no-locks", folder=folder))
        with contextlib.suppress(OSError):  # on a full disk the lock holds without the name
            file.truncate(0)
            file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield
