"""Square-root and polar factors whose derivatives stay finite at repeated and zero values.

Autodiff through `eigh` or `svd` divides by gaps in the spectrum. Here each decomposition is of a
constant, and the result is expanded to second order in `matrix - constant(matrix)`. That
difference is zero in value and carries every derivative.

Each cut-off asks which values to drop, and not which to keep. So NaN, which fails every comparison
and cannot be refused under jit, stays NaN and does not become a fidelity of 0.
"""

import importlib
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    as_complex,
    concrete,
    constant,
    dagger,
    epsilon,
    identity,
    inverse_or_zero,
    is_single,
    is_traced,
    like,
    namespace,
    squared_modulus,
    torch_on_gpu,
)

_MOST_AT_ONCE = 512  # matrices
_TINY = 64  # entries, too few for SciPy to wake its threads


class Svd(NamedTuple):
    """`left · diag(values) · right†`, the values falling and those below rounding set to zero."""

    left: Array
    values: Array
    right: Array


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and the eigenvectors of a constant matrix, or of a batch of them.

    On a GPU, torch takes over a megabyte for each matrix of a batch, however small, and fails at
    some tens of thousands. So it gets a part at a time.
    """
    xp, shape = namespace(matrix), tuple(matrix.shape)
    if math.prod(shape[:-2]) <= _MOST_AT_ONCE or not torch_on_gpu([matrix]):
        return xp.linalg.eigh(matrix)
    parts = matrix.reshape(-1, *shape[-2:]).split(_MOST_AT_ONCE)
    values, vectors = map(xp.cat, zip(*map(xp.linalg.eigh, parts), strict=True))
    return values.reshape(shape[:-1]), vectors.reshape(shape)


def eigvalsh(matrix: Array) -> Array:
    """The eigenvalues alone, which a GPU finds no sooner."""
    return eigh(matrix)[0] if torch_on_gpu([matrix]) else namespace(matrix).linalg.eigvalsh(matrix)


def eigen_factor(density: Array) -> tuple[Array, Array]:
    """Constant eigenvectors and the roots of their eigenvalues, largest first."""
    density = constant(density)
    xp = namespace(density)
    if is_single(density) and (known := concrete(density)) is not None:
        values, vectors, kept = significant_spectrum(known.astype(complex), epsilon(density))
        return like(vectors, density), xp.real(like(np.sqrt(values * kept + 0.0), density))
    values, vectors, kept = significant_spectrum(density, epsilon(density))
    return vectors, xp.sqrt(xp.where(kept, values, 0.0))


def significant_spectrum(density: Array, rounding: float) -> tuple[Array, Array, Array]:
    """Falling eigenvalues, eigenvectors, and which are more than the `rounding` of the entries.

    A root would turn a false eigenvalue of 1e-17 into an error of 3e-9, but many true ones of that
    size carry weight together. So the level is that of the noise, and does not grow with the size.
    """
    xp = namespace(density)
    values, vectors = eigh(-density)
    values, entries = -values, squared_modulus(density)
    largest = values[..., :1]
    # Rounding moves an eigenvalue in proportion to the rows that its eigenvector lies on.
    rows = xp.sqrt(xp.sum(xp.sum(entries, axis=-1)[..., None] * squared_modulus(vectors), axis=-2))
    # Noise is as often negative as positive, so a negative eigenvalue shows how large it is.
    shown = xp.minimum(-2 * values[..., -1:], 50 * rounding * largest)
    coupled = xp.sum(entries * (1 - xp.real(identity(density))), axis=(-2, -1))[..., None] > 0
    floor = xp.maximum(shown, 8 * DOUBLE * largest * coupled)
    level = (2 * rounding + 2 * epsilon(density)) * rows
    return values, vectors, ~((values <= level) | (values <= floor))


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


def unit_svd(matrix: Array, noise: float = 0.0) -> Svd:
    """The constant SVD of a matrix made from operands of norm about 1, known to within `noise`."""
    left, values, right = _svd(constant(matrix))
    level = max(noise, 16 * epsilon(matrix))
    return Svd(left, namespace(values).where(values <= level, 0.0, values), right)


def _svd(matrix: Array) -> Svd:
    is_tiny = type(matrix) is np.ndarray and matrix.ndim == 2 and 0 < matrix.size <= _TINY
    if is_tiny and matrix.dtype == complex:  # NumPy's checks take longer than the routine itself
        left, values, right, failed = lapack.zgesdd(matrix, full_matrices=False)
        if not failed:
            return Svd(left, values, right.conj().T)
    left, values, right = namespace(matrix).linalg.svd(matrix, full_matrices=False)
    return Svd(left, values, dagger(right))


def singular_values(matrix: Array, for_sum: bool = False) -> Array:
    """Falling, of a constant matrix or a batch of them.

    For many small ones the Gram matrix's eigenvalues take half the time. They lose half the digits
    of a small value, so each matrix that has one is done again. The error is the rounding of the
    largest square over that value, which `for_sum` need only be small beside the sum of all.
    """
    xp = namespace(matrix)
    if xp is not np or matrix.ndim != 3 or len(matrix) < 32 or is_single(matrix):
        return (
            xp.linalg.svdvals(matrix)
            if xp.__name__ == "torch"
            else xp.linalg.svd(matrix, compute_uv=False)
        )
    tall = matrix if matrix.shape[1] >= matrix.shape[2] else dagger(matrix)
    squares = np.linalg.eigvalsh(dagger(tall) @ tall)[:, ::-1]
    values = np.sqrt(abs(squares))
    unsure = values[:, -1] * (values.sum(-1) if for_sum else values[:, 0]) < 3e-4 * squares[:, 0]
    if unsure.any():
        values[unsure] = np.linalg.svd(matrix[unsure], compute_uv=False)
    return values


def small_product(first: Array, second: Array) -> tuple[Array | None, Array, Array | None]:
    """`first† second` as left · core · right†, at the cost of the factors' smaller side."""
    if first.shape[-2] >= min(first.shape[-1], second.shape[-1]):
        return None, dagger(first) @ second, None
    xp = namespace(first, second)
    (left, first), (right, second) = xp.linalg.qr(dagger(first)), xp.linalg.qr(dagger(second))
    return left, first @ dagger(second), right


