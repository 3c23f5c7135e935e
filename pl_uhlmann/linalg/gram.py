"""√F and its slope in a density matrix ρ, from the Gram matrix Y†ρY of the other state's factor Y.

The eigenvalues of that matrix are the squared singular values s of √σ √ρ. With its eigenvectors V,
the slope of F in ρ is √F · Y V s⁻¹ V†Y†. One eigenproblem takes a third of the time of factoring ρ
and an SVD. But squaring costs digits, so it serves only if the least value is well above rounding.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from pl_uhlmann._threads import one_thread
from pl_uhlmann.linalg.arrays import Array, at_most_one, dagger, either, matmul, namespace
from pl_uhlmann.linalg.factors import eigh, eigvalsh

RootAndSlopes: TypeAlias = tuple[Array, list[Array]]

_RESOLVED = 1e-13  # of the largest eigenvalue; one at this level adds 10⁻¹⁰ to the error of √F
_BY_LAPACK_ABOVE = 64  # columns of Y
_ONE_THREAD_UP_TO = 512  # columns; SciPy's threads would lose more to NumPy's than they gain
_BLOCK = 64  # the most reflections that LAPACK applies at once


def gram_root_and_slopes(
    density: Array, factor: Array, with_slope: bool, careful: Callable[[], RootAndSlopes]
) -> RootAndSlopes:
    """Of complex constants. `careful` gives the answer if the Gram matrix does not resolve it."""
    xp, gram = namespace(density), _product(dagger(factor), _product(density, factor))
    is_large = type(gram) is np.ndarray and gram.ndim == 2 and len(gram) > _BY_LAPACK_ABOVE
    if not with_slope:
        squares = eigvalsh(gram)
    elif is_large:
        squares, images = _eigenvalues_and_images(gram, factor)
    else:
        squares, vectors = eigh(gram)
        images = _product(factor, vectors)

    def quick() -> RootAndSlopes:
        values = xp.sqrt(squares)
        root = at_most_one(values.sum(-1))
        if not with_slope:
            return root, []
        return root, [_product(images * (root[..., None] / values)[..., None, :], dagger(images))]

    return either((squares[..., 0] > _RESOLVED * abs(squares[..., -1])).all(), quick, careful)


def _eigenvalues_and_images(gram: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues, and Y V, in about two thirds of the time of `eigh` and a product.

    The Gram matrix is Q T Q† with T real and tridiagonal, so V is Q times the real eigenvectors of
    T. Here Q is applied to Y in blocks, for which NumPy's `eigh` leaves LAPACK no room.
    """
    rows, columns = factor.shape
    turned = np.array(factor, order="F")
    with one_thread(columns <= _ONE_THREAD_UP_TO):
        reflectors, diagonal, beside, scales, _ = lapack.zhetrd(gram, lower=1, lwork=16 * columns)
        squares, vectors = eigh_tridiagonal(diagonal, beside, check_finite=False)
        room = _BLOCK * (rows + _BLOCK + 1)
        turned[:, 1:] = lapack.zunmqr(
            "R", "N", reflectors[1:, :-1], scales, turned[:, 1:], room, overwrite_c=1
        )[0]
    # As a real product, with the real and the imaginary part of each row of Y Q side by side.
    return squares, (vectors.T @ turned.T.view(float)).view(complex).T


def _product(first: Array, second: Array) -> Array:
    """Of complex matrices. XLA is a quarter faster at large ones by Gauss's three real products."""
    if namespace(first, second).__name__ != "jax.numpy" or min(second.shape[-2:]) < 128:
        return matmul(first, second)
    real, imaginary = first.real @ second.real, first.imag @ second.imag
    mixed = (first.real + first.imag) @ (second.real + second.imag)
    return real - imaginary + 1j * (mixed - real - imaginary)
