"""Records as the JSON bodies of a store. Arrays are base64 of little-endian float64.

A new field needs a default, for old stores, and a new store version, for old readers.
"""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from optbench.conformer import Conformer, Floats, Geometry
from optbench.descent.calls import Call
from optbench.records import Protocol, Relaxation, Strain, StrainTerm

Body = dict[str, Any]


def pack(array: Floats | None) -> str | None:
    """Return an array as text, exactly."""
    return None if array is None else base64.b64encode(array.astype("<f8").tobytes()).decode()


def unpack(text: str, *shape: int) -> Floats:
    """Return a packed array."""
    return np.frombuffer(bytearray(base64.b64decode(text)), "<f8").reshape(shape)


def _points(text: str | None) -> Floats | None:
    return None if text is None else unpack(text, -1, 3)


def geometry_body(geometry: Geometry) -> Body:
    """Encode a geometry."""
    return vars(geometry) | {
        "numbers": geometry.numbers.tolist(),
        "positions": pack(geometry.positions),
        "charge": int(geometry.charge),
        "multiplicity": int(geometry.multiplicity),
    }


def geometry_from(body: Body) -> Geometry:
    """Decode a geometry."""
    decoded: Body = {"numbers": np.array(body["numbers"]), "positions": _points(body["positions"])}
    return Geometry(**body | decoded)


def conformer_body(conformer: Conformer) -> Body:
    """Encode a conformer."""
    return vars(conformer) | {
        "start": geometry_body(conformer.start),
        "forces": pack(conformer.forces),
        "optimal_positions": pack(conformer.optimal_positions),
        "keys": dict(conformer.keys),
    }


def conformer_from(body: Body) -> Conformer:
    """Decode a conformer."""
    decoded: Body = {
        "start": geometry_from(body["start"]),
        "forces": _points(body["forces"]),
        "optimal_positions": _points(body["optimal_positions"]),
    }
    return Conformer(**body | decoded)


def relaxation_body(relaxation: Relaxation) -> Body:
    """Encode a relaxation."""
    return vars(relaxation) | {
        "positions": pack(relaxation.positions),
        "snapshots": {step: pack(points) for step, points in relaxation.snapshots.items()},
    }


def relaxation_from(body: Body) -> Relaxation:
    """Decode a relaxation."""
    decoded: Body = {
        "positions": _points(body["positions"]),
        "snapshots": {int(step): _points(text) for step, text in body["snapshots"].items()},
    }
    return Relaxation(**body | decoded)


def protocol_from(body: Body) -> Protocol:
    """Decode a protocol."""
    decoded: Body = {"score_at": tuple(body["score_at"])}
    return Protocol(**body | decoded)


def call_body(call: Call) -> Body:
    """Encode a call of the oracle, without its log."""
    return vars(call) | {"positions": pack(call.positions), "forces": pack(call.forces), "log": ""}


def call_from(body: Body) -> Call:
    """Decode a call."""
    decoded: Body = {name: _points(body[name]) for name in ("positions", "forces")}
    return Call(**body | decoded)


def strain_body(strain: Strain) -> Body:
    """Encode a strain. Each term is a row of its fields."""
    return vars(strain) | {"terms": [list(vars(term).values()) for term in strain.terms]}


def strain_from(body: Body) -> Strain:
    """Decode a strain."""
    terms = (StrainTerm(k, tuple(a), tuple(e), *rest) for k, a, e, *rest in body["terms"])
    decoded: Body = {"terms": tuple(terms)}
    return Strain(**body | decoded)
