"""Compiled kernels that contract AO values on a block of grid points, for the XC integral.

Their main arguments are float32 arrays with these meanings:

- `ao`: the AOs φ and their derivatives, (4 or 10, n_ao, n_points), from `ao_values`.
- `dm_ao`: (Dφ)_μ = Σ_ν D_μν φ_ν, (n_ao, n_points).
- `psi`: the orbitals ψ = Cᵀφ and their gradients, (4, n_occ, n_points).
- `vxc`: v = (∂E/∂ρ / 2, ∂E/∂∇ρ, ∂E/∂τ / 2), weights included, on all of the atom's points.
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
    indices: Any,
    point_grad: Any,
    ao_grad: Any,
) -> None:
    """Differentiate the XC energy by the displacement of each point relative to each AO.

        g_μ = 2 ∇φ_μ ((D vφ)_μ + v[0] (Dφ)_μ) + 2 (Dφ)_μ (v[1:4] · ∇) ∇φ_μ

    `dm_v_ao` is D vφ. The sum of g over AOs is added to `point_grad`, (3, the atom's points), and
    its sum over points to the columns `indices` of `ao_grad`, (3, n_ao).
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
            ao_grad[axis, indices[mu]] += sum_lanes(value)


@kernel
def orbital_density(psi: Any, out: Any, first: int) -> None:
    """Write ρ = Σ ψ², ∇ρ = 2 Σ ψ ∇ψ and τ = ½ Σ |∇ψ|² to `out`."""
    for start in range(0, psi.shape[2], F32_WIDTH):
        rho = x = y = z = tau = broadcast(psi, 0.0)
        for i in range(psi.shape[1]):
            value, dx = load(psi, (0, i, start)), load(psi, (1, i, start))
            dy, dz = load(psi, (2, i, start)), load(psi, (3, i, start))
            rho += value * value
            x, y, z = x + value * dx, y + value * dy, z + value * dz
            tau += dx * dx + dy * dy + dz * dz
        for component, summed in enumerate((rho, 2 * x, 2 * y, 2 * z, 0.5 * tau)):
            store(out, (component, first + start), summed)


@kernel
def apply_potential_to_orbitals(vxc: Any, first: int, psi: Any) -> None:
    """Replace ψ and ∇ψ by half of the energy's derivatives by them.

    Those are 2 v[0] ψ + v[1:4] · ∇ψ, and v[1:4] ψ + v[4] ∇ψ.
    """
    for i in range(psi.shape[1]):
        for start in range(0, psi.shape[2], F32_WIDTH):
            at, value = first + start, load(psi, (0, i, start))
            by_value = 2 * load(vxc, (0, at)) * value
            for k in range(1, 4):
                slope, v = load(psi, (k, i, start)), load(vxc, (k, at))
                by_value += v * slope
                store(psi, (k, i, start), v * value + load(vxc, (4, at)) * slope)
            store(psi, (0, i, start), by_value)


@kernel
def add_rows(parts: Any, indices: Any, matrix: Any) -> None:
    """Add the sum of `parts` over their first axis to the rows `indices` of a matrix."""
    for part in parts:
        for mu in range(len(indices)):
            row = matrix[indices[mu]]
            for i in range(len(row)):
                row[i] += part[mu, i]


@kernel
def orbital_gradient_terms(
    ao: Any, de_dao: Any, first: int, indices: Any, point_grad: Any, ao_grad: Any
) -> None:
    """Do as `gradient_terms`, given half of the energy's derivatives by φ and ∇φ, `de_dao`.

    g_μ = 2 (de_dao[0] + de_dao[1:4] · ∇) ∇φ_μ
    """
    for mu in range(ao.shape[1]):
        for axis, rows in enumerate(((1, 4, 5, 6), (2, 5, 7, 8), (3, 6, 8, 9))):
            axis_sum = broadcast(ao, 0.0)
            for start in range(0, ao.shape[2], F32_WIDTH):
                at, value = first + start, broadcast(ao, 0.0)
                for k in range(4):
                    value += load(ao, (rows[k], mu, start)) * load(de_dao, (k, mu, start))
                store(point_grad, (axis, at), load(point_grad, (axis, at)) + 2 * value)
                axis_sum += value
            ao_grad[axis, indices[mu]] += 2 * sum_lanes(axis_sum)
