"""√F and its slope in a density matrix ρ, from the Gram matrix Y†ρY of the other state's factor Y.

The eigenvalues of that matrix are the squared singular values s of √σ √ρ. With its eigenvectors V,
the slope of F in ρ is √F · Y V s⁻¹ V†Y†. One eigenproblem takes a third of the time of factoring ρ
and an SVD. But squaring costs digits, so it serves only if the least value is well above rounding.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal, lapack

from pl_uhlmann._threads import one_thread
from pl_uhlmann.linalg.arrays import Array, dagger, either, matmul, namespace
from pl_uhlmann.linalg.factors import eigh, eigvalsh

RootAndSlopes: TypeAlias = tuple[Array, list[Array]]

_RESOLVED = 1e-13  # of the largest eigenvalue; one at this level adds 10⁻¹⁰ to the error of √F
_BY_LAPACK_ABOVE = 64  # columns of Y
_ONE_THREAD_UP_TO = 512  # rows of Y; SciPy's threads would lose more to NumPy's than they gain
_BLOCK = 64  # the most reflections that LAPACK applies at once


def gram_root_and_slopes(
    density: Array, factor: Array, with_slope: bool, careful: Callable[[], RootAndSlopes]
) -> RootAndSlopes:
    """Of complex constants. `careful` gives the answer if the Gram matrix does not resolve it."""
    is_plain = type(density) is type(factor) is np.ndarray and density.ndim == factor.ndim == 2
    if with_slope and is_plain and factor.shape[1] > max(_BY_LAPACK_ABOVE, len(factor) / 2):
        with one_thread(len(factor) <= _ONE_THREAD_UP_TO):
            # LAPACK reads by columns, and so takes the transpose, which is the conjugate, uncopied.
            triangle, is_singular = lapack.zpotrf(density.T, lower=1, clean=0)
            found = None if is_singular else _by_lapack(triangle, factor)
        if not is_singular:
            return found or careful()
    xp, gram = namespace(density), _product(dagger(factor), _product(density, factor))
    squares, vectors = eigh(gram) if with_slope else (eigvalsh(gram), None)

    def quick() -> RootAndSlopes:
        values = xp.sqrt(squares)
        root = xp.clip(values.sum(-1), 0, 1)
        if not with_slope:
            return root, []
        images = _product(factor, vectors)
        return root, [_product(images * (root[..., None] / values)[..., None, :], dagger(images))]

    return either(_is_resolved(squares), quick, careful)


def _is_resolved(squares: Array) -> Array:
    return (squares[..., 0] > _RESOLVED * abs(squares[..., -1])).all()


def _by_lapack(triangle: np.ndarray, factor: np.ndarray) -> RootAndSlopes | None:
    """From the Cholesky factor of ρ's conjugate, in 2/3 of the time of `eigh` and four products.

    The Gram matrix is Q T Q† with T real and tridiagonal, so V is Q times the real eigenvectors of
    T. Q is applied to Y in blocks, for which NumPy's `eigh` leaves LAPACK no room. The other
    products but the last are real, triangular or Hermitian, and so take half the multiplications.
    """
    rows, columns = factor.shape
    images = np.conj(factor, order="F")
    overlap = blas.ztrmm(1, triangle, images, lower=1, trans_a=2)
    gram = blas.zherk(1, overlap, trans=2, lower=1)
    reflectors, diagonal, beside, scales, _ = lapack.zhetrd(
        gram, lower=1, lwork=16 * columns, overwrite_a=1
    )
    squares, vectors = eigh_tridiagonal(diagonal, beside, check_finite=False)
    if not _is_resolved(squares):
        return None
    values = np.sqrt(squares)
    root = values.sum().clip(max=1)
    room = _BLOCK * (rows + _BLOCK + 1)
    images[:, 1:] = lapack.zunmqr(
        "R", "N", reflectors[1:, :-1], scales, images[:, 1:], room, overwrite_c=1
    )[0]
    # The real and the imaginary part of each row, as two rows of a real matrix.
    parts = blas.dgemm(1, images.T.view(float).T, vectors * np.sqrt(root / values))
    images = parts.T.view(complex).T
    return root, [blas.zgemm(1, images, images, trans_b=2).T]


def _product(first: Array, second: Array) -> Array:
    """Of complex matrices. XLA is a quarter faster at large ones by Gauss's three real products."""
    if namespace(first, second).__name__ != "jax.numpy" or min(second.shape[-2:]) < 128:
        return matmul(first, second)
    real, imaginary = first.real @ second.real, first.imag @ second.imag
    mixed = (first.real + first.imag) @ (second.real + second.imag)
    return real - imaginary + 1j * (mixed - real - imaginary)
