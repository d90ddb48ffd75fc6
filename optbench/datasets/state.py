"""A record's total charge and spin multiplicity, from all the places that may state them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optbench.chem.bond_orders import LewisStructure
from optbench.conformer import Ints
from optbench.datasets.file_record import FileRecord, ReadingState, number, whole
from optbench.errors import RecordError, shown

_CHARGE_KEYS = ("total_charge", "charge", "net_charge", "formal_charge", "chrg")
_MULTIPLICITY_KEYS = ("multiplicity", "spin_multiplicity", "mult")
_OPEN_D_OR_F = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 104)}


@dataclass(frozen=True)
class Claim:
    """A charge or a multiplicity, with its origin as a message words it, such as "its SMILES"."""

    origin: str
    value: int

    def __str__(self) -> str:
        return f"{self.origin} gives {self.value}"


NEUTRAL = Claim("the default", 0)


def agreed(what: str, claims: Iterable[Claim | None]) -> Claim | None:
    """Return the first claim that is not None. Raise `RecordError` if the claims disagree."""
    made = [claim for claim in claims if claim]
    if len({claim.value for claim in made}) > 1:
        raise RecordError(f"its {what} disagree: {', '.join(map(str, made))}")
    return made[0] if made else None


def stated_charge(record: FileRecord, reading: ReadingState) -> Claim | None:
    """Return the charge in a record's named values."""
    named = agreed("charges", _claims_under(record, _CHARGE_KEYS, "charge"))
    return _or_per_atom(named, "initial_charges", record, reading)


def stated_multiplicity(record: FileRecord, reading: ReadingState) -> Claim | None:
    """Return the multiplicity in a record's named values."""
    claims = _claims_under(record, _MULTIPLICITY_KEYS, "multiplicity")
    if (spin := record.take("spin")) is not None:
        # Alone it is the multiplicity, as MACE and UMA have it. Beside one it may be 2S or S.
        unpaired = claims[0].value - 1 if claims else None
        if claims and isinstance(spin, str) and spin.isalpha():
            record.unread += ("spin",)
        elif unpaired is None or not _is_one_of(spin, unpaired, unpaired / 2):
            claims.append(Claim("`spin` (read as 2S + 1)", whole(spin, "spin") or 1))
    claims += [
        Claim("`uhf` + 1", claim.value + 1) for claim in _claims_under(record, ("uhf",), "uhf")
    ]
    return _or_per_atom(agreed("multiplicities", claims), "initial_magmoms", record, reading)


def _is_one_of(value: Any, *numbers: float) -> bool:
    try:
        return number(value, "") in numbers
    except RecordError:
        return True  # a word, such as "triplet"


def _claims_under(record: FileRecord, keys: tuple[str, ...], what: str) -> list[Claim]:
    claims: list[Claim] = []
    for key, value in record.take_all(*keys):
        try:
            claims.append(Claim(f"`{key}`", whole(value, what)))
        except RecordError:
            if not claims:  # else it is something else of that name, such as a charge model
                raise
            record.unread += (key,)
    return claims


def _or_per_atom(
    named: Claim | None, key: str, record: FileRecord, reading: ReadingState
) -> Claim | None:
    """Return the named value, or else the one that ASE's per-atom charges or moments add up to."""
    values = record.take(key)
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        record.unread += (key,) * (values is not None)
        return named
    if not values.any():
        return named
    try:
        total = whole(round(sum(values.ravel().tolist()), 1), f"sum of {key}")
    except RecordError:
        if named:
            record.unread += (key,)
            return named
        raise
    summed = Claim(f"the sum of `{key}`", total if key == "initial_charges" else 1 + abs(total))
    if named and named.value != summed.value:
        reading.count("state-overruled", record, case="array", per=key, used=named, unused=summed)
    return named or summed


def or_flag(
    stated: Claim | None, option: str, record: FileRecord, reading: ReadingState
) -> Claim | None:
    """Return what the record states, or else the flag's value. Note a flag that is overruled."""
    chosen = getattr(reading.options, option)
    if chosen is None:
        return stated
    if stated and stated.value != chosen:
        reading.count("state-overruled", record, case="flag", per=option, value=chosen, used=stated)
    return stated or Claim(f"--{option}", chosen)


def multiplicity_of(
    record: FileRecord,
    reading: ReadingState,
    numbers: Ints,
    charge: Claim,
    stated: Claim | None,
    structure: LewisStructure | None,
) -> int:
    """Return the stated multiplicity, or else that of the radicals, if the electrons allow it."""
    electrons = int(numbers.sum()) - charge.value
    if electrons < 1 or abs(charge.value) > 100:
        raise RecordError(f"a charge of {shown(charge.value)} is impossible")
    unpaired = structure.unpaired if structure else 0
    spin = stated or (Claim("its count of radicals", 1 + unpaired) if unpaired else None)
    value = spin.value if spin else 1
    if not 1 <= value <= electrons + 1 or (electrons + value) % 2 == 0:
        raise RecordError(_parity_message(electrons, charge, spin))
    if stated:
        return value
    if unpaired > 1 or (unpaired and record.mol is not None):
        reading.count("spin-assumed", record, case="radicals", multiplicity=value)
    elif not _OPEN_D_OR_F.isdisjoint(numbers.tolist()):
        reading.count("spin-assumed", record, case="metal", multiplicity=value)
    return value


def _parity_message(electrons: int, charge: Claim, spin: Claim | None) -> str:
    """Return the message for a multiplicity that this number of electrons cannot have."""
    if charge is NEUTRAL:
        return (
            f"with charge 0 it has {electrons} electrons, which cannot have "
            + (f"the multiplicity {spin.value} of {spin.origin}" if spin else "multiplicity 1")
            + ", so it is an ion or a radical, or hydrogens are missing; state `charge` and "
            "`multiplicity` in the record, or give --charge or --multiplicity"
        )
    told = f"{charge.origin} gives the charge {charge.value}, which leaves {electrons} electrons"
    if spin:
        return f"{told}, and {spin.origin} gives the multiplicity {spin.value}: the two conflict"
    return f"{told}, an odd number; state its `multiplicity` in the record, or give --multiplicity"


def state_of(
    record: FileRecord,
    reading: ReadingState,
    numbers: Ints,
    structure: LewisStructure | None,
    lowest: bool = False,
) -> tuple[int, int]:
    """Return the charge and multiplicity of a record that has no bond table.

    With `lowest`, an odd number of electrons needs no statement to be a doublet.
    """
    own = Claim("its SMILES", structure.charge) if structure else None
    stated = agreed("charges", [stated_charge(record, reading), own])
    charge = or_flag(stated, "charge", record, reading) or NEUTRAL
    spin = or_flag(stated_multiplicity(record, reading), "multiplicity", record, reading)
    if lowest and not (spin or (structure and structure.unpaired)):
        spin = Claim("the count of electrons", 1 + (int(numbers.sum()) - charge.value) % 2)
    return charge.value, multiplicity_of(record, reading, numbers, charge, spin, structure)
