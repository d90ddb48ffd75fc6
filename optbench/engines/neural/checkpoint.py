"""Read the weights in a file that `torch.save` wrote, without running any of it.

The file is a zip archive: `data.pkl` describes the saved object, and `data/KEY` holds the numbers
of each storage. Only the network's own storages are read, so optimizer states cost no memory.
"""

from __future__ import annotations

import math
import struct
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from optbench.errors import InputError, MachineError, unreadable
from optbench.pickles import PersistentId, PickledCall, PickledName, items_of, parse_pickle

_DTYPES = {
    "torch.FloatStorage": torch.float32,
    "torch.DoubleStorage": torch.float64,
    "torch.HalfStorage": torch.float16,
    "torch.BFloat16Storage": torch.bfloat16,
    "torch.LongStorage": torch.int64,
    "torch.IntStorage": torch.int32,
    "torch.ShortStorage": torch.int16,
    "torch.CharStorage": torch.int8,
    "torch.ByteStorage": torch.uint8,
    "torch.BoolStorage": torch.bool,
}
# Where training programs keep the network among their other state.
_WRAPPERS = ("state_dict", "model_state_dict", "model")
_MOST_MODULES = 100_000
_LONGEST_NAME = 1000
_MOST_GROWTH = 100  # bytes unpacked for each byte of the file
_LEGACY_MAGIC = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"
# What `zipfile` raises on damaged input, and what this module does.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


class _Unsupported(Exception):
    """The file is of an unsupported kind. The message is worded to follow the file's name."""


def read_tensors(path: Path) -> dict[str, Tensor]:
    """Return the tensors of a Lightning checkpoint, a state dict or a pickled module, by name."""
    return read_checkpoint(path)[0]


def read_checkpoint(path: Path) -> tuple[dict[str, Tensor], dict[str, bytearray]]:
    """Return the tensors, and the members of the archive that they are views of, by name."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file. Give the path of a checkpoint.")
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        raise unreadable(path, error) from error
    if not head.startswith(b"PK"):
        raise InputError(f"{path} {_describe_other_file(head)}")
    try:
        with zipfile.ZipFile(path) as zip_file:
            archive = _Archive(zip_file, path.stat().st_size)
            found = _find_weights(parse_pickle(archive.read("data.pkl")))
            tensors = {name: archive.tensor(arguments) for name, arguments in found.items()}
    except _Unsupported as error:
        raise InputError(f"{path} {error}") from error
    except _DAMAGE as error:
        cause = "it is cut short" if "not a zip file" in str(error) else str(error)[:200]
        raise InputError(
            f"{path} is a damaged checkpoint ({cause or 'it is cut short'}). "
            "Download or copy it again."
        ) from error
    except MemoryError as error:
        raise MachineError(f"Out of memory while reading {path}.") from error
    if not tensors:
        raise InputError(
            f"{path} holds no network weights. optbench reads a Lightning checkpoint, a state "
            "dict or a whole module, as saved by torch.save."
        )
    return tensors, archive.storages


def _describe_other_file(head: bytes) -> str:
    """Describe a file that does not begin like a checkpoint, and advise the user."""
    if not head:
        return "is empty. Download or copy the checkpoint again."
    if head.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the checkpoint itself. Run `git lfs pull`."
    if head.startswith(_LEGACY_MAGIC):
        return "is in the format of PyTorch before 1.6. Load it and save it again with torch.save."
    if head.lstrip().startswith(b"<"):
        return "is a web page, not a checkpoint. Download the file itself."
    return "is not a PyTorch checkpoint. Give a file that torch.save or Lightning wrote."


def _find_weights(saved: Any) -> dict[str, Any]:
    """Return the description of each of the network's tensors, by name."""
    for key in _WRAPPERS:
        saved = items_of(saved).get(key, saved)
    found = {name: value for name, value in items_of(saved).items() if len(name) < _LONGEST_NAME}
    modules = [("", saved)]
    entries = 0
    while modules:
        prefix, module = modules.pop()
        attributes = items_of(module.state) if isinstance(module, PickledCall) else {}
        own = items_of(attributes.get("_parameters")) | items_of(attributes.get("_buffers"))
        children = items_of(attributes.get("_modules"))
        entries += len(own) + len(children)
        longest = max(map(len, own | children), default=0)
        if entries > _MOST_MODULES or len(prefix) + longest > _LONGEST_NAME:
            raise ValueError("its modules contain themselves")
        found.update((prefix + name, value) for name, value in own.items())
        modules += [(f"{prefix}{name}.", child) for name, child in reversed(children.items())]
    return {name: args for name, value in found.items() if (args := _tensor_arguments(value))}


