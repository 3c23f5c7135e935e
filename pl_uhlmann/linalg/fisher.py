"""The quantum Fisher information, from a state and its derivatives.

It is Re Tr ρ L_i L_j, where the symmetric logarithmic derivative L solves ∂ρ = (ρL + Lρ)/2. It is
computed in a form that is stationary in L, so a constant L gives the right first derivatives.
"""

from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    constant,
    dagger,
    epsilon,
    inverse_or_zero,
    namespace,
)
from pl_uhlmann.linalg.factors import eigen_factor, unit_svd


def _gram(first: Array, second: Array) -> Array:
    """Re Tr(first_i† second_j)."""
    xp = namespace(first, second)
    first, second = (xp.reshape(stack, (len(stack), -1)) for stack in as_complex(first, second))
    return xp.real(first @ dagger(second))


def _stationary(linear: Array, quadratic: Array) -> Array:
    xp = namespace(linear, quadratic)
    half = linear - quadratic / 2
    return half + xp.swapaxes(half, 0, 1)


def _solved(roots: Array, derivatives: Array) -> Array:
    """L, in the eigenbasis."""
    return 2 * derivatives * inverse_or_zero(roots[:, None] ** 2 + roots**2)


def density_fisher(density: Array, derivatives: Array) -> Array:
    basis, roots = eigen_factor(density)
    logarithmic = (
        basis @ _solved(roots, dagger(basis) @ constant(derivatives) @ basis) @ dagger(basis)
    )
    return _stationary(_gram(derivatives, logarithmic), _gram(logarithmic, logarithmic @ density))


def factor_fisher(factor: Array, derivatives: Array) -> Array:
    """From X and its derivatives, where ρ = X X†. No matrix is larger than X."""
    left, values, right = unit_svd(factor, 100 * epsilon(factor))
    turned = constant(derivatives) @ right
    inside = dagger(left) @ turned
    across = 2 * (turned - left @ inside) * inverse_or_zero(values)
    inside = _solved(values, inside * values + dagger(inside * values))
    along = dagger(left) @ factor
    images = left @ (inside @ along + dagger(across) @ factor) + across @ along
    return _stationary(2 * _gram(derivatives, images), _gram(images, images))
