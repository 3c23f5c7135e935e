"""Square-root and polar factors whose derivatives stay finite at repeated and zero values.

Autodiff through `eigh` or `svd` divides by gaps in the spectrum. Here each decomposition is of a
constant, and the result is expanded to second order in `matrix - constant(matrix)`. That
difference is zero in value and carries every derivative.
"""

from typing import NamedTuple

import numpy as np

from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    constant,
    dagger,
    epsilon,
    identity,
    inverse_or_zero,
    is_traced,
    like,
    namespace,
)


class Svd(NamedTuple):
    """`left · diag(values) · right†`, the values falling and those below rounding set to zero."""

    left: Array
    values: Array
    right: Array


def eigen_factor(density: Array) -> tuple[Array, Array]:
    """Constant eigenvectors and the roots of their eigenvalues, largest first."""
    density = constant(density)
    xp = namespace(density)
    values, vectors = xp.linalg.eigh(-density)
    # A root would turn an eigenvalue of 1e-17 into an error of 3e-9.
    kept = -values > density.shape[-1] * epsilon(density) * -values[..., :1]
    return vectors, xp.sqrt(xp.where(kept, -values, 0.0))


def root_factor(density: Array) -> Array:
    """X with X X† = density, heaviest column first. Derivatives hold the rank fixed."""
    vectors, roots = eigen_factor(density)
    factor = vectors * roots[..., None, :]
    if not is_traced(density):
        return factor
    dual = vectors * inverse_or_zero(roots)[..., None, :]
    change = (density - constant(density)) @ dual
    excess = dagger(dual) @ change
    return (factor + change) @ (identity(excess) - excess / 2 + 3 / 8 * excess @ excess)


def unit_svd(matrix: Array) -> Svd:
    """The constant SVD of a matrix computed from operands of norm about 1."""
    matrix = constant(matrix)
    xp = namespace(matrix)
    left, values, right = xp.linalg.svd(matrix, full_matrices=False)
    noise = max(4, *matrix.shape[-2:]) * epsilon(matrix)
    return Svd(left, xp.where(values > noise, values, 0.0), dagger(right))


def product_svd(first: Array, second: Array) -> Svd:
    """The constant SVD of `first† second`, at the cost of the factors' smaller side."""
    first, second = constant(first), constant(second)
    if first.shape[-2] >= min(first.shape[-1], second.shape[-1]):
        return unit_svd(dagger(first) @ second)
    xp = namespace(first)
    (left, first), (right, second) = xp.linalg.qr(dagger(first)), xp.linalg.qr(dagger(second))
    core = unit_svd(first @ dagger(second))
    return Svd(left @ core.left, core.values, right @ core.right)


def polar(matrix: Array) -> Array:
    """The partial isometry sgn(matrix). Derivatives hold the rank fixed."""
    left, values, right = unit_svd(matrix)
    isometry = (left * (values > 0)[..., None, :]) @ dagger(right)
    return isometry + _polar_change(matrix, values) if is_traced(matrix) else isometry


def _polar_change(matrix: Array, values: Array) -> Array:
    """sgn(M) is a corner of the projector onto the positive part of [[0, M], [M†, 0]]."""
    rows, columns = matrix.shape[-2:]
    top, bottom = (like(part, matrix) for part in np.split(np.eye(rows + columns), [rows]))
    corner = dagger(top) @ matrix @ bottom
    dilation = corner + dagger(corner)
    fixed = constant(dilation)
    xp = namespace(fixed)
    levels, basis = xp.linalg.eigh(-fixed)
    rank = xp.sum(values > 0, axis=-1)[..., None]
    positive = xp.cumsum(xp.ones_like(levels), -1) <= rank
    across = ~positive[..., :, None] & positive[..., None, :]
    weights = inverse_or_zero(across * (levels[..., :, None] - levels[..., None, :]))
    change = dagger(basis) @ (dilation - fixed) @ basis
    tilt = weights * change
    tilt = weights * (change + change @ tilt - tilt @ change)
    moved = tilt + dagger(tilt) + tilt @ dagger(tilt) - dagger(tilt) @ tilt
    return 2 * top @ basis @ moved @ dagger(basis) @ dagger(bottom)


def unitary_completion(isometry: Array) -> Array:
    """A unitary that acts as the square partial isometry does on its support."""
    left, _, right = unit_svd(isometry)
    one = identity(isometry)
    image, support = isometry @ dagger(isometry), dagger(isometry) @ isometry
    return polar(isometry + (one - image) @ (left @ dagger(right)) @ (one - support))


def matrix_root(density: Array) -> Array:
    """The positive square root. Derivatives hold the rank fixed."""
    (density,) = as_complex(density)
    if not is_traced(density):
        vectors, roots = eigen_factor(density)
        return (vectors * roots[..., None, :]) @ dagger(vectors)
    factor = root_factor(density)
    return factor @ dagger(polar(factor))