def _tensor_arguments(value: Any) -> tuple[Any, ...] | None:
    """Return (storage, offset, shape, strides) if the value describes a tensor or a parameter."""
    match value:
        case PickledCall(PickledName(path), (data, *_)) if path.startswith(
            "torch._utils._rebuild_parameter"
        ):
            value = data
    match value:
        case PickledCall(
            PickledName("torch._utils._rebuild_tensor_v2"), (storage, offset, shape, strides, *_)
        ):
            return storage, offset, shape, strides
        case PickledCall(PickledName(path)) if path.startswith(
            ("torch._utils._rebuild", "torch._tensor.")
        ):
            raise _Unsupported("has sparse, quantized or subclassed tensors. Save plain ones.")
    return None


class _Archive:
    """The members of a checkpoint, each checked against its CRC as it is read."""

    def __init__(self, zip_file: zipfile.ZipFile, size: int) -> None:
        self._zip_file = zip_file
        self._members = {info.filename.partition("/")[2]: info for info in zip_file.infolist()}
        self._allowance = _MOST_GROWTH * size
        self.storages: dict[str, bytearray] = {}
        if "data.pkl" not in self._members:
            raise _Unsupported(
                "is a zip archive, but not a PyTorch checkpoint. If it contains one, "
                "unpack it first."
            )
        if "constants.pkl" in self._members:
            raise _Unsupported(
                "is a TorchScript program, and optbench runs no code from a checkpoint. "
                "Wrap it in an ASE calculator and pass --calc file.py:factory."
            )
        order = self.read("byteorder") if "byteorder" in self._members else b"little"
        if order != sys.byteorder.encode():
            raise _Unsupported("has another byte order. Load it with PyTorch and save it again.")

    def read(self, name: str) -> bytes:
        if name not in self._members:
            raise ValueError(f"{name[:80]!r} is missing")
        member = self._members[name]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is compressed in a way that PyTorch does not read")
        self._spend(member.file_size)
        with self._zip_file.open(member) as file:
            return file.read(member.file_size)

    def tensor(self, arguments: tuple[Any, ...]) -> Tensor:
        """Return a view of a storage, on the CPU wherever it was saved from."""
        match arguments:
            case PersistentId(("storage", PickledName(kind), str(key), *_)), offset, [*shape], [
                *strides
            ] if (
                kind in _DTYPES
                and len(shape) == len(strides) <= 16
                and all(type(n) is int and 0 <= n < 2**40 for n in (offset, *shape, *strides))
            ):
                dtype = _DTYPES[kind]
            case _:
                raise ValueError("a tensor's description makes no sense")
        self._spend(math.prod(shape))
        if 0 in shape:
            return torch.empty(shape, dtype=dtype, device="cpu")
        if (key := f"data/{key}") not in self.storages:
            self.storages[key] = bytearray(self.read(key))
        last = offset + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))
        if (last + 1) * dtype.itemsize > len(self.storages[key]):
            raise ValueError("a tensor is larger than its data")
        return torch.frombuffer(self.storages[key], dtype=dtype).as_strided(shape, strides, offset)

    def _spend(self, size: int) -> None:
        """Count bytes against the limit that guards against a zip bomb."""
        self._allowance -= size
        if self._allowance < 0:
            raise ValueError("it claims far more data than it holds")
