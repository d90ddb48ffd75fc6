"""The sums over functions and points that a functional needs, as kernels.

`values` are those of `functions.py`, `contracted` is the density matrix times their first
component, and `field` holds the energy's derivatives by 2ρ, by ∇ρ and perhaps by 4τ.
"""

from __future__ import annotations

from typing import Any

from optbench.engines.dft.lanes import SINGLES, filled, kernel, load, store, total


@kernel
def take_square(matrix: Any, chosen: Any, out: Any) -> None:
    """Copy the chosen rows and columns of a matrix."""
    for i in range(len(chosen)):
        for j in range(len(chosen)):
            out[i, j] = matrix[chosen[i], chosen[j]]


@kernel
def add_square(part: Any, chosen: Any, matrix: Any) -> None:
    """Add to the chosen rows and columns of a matrix."""
    for i in range(len(chosen)):
        for j in range(len(chosen)):
            matrix[chosen[i], chosen[j]] += part[i, j]


@kernel
def density(values: Any, contracted: Any, out: Any, first: int) -> None:
    """Write ρ and ∇ρ to `out`, from a first point on."""
    for start in range(0, values.shape[2], SINGLES):
        rho = x = y = z = filled(values, 0.0)
        for function in range(len(contracted)):
            partner = load(contracted, (function, start))
            rho += partner * load(values, (0, function, start))
            x += partner * load(values, (1, function, start))
            y += partner * load(values, (2, function, start))
            z += partner * load(values, (3, function, start))
        for component, found in enumerate((rho, 2 * x, 2 * y, 2 * z)):
            store(out, (component, first + start), found)


@kernel
def weigh(values: Any, field: Any, first: int, out: Any) -> None:
    """Write the field's action on each function."""
    for function in range(len(out)):
        for start in range(0, values.shape[2], SINGLES):
            found = filled(values, 0.0)
            for k in range(4):
                found += load(field, (k, first + start)) * load(values, (k, function, start))
            store(out, (function, start), found)


@kernel
def pulls(
    values: Any,
    contracted: Any,
    acted: Any,
    field: Any,
    first: int,
    by_point: Any,
    by_function: Any,
) -> None:
    """Differentiate the energy by moving points against functions, and sum it for each of either.

    `acted` is the density matrix times the result of `weigh`.
    """
    for function in range(len(contracted)):
        sum_x = sum_y = sum_z = filled(values, 0.0)
        for start in range(0, values.shape[2], SINGLES):
            at, partner = first + start, 2 * load(contracted, (function, start))
            plain = 2 * load(acted, (function, start)) + partner * load(field, (0, at))
            u, v = partner * load(field, (1, at)), partner * load(field, (2, at))
            w = partner * load(field, (3, at))
            xy, xz = load(values, (5, function, start)), load(values, (6, function, start))
            yz = load(values, (8, function, start))
            x = u * load(values, (4, function, start)) + v * xy + w * xz
            y = u * xy + v * load(values, (7, function, start)) + w * yz
            z = u * xz + v * yz + w * load(values, (9, function, start))
            x += plain * load(values, (1, function, start))
            y += plain * load(values, (2, function, start))
            z += plain * load(values, (3, function, start))
            store(by_point, (0, at), load(by_point, (0, at)) + x)
            store(by_point, (1, at), load(by_point, (1, at)) + y)
            store(by_point, (2, at), load(by_point, (2, at)) + z)
            sum_x, sum_y, sum_z = sum_x + x, sum_y + y, sum_z + z
        for axis, found in enumerate((sum_x, sum_y, sum_z)):
            by_function[axis, function] = total(found)


@kernel
def kinetic_density(values: Any, contracted: Any, out: Any, first: int) -> None:
    """Write τ to the last row of `out`, given the density matrix times the functions' slopes."""
    for start in range(0, values.shape[2], SINGLES):
        found = filled(values, 0.0)
        for axis in range(3):
            for function in range(values.shape[1]):
                own = load(values, (1 + axis, function, start))
                found += own * load(contracted, (axis, function, start))
        store(out, (4, first + start), 0.5 * found)


@kernel
def kinetic_pulls(
    values: Any, contracted: Any, field: Any, first: int, by_point: Any, by_function: Any
) -> None:
    """Add τ's part to what `pulls` found. `contracted` is as for `kinetic_density`."""
    for function in range(values.shape[1]):
        for axis, rows in enumerate(((4, 5, 6), (5, 7, 8), (6, 8, 9))):
            summed = filled(values, 0.0)
            for start in range(0, values.shape[2], SINGLES):
                at, found = first + start, filled(values, 0.0)
                for k in range(3):
                    second = load(values, (rows[k], function, start))
                    found += second * load(contracted, (k, function, start))
                found *= 4 * load(field, (4, at))
                store(by_point, (axis, at), load(by_point, (axis, at)) + found)
                summed += found
            by_function[axis, function] += total(summed)
