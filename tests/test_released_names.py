"""No public name of an earlier release may go. `released_names.txt` only ever grows."""

import dataclasses
import pkgutil
from pathlib import Path

import pytest

from optbench import ReadOptions


@pytest.mark.quick
def test_every_released_name_and_member_is_still_there():
    for line in Path(__file__).with_name("released_names.txt").read_text("utf-8").splitlines():
        name, *members = line.split()
        found = pkgutil.resolve_name(name)
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        assert not set(members) - {*dir(found), *(field.name for field in fields)}, name


def test_read_options_take_their_own_from_a_commands_flags():
    flags = {"charge": 0, "level": None, "workers": 2}
    assert ReadOptions(level="b3lyp/sto-3g").with_flags(flags) == ReadOptions(
        level="b3lyp/sto-3g", charge=0
    )
