"""Writing a report as UTF-8, whatever the locale."""

from __future__ import annotations

import sys
from pathlib import Path

from optbench.errors import InputError
from optbench.files import replacing
from optbench.store.sqlite import STORE_NAME


def write_text(text: str, path: Path | None) -> None:
    """Write to a file, whole or not at all, or else to standard output."""
    content = text.encode("utf-8", "replace")
    if path is None:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    elif path.name == STORE_NAME:
        raise InputError(f"{path} is the name of a run's store. Write to another file.")
    elif path.is_symlink() or (path.exists() and not path.is_file()):  # such as /dev/stdout
        try:
            path.write_bytes(content)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Check the path.") from error
    else:
        with replacing(path) as draft:
            draft.write_bytes(content)
