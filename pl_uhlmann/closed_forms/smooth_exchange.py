"""The reflection sequence on state vectors, differentiable in the two states and batched.

With E₁, E₂ and M as in `reflections`, the reflections together are 1 + Σ E_i A_ij E_j†, where each
A_ij is a function of M.
"""

from functools import lru_cache

import numpy as np
from scipy.fft import dct

from pl_uhlmann.closed_forms.matrix_series import MatrixSeries
from pl_uhlmann.linalg.arrays import Array, dagger, identity, namespace
from pl_uhlmann.linalg.factors import polar
from pl_uhlmann.linalg.purifications import overlap_matrix
from pl_uhlmann.qsp import SignPolynomial


def exchanged(
    block: Array,
    rho: Array,
    sigma: Array,
    polynomial: SignPolynomial | None,
    inverse: bool,
    noise: float,
) -> Array:
    """J or its inverse, on a matrix whose rows are BÂB̂. Singular values up to `noise` are zero."""
    xp, (d_a, d_b), others = namespace(block, rho, sigma), rho.shape[-2:], block.shape[-1]
    overlap = overlap_matrix(rho, sigma)
    a11, a12, a21, a22 = (
        _exact(overlap, noise) if polynomial is None else corners(overlap, polynomial)
    )

    def shaped(array: Array, axes: int, *shape: int) -> Array:
        return xp.reshape(array, (*array.shape[:-axes], *shape))

    def swapped(array: Array) -> Array:
        return shaped(
            xp.swapaxes(shaped(array, 3, d_b, d_a, d_b, others), -4, -2), 4, d_b, -1, others
        )

    state = shaped(block, 2, d_b, d_a * d_b, others)
    if inverse:
        state, (a11, a21, a12, a22) = swapped(state), map(dagger, (a11, a12, a21, a22))
    kets = [shaped(ket, 2, 1, -1, 1) for ket in (sigma, rho)]
    first, second = (
        (dagger(ket) @ side)[..., 0, :]
        for ket, side in zip(kets, (state, swapped(state)), strict=True)
    )
    state = state + kets[0] * (a11 @ first + a12 @ second)[..., None, :]
    added = kets[1] * (a21 @ first + a22 @ second)[..., None, :]
    return shaped(state + swapped(added) if inverse else swapped(state) + added, 3, -1, others)


def _exact(overlap: Array, noise: float) -> list[Array]:
    """In each plane, the rotation 1 + 2 e₂e₁† − (e₁ + e₂)(e₁ + e₂)† / (1 + s)."""
    isometry = polar(overlap, noise)
    shrink = namespace(overlap).linalg.inv(identity(overlap) + dagger(isometry) @ overlap)
    back = shrink @ dagger(isometry)
    return [-back @ isometry, -back, 2 * isometry - dagger(back), -isometry @ back]


def corners(overlap: Array, polynomial: SignPolynomial) -> list[Array]:
    """A₁₁, A₁₂, A₂₁ and A₂₂."""
    p11, p12, p21, p22 = _series(polynomial)
    right, left = dagger(overlap) @ overlap, overlap @ dagger(overlap)
    return [p11(right), p12(right) @ dagger(overlap), overlap @ p21(right), p22(left)]


@lru_cache(maxsize=8)
def _series(polynomial: SignPolynomial) -> list[MatrixSeries]:
    """The A_ij as polynomials in s², less a factor s off the diagonal, by interpolation."""
    count = polynomial.degree // 2 + 1
    halves = (np.arange(count) + 0.5) * np.pi / count / 2
    s, r, zero = np.sin(halves), np.cos(halves), np.zeros(count)
    planes = np.concatenate([polynomial.phases().plane(part) for part in np.array_split(s, 16)])
    change = np.array([[s, r], [r, -s]]).transpose(2, 0, 1) @ planes - np.eye(2)
    dual = np.array([[1 + zero, -s / r], [zero, 1 / r]]).transpose(2, 0, 1)
    values = (dual @ change @ dagger(dual)).reshape(count, 4) / np.transpose(
        [1 + zero, s, s, 1 + zero]
    )
    series = dct(values, type=2, axis=0) / count
    series[0] /= 2
    return [MatrixSeries.of(column) for column in series.T]
