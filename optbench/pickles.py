"""Parsing a pickle into a description of its objects, without making any of them.

Python's unpickler imports and calls what a file names. Here a name stays a `PickledName` and a call
stays a `PickledCall`: nothing is imported, called or hashed on the file's behalf, and the work is
linear in its length.
"""

from __future__ import annotations

import pickletools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

# Opcodes that push their own argument.
_LITERALS = frozenset(
    {"INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "FLOAT", "BINFLOAT"}
    | {"STRING", "BINSTRING", "SHORT_BINSTRING", "BINBYTES", "SHORT_BINBYTES", "BINBYTES8"}
    | {"UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "BINUNICODE8", "BYTEARRAY8"}
)
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


@dataclass(frozen=True)
class PickledName:
    """A class or function that the file names, such as `collections.OrderedDict`."""

    path: str


@dataclass(eq=False, repr=False)
class PickledCall:
    """The object that calling `function` would give, and what the file then puts in it."""

    function: Any
    arguments: Any
    state: Any = None  # its attributes
    items: dict[str, Any] = field(default_factory=dict)  # if it is a mapping


@dataclass(eq=False, repr=False)
class PersistentId:
    """A reference to data kept outside the pickle, such as the storage of a PyTorch tensor."""

    key: Any


def items_of(value: Any) -> dict[str, Any]:
    """Return the string-keyed items of a dict, an OrderedDict or any other mapping."""
    if isinstance(value, PickledCall):
        return value.items
    return value if isinstance(value, dict) else {}


def parse_pickle(data: bytes) -> Any:
    """Return what a pickle holds. Sets become lists, and mappings keep only their string keys."""
    reader = _StackMachine()
    deque(reader.run(data), maxlen=0)
    return reader.result


def first_list(file: IO[bytes]) -> Iterator[Any]:
    """Yield the items of a pickle's first list as they are read, such as an array's objects."""
    reader, items = _StackMachine(), None
    for opcode in reader.run(file):
        if items is None and opcode == "EMPTY_LIST":
            items = reader.stack[-1]
        elif items:
            yield from items
            items.clear()


class _StackMachine:
    """The pickle stack machine."""

    def __init__(self) -> None:
        self.stack: list[Any] = []
        self.marks: list[int] = []
        self.memo: dict[int, Any] = {}
        self.result: Any = None

    def run(self, source: bytes | IO[bytes]) -> Iterator[str]:
        """Apply each opcode of a pickle, and then yield its name."""
        try:
            for opcode, argument, _ in pickletools.genops(source):
                self.step(opcode.name, argument)
                yield opcode.name
        except LookupError as error:
            raise ValueError("its pickle refers to data that it does not hold") from error

    def step(self, opcode: str, argument: Any) -> None:
        stack = self.stack
        match opcode:
            case _ if opcode in _LITERALS:
                stack.append(argument)
            case _ if opcode in _CONSTANTS:
                stack.append(_CONSTANTS[opcode])
            case "BINPUT" | "LONG_BINPUT":
                self.memo[argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(self.memo[argument])
            case "MEMOIZE":
                self.memo[len(self.memo)] = stack[-1]
            case "MARK":
                self.marks.append(len(stack))
            case "TUPLE":
                stack.append(tuple(self._since_mark()))
            case "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(tuple(self._last(int(opcode[-1]))))
            case "EMPTY_LIST" | "EMPTY_SET":
                stack.append([])
            case "FROZENSET":
                stack.append(self._since_mark())
            case "EMPTY_DICT":
                stack.append({})
            case "APPEND" | "APPENDS" | "ADDITEMS":
                values = self._last(1) if opcode == "APPEND" else self._since_mark()
                if isinstance(stack[-1], list):
                    stack[-1].extend(values)
            case "SETITEM" | "SETITEMS":
                values = self._last(2) if opcode == "SETITEM" else self._since_mark()
                pairs = zip(values[::2], values[1::2], strict=False)
                items_of(stack[-1]).update((k, v) for k, v in pairs if isinstance(k, str))
            case "GLOBAL":
                stack.append(PickledName(argument.replace(" ", ".")))
            case "STACK_GLOBAL":
                parts = self._last(2)
                stack.append(PickledName(".".join(p[:200] for p in parts if isinstance(p, str))))
            case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX":
                function, arguments, *_ = self._last(3 if opcode == "NEWOBJ_EX" else 2)
                stack.append(PickledCall(function, arguments))
            case "BUILD":
                state = stack.pop()
                if isinstance(stack[-1], PickledCall):
                    stack[-1].state = state
            case "BINPERSID":
                stack.append(PersistentId(stack.pop()))
            case "POP":
                stack.pop()
            case "POP_MARK":
                self._since_mark()
            case "STOP":
                self.result = stack.pop()
            case "PROTO" | "FRAME":
                pass
            case _:
                raise ValueError(
                    f"its pickle uses {opcode}, which neither PyTorch nor NumPy writes"
                )

    def _last(self, count: int) -> list[Any]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _since_mark(self) -> list[Any]:
        return self._last(len(self.stack) - self.marks.pop())
