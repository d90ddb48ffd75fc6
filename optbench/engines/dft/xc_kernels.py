"""Compiled kernels that contract AO values on a block of grid points, for the XC integral.

Their main arguments are float32 arrays with these meanings:

- `ao`: the AOs φ and their derivatives, (4 or 10, n_ao, n_points), from `ao_values`.
- `dm_ao`: (Dφ)_μ = Σ_ν D_μν φ_ν, (n_ao, n_points). For τ it is D∇φ, (3, n_ao, n_points).
- `vxc`: v = (∂E/∂ρ / 2, ∂E/∂∇ρ, and for a meta-GGA ∂E/∂τ / 4), weights included, on all of the
  atom's points.
- `first`: the index of the block's first point among the atom's points.
"""

from __future__ import annotations

from typing import Any

from optbench.engines.dft.simd import F32_WIDTH, broadcast, kernel, load, store, sum_lanes


@kernel
def take_submatrix(matrix: Any, indices: Any, out: Any) -> None:
    """Copy matrix[indices][:, indices] to `out`."""
    for i in range(len(indices)):
        for j in range(len(indices)):
            out[i, j] = matrix[indices[i], indices[j]]


@kernel
def add_submatrix(part: Any, indices: Any, matrix: Any) -> None:
    """Add `part` to the rows and columns `indices` of a matrix."""
    for i in range(len(indices)):
        for j in range(len(indices)):
            matrix[indices[i], indices[j]] += part[i, j]


@kernel
def density(ao: Any, dm_ao: Any, out: Any, first: int) -> None:
    """Write ρ = Σ φ_μ (Dφ)_μ and ∇ρ = 2 Σ ∇φ_μ (Dφ)_μ to out[:4]."""
    for start in range(0, ao.shape[2], F32_WIDTH):
        rho = x = y = z = broadcast(ao, 0.0)
        for mu in range(len(dm_ao)):
            dm_phi = load(dm_ao, (mu, start))
            rho += dm_phi * load(ao, (0, mu, start))
            x += dm_phi * load(ao, (1, mu, start))
            y += dm_phi * load(ao, (2, mu, start))
            z += dm_phi * load(ao, (3, mu, start))
        for component, value in enumerate((rho, 2 * x, 2 * y, 2 * z)):
            store(out, (component, first + start), value)


@kernel
def apply_potential(ao: Any, vxc: Any, first: int, out: Any) -> None:
    """Write (vφ)_μ = v[0] φ_μ + v[1:4] · ∇φ_μ to `out`, (n_ao, n_points)."""
    for mu in range(len(out)):
        for start in range(0, ao.shape[2], F32_WIDTH):
            value = broadcast(ao, 0.0)
            for k in range(4):
                value += load(vxc, (k, first + start)) * load(ao, (k, mu, start))
            store(out, (mu, start), value)


@kernel
def gradient_terms(
    ao: Any,
    dm_ao: Any,
    dm_v_ao: Any,
    vxc: Any,
    first: int,
    point_grad: Any,
    ao_grad: Any,
) -> None:
    """Differentiate the XC energy by the displacement of each point relative to each AO.

        g_μ = 2 ∇φ_μ ((D vφ)_μ + v[0] (Dφ)_μ) + 2 (Dφ)_μ (v[1:4] · ∇) ∇φ_μ

    `dm_v_ao` is D vφ. The sum of g over AOs is added to `point_grad`, (3, the atom's points), and
    its sum over points is written to `ao_grad`, (3, n_ao).
    """
    for mu in range(len(dm_ao)):
        sum_x = sum_y = sum_z = broadcast(ao, 0.0)
        for start in range(0, ao.shape[2], F32_WIDTH):
            at, dm_phi = first + start, 2 * load(dm_ao, (mu, start))
            first_order = 2 * load(dm_v_ao, (mu, start)) + dm_phi * load(vxc, (0, at))
            u, v = dm_phi * load(vxc, (1, at)), dm_phi * load(vxc, (2, at))
            w = dm_phi * load(vxc, (3, at))
            xy, xz = load(ao, (5, mu, start)), load(ao, (6, mu, start))
            yz = load(ao, (8, mu, start))
            x = u * load(ao, (4, mu, start)) + v * xy + w * xz
            y = u * xy + v * load(ao, (7, mu, start)) + w * yz
            z = u * xz + v * yz + w * load(ao, (9, mu, start))
            x += first_order * load(ao, (1, mu, start))
            y += first_order * load(ao, (2, mu, start))
            z += first_order * load(ao, (3, mu, start))
            store(point_grad, (0, at), load(point_grad, (0, at)) + x)
            store(point_grad, (1, at), load(point_grad, (1, at)) + y)
            store(point_grad, (2, at), load(point_grad, (2, at)) + z)
            sum_x, sum_y, sum_z = sum_x + x, sum_y + y, sum_z + z
        for axis, value in enumerate((sum_x, sum_y, sum_z)):
            ao_grad[axis, mu] = sum_lanes(value)


@kernel
def tau(ao: Any, dm_ao: Any, out: Any, first: int) -> None:
    """Write the kinetic energy density τ = ½ Σ ∇φ_μ · (D∇φ)_μ to out[4]."""
    for start in range(0, ao.shape[2], F32_WIDTH):
        value = broadcast(ao, 0.0)
        for axis in range(3):
            for mu in range(ao.shape[1]):
                derivative = load(ao, (1 + axis, mu, start))
                value += derivative * load(dm_ao, (axis, mu, start))
        store(out, (4, first + start), 0.5 * value)


@kernel
def tau_gradient_terms(
    ao: Any, dm_ao: Any, vxc: Any, first: int, point_grad: Any, ao_grad: Any
) -> None:
    """Add τ's part, 4 v[4] ((D∇φ)_μ · ∇) ∇φ_μ, to the results of `gradient_terms`."""
    for mu in range(ao.shape[1]):
        for axis, rows in enumerate(((4, 5, 6), (5, 7, 8), (6, 8, 9))):
            axis_sum = broadcast(ao, 0.0)
            for start in range(0, ao.shape[2], F32_WIDTH):
                at, value = first + start, broadcast(ao, 0.0)
                for k in range(3):
                    second_derivative = load(ao, (rows[k], mu, start))
                    value += second_derivative * load(dm_ao, (k, mu, start))
                value *= 4 * load(vxc, (4, at))
                store(point_grad, (axis, at), load(point_grad, (axis, at)) + value)
                axis_sum += value
            ao_grad[axis, mu] += sum_lanes(axis_sum)
