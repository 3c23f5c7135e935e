"""|Σ s P(s)|², the value of the overlap circuit, and its derivatives in any framework."""

import math
from functools import lru_cache

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    concrete,
    dagger,
    like,
    namespace,
    squared_modulus,
    trace,
)
from pl_uhlmann.math.distances import pair_fidelity
from pl_uhlmann.math.pairs import PurifiedPair
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.phases import response_series

_COPIES_IN_AUTODIFF = 12


def circuit_value(
    pair: PurifiedPair, polynomial: SignPolynomial | None, envelope: bool = False
) -> Array:
    """With `envelope`, derivatives hold the transformation fixed. No polynomial gives F."""
    if polynomial is None:
        return pair_fidelity(pair)
    if pair.traced and not envelope:
        return squared_modulus(_trace_of_polynomial(pair.product(), polynomial))
    values = pair.svd.values
    weights = response(polynomial, values)
    xp = namespace(weights, *pair.arrays)
    moved = values + xp.conj(pair.diagonal_change()) if pair.traced else values
    return squared_modulus(xp.sum(weights * moved, axis=-1))


def response(polynomial: SignPolynomial, values: Array) -> Array:
    """P at constant singular values."""
    if (known := concrete(values)) is not None:
        return like(polynomial.phases().response(known.astype(float)), values)
    xp, series = namespace(values), response_series(polynomial.phases())
    orders = xp.real(like(2 * np.arange(len(series)) + 1, values))
    sines = xp.sin(xp.arcsin(xp.clip(values, 0, 1))[..., None] * orders)
    return as_complex(sines)[0] @ like(series * (-1) ** np.arange(len(series)), values)


def frozen_amplitude(
    anchor: PurifiedPair, polynomial: SignPolynomial | None, across: Array
) -> Array:
    """The amplitude when both states have moved, and the transformation is still the anchor's.

    With the factors X and Y moved to X′ and Y′, `across` is Y′† X′ X† Y.
    """
    _, values, right = anchor.svd
    weights = np.sign(values) if polynomial is None else response(polynomial, values)
    weights = weights / np.where(values > 0, values, np.inf)
    return np.sum(weights * np.diagonal(dagger(right) @ across @ right))


def _trace_of_polynomial(matrix: Array, polynomial: SignPolynomial) -> Array:
    """Σ s P(s), for a matrix with the eigenvalues s², from about √(2 · degree) matrix products.

    It takes no decomposition, so autodiff gets every derivative right at any spectrum.
    """
    table, by_row, by_column = _coefficients(polynomial)
    require_memory(
        _COPIES_IN_AUTODIFF * COMPLEX_BYTES * sum(table.shape) * math.prod(matrix.shape),
        f"Differentiating a polynomial of degree {polynomial.degree:,} at rank {matrix.shape[-1]}",
        'Use delta=0, or gradient="envelope".',
    )
    xp, batch = namespace(matrix), tuple(matrix.shape[:-2])
    small = _ladder(matrix, table.shape[1] + 1)
    large = _ladder(small[..., -1, :, :], table.shape[0])
    small = small[..., :-1, :, :]
    flat = xp.reshape(xp.swapaxes(small, -1, -2), (*batch, table.shape[1], -1))
    mixed = (like(table, matrix) @ flat) * xp.reshape(large, (*batch, table.shape[0], -1))
    return (
        xp.sum(mixed, axis=(-2, -1))
        + xp.sum(trace(large) * like(by_row, matrix), axis=-1)
        + xp.sum(trace(small) * like(by_column, matrix), axis=-1)
    )


def _ladder(first: Array, count: int) -> Array:
    """E_k = (1 − T_k(1 − 2E₁)) / 2 for k < count. Unlike T_k, they keep a small E₁'s digits."""
    xp = namespace(first)
    rungs = xp.stack([0 * first, first], -3)
    while (known := rungs.shape[-3]) < count:
        steps = np.arange(1, min(known, count - known + 1))
        top, low = rungs[..., -1:, :, :], rungs[..., 1 : len(steps) + 1, :, :]
        higher = 2 * (top + low) - 4 * top @ low - rungs[..., known - 1 - steps, :, :]
        rungs = xp.concatenate([rungs, higher], axis=-3)
    return rungs[..., :count, :, :]


@lru_cache(maxsize=32)
def _coefficients(polynomial: SignPolynomial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """s P(s) as Σ table[j, b] E_(aj) E_b + Σ by_row[j] E_(aj) + Σ by_column[b] E_b."""
    odd = response_series(polynomial.phases())
    series = (np.append(odd, 0) + np.append(0, odd)) / 2 * (-1) ** np.arange(len(odd) + 1)
    side = math.isqrt(len(series) - 1) + 1
    table = np.pad(series, (0, -len(series) % side)).reshape(-1, side)
    for row in range(len(table) - 1, 0, -1):  # T_(m + b) = 2 T_m T_b − T_(m − b)
        table[row - 1, :0:-1] -= table[row, 1:]
        table[row, 1:] *= 2
    return 4 * table, -2 * table.sum(axis=1), -2 * table.sum(axis=0)
