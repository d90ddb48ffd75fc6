"""Fine-tuned checkpoints: the input's archive with new weights, and a record of their origin.

The record is one more member of the archive, which `torch.load` ignores. It also holds what the
input's card said, so that the file runs without one. Nothing here loads PyTorch.
"""

from __future__ import annotations

import json
import shutil
import struct
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.engines.base import EngineSpec
from optbench.errors import InputError, check_version
from optbench.files import replacing

RECORD_VERSION = 1
_RECORD = "optbench.json"
_ALIGNMENT = 64  # bytes, as PyTorch aligns the storages so that they can be mapped
_HEADER = 30  # bytes of a member's local header, before its name
_ZIP64_FIELD = 20
_CARD_FACTS: dict[str, Any] = {
    "settings": dict, "elements": list | None, "level": str, "energy_zero": str | None,
    "neutral_singlets_only": bool, "closed_shells_only": bool,
}  # fmt: skip


def read_record(path: Path | None) -> dict[str, Any]:
    """Return a fine-tuned checkpoint's record, or an empty dict for any other file."""
    if path is None:
        return {}
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return {}  # whoever reads the weights says what is wrong
    with archive:
        found = [each for each in archive.infolist() if _inner_name(each) == _RECORD]
        if not found:
            return {}
        try:
            record = dict(json.loads(archive.read(found[0])))
            check_version(path, "tuned checkpoint", record["version"], RECORD_VERSION)
            texts = [*record["molecules"], *(record["card"]["elements"] or ())]
            if not all(isinstance(text, str) for text in texts) or not all(
                isinstance(record["card"][key], kind) for key, kind in _CARD_FACTS.items()
            ):
                raise TypeError("a value is of the wrong kind")
        except (zipfile.BadZipFile, zlib.error, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"The record of fine-tuning in {path} is damaged ({error!r}). Copy the file again."
            ) from error
    return record


def card_facts(spec: EngineSpec) -> dict[str, Any]:
    """Return the card's values that a fine-tuned checkpoint needs to run without its card."""
    return {key: getattr(spec, key) for key in _CARD_FACTS}


def with_card_facts(spec: EngineSpec) -> EngineSpec:
    """Return a spec with the values that its card omits filled in from the checkpoint's record."""
    if not (facts := read_record(spec.file).get("card")):
        return spec
    filled = {key: getattr(spec, key) or facts[key] for key in _CARD_FACTS}
    filled["settings"] = facts["settings"] | dict(spec.settings)
    filled["elements"] = filled["elements"] and tuple(filled["elements"])
    return replace(spec, **filled)


def write_checkpoint(
    source: Path, output: Path, storages: Mapping[str, bytearray], record: Mapping[str, Any] | None
) -> None:
    """Copy a checkpoint atomically, replacing the given storages and the record."""
    with (
        replacing(output) as draft,
        zipfile.ZipFile(source) as old,
        draft.open("wb") as file,
        zipfile.ZipFile(file, "w") as new,
    ):
        members = [each for each in old.infolist() if _inner_name(each) != _RECORD]
        for member in members:
            large = member.file_size > zipfile.ZIP64_LIMIT // 2
            entry = _aligned(member.filename, file.tell() + (_ZIP64_FIELD if large else 0))
            with new.open(entry, "w", force_zip64=large) as target:
                if (content := storages.get(_inner_name(member))) is not None:
                    target.write(content)
                else:
                    with old.open(member) as unchanged:
                        shutil.copyfileobj(unchanged, target)
        if record is not None:
            folder = members[0].filename.partition("/")[0]
            text = json.dumps({"version": RECORD_VERSION, **record}, indent=1, allow_nan=False)
            new.writestr(zipfile.ZipInfo(f"{folder}/{_RECORD}"), text)


def _inner_name(member: zipfile.ZipInfo) -> str:
    return member.filename.partition("/")[2]


def _aligned(name: str, offset: int) -> zipfile.ZipInfo:
    """Return an entry whose extra field pads its header to the alignment."""
    entry = zipfile.ZipInfo(name)
    padding = -(offset + _HEADER + len(name.encode()) + 4) % _ALIGNMENT
    entry.extra = struct.pack("<2sH", b"FB", padding) + bytes(padding)
    return entry