def product_svd(first: Array, second: Array) -> Svd:
    """The constant SVD of `first† second`."""
    first, second = constant(first), constant(second)
    outer, core, inner = small_product(first, second)
    single = is_single(core)
    left, values, right = _svd(core) if single else unit_svd(core)
    if outer is not None and inner is not None:
        left, right = outer @ left, inner @ right
    if single:
        # One level for all would cut off the tail of a spectrum, so each value gets its own.
        xp = namespace(core)
        x, y = (
            xp.sqrt(xp.sum(squared_modulus(a), axis=-2)) for a in (first @ left, second @ right)
        )
        noise = (values <= 4 * epsilon(core) * (x + y)) | (values >= 2 * x * y)
        # Nor can the product have more values than either factor has columns that are not zero.
        place = xp.cumsum(xp.ones_like(values), -1)
        for factor in first, second:
            noise = noise | (place > (factor != 0).any(-2).sum(-1)[..., None])
        values = xp.where(noise, 0.0, values)
    return Svd(left, values, right)


def polar(matrix: Array, noise: float = 0.0) -> Array:
    """The partial isometry sgn(matrix). Derivatives hold the rank fixed."""
    left, values, right = unit_svd(matrix, noise)
    left, right = (side * (values > 0)[..., None, :] for side in (left, right))
    if not is_traced(matrix):
        return left @ dagger(right)
    return _moved_polar(matrix - constant(matrix), Svd(left, values, right))


def _moved_polar(change: Array, svd: Svd) -> Array:
    """sgn(U S V† + change), to second order.

    The change tilts the spans of U and V. Between the tilted bases the matrix is S + D, whose polar
    factor is exp(K). K is anti-Hermitian, and is found order by order from exp(−K)(S + D) being
    Hermitian.
    """
    left, values, right = svd
    row, inverse = values[..., None, :], inverse_or_zero(values)[..., None, :]
    forward, backward = change @ right, dagger(change) @ left
    inside = dagger(left) @ forward

    def tilted(basis: Array, image: Array, own: Array) -> tuple[Array, Array]:
        tilt = (image - basis @ own) * inverse
        excess = dagger(tilt) @ tilt / 2
        return basis + tilt - tilt @ (own * inverse) - basis @ excess, excess * row

    def solved(matrix: Array) -> Array:
        return (matrix - dagger(matrix)) * inverse_or_zero(row + values[..., :, None])

    (left, first), (right, second) = (
        tilted(left, forward, inside),
        tilted(right, backward, dagger(inside)),
    )
    inside = inside + first + dagger(second)
    turn = solved(inside)
    square = turn @ turn / 2
    turn = turn + solved(square * row - turn @ inside)
    return (left + left @ (turn + square)) @ dagger(right)


def unitary_completion(isometry: Array) -> Array:
    """A unitary that acts as the square partial isometry does on its support."""
    left, _, right = _svd(constant(isometry))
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


def matrix_exponential(matrix: Array) -> Array:
    """Differentiable in every framework. Autograd has none of its own, and gets a Taylor series."""
    xp = namespace(matrix)
    if xp.__name__ == "torch":
        return xp.linalg.matrix_exp(matrix)
    if xp.__name__ == "jax.numpy":
        return importlib.import_module("jax.scipy.linalg").expm(matrix)
    squarings = max(0, math.frexp(np.abs(constant(matrix)).sum(axis=-1).max())[1])
    result = one = identity(matrix)
    for order in range(20, 0, -1):
        result = one + matrix @ result / (order * 2.0**squarings)
    for _ in range(squarings):
        result = result @ result
    return result


def lowered(values: Array, total: float) -> Array:
    """Falling values, less the one amount that makes their positive parts sum to `total`."""
    xp = namespace(values)
    shifts = (xp.cumsum(values, -1) - total) / xp.cumsum(xp.ones_like(values), -1)
    return values - xp.amax(shifts, -1)[..., None]
