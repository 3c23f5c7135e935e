"""Reading unitaries, isometries and Kraus matrices, and mending only their rounding."""

from typing import Any

import numpy as np

from pl_uhlmann.linalg.arrays import Array, as_complex, concrete, dagger, epsilon, is_traced, like
from pl_uhlmann.linalg.factors import polar
from pl_uhlmann.linalg.kraus import gram_and_error
from pl_uhlmann.readers.states import check_small, read_array, rounding_error


def _exact_isometry(name: str, given: Array, fault: str, remedy: str) -> Array:
    (matrix,) = as_complex(given)
    if (values := concrete(matrix)) is None:
        return matrix
    gram, error = gram_and_error(values)
    check_small(name, error, rounding_error(given), fault, remedy)
    if error <= 1e-13:
        return matrix
    if is_traced(matrix):
        return polar(matrix)
    # The same polar factor, V (V†V)^(−1/2), without the SVD of a tall matrix.
    levels, vectors = np.linalg.eigh(gram)
    return like(values @ ((vectors / np.sqrt(levels)[..., None, :]) @ dagger(vectors)), matrix)


def read_unitary(name: str, value: Any) -> Array:
    matrix = read_array(name, value)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, got shape {tuple(matrix.shape)}.")
    remedy = "Give a gate, which a Hamiltonian or a density matrix is not."
    return _exact_isometry(name, matrix, "is not unitary", remedy)


def read_isometry(name: str, value: Any, remedy: str = "Its columns must be orthonormal.") -> Array:
    matrix = read_array(name, value)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got shape {tuple(matrix.shape)}.")
    return _exact_isometry(name, matrix, "is not an isometry", remedy)


def read_kraus(name: str, value: Any, leaky: bool = False, rounding: float = 0.0) -> Array:
    """Kraus matrices along the first axis, of a map that keeps the trace unless it is `leaky`."""
    kraus = read_array(name, value)
    if kraus.ndim != 3:
        raise ValueError(
            f"{name} must be a list of Kraus matrices of one shape, got shape "
            f"{tuple(kraus.shape)}. Put a single matrix in a list."
        )
    stacked = kraus.reshape(-1, kraus.shape[-1])
    exact = (
        read_contraction(name, stacked, rounding=rounding)
        if leaky
        else trace_preserving(name, stacked)
    )
    return exact.reshape(tuple(kraus.shape))


def trace_preserving(name: str, stacked: Array) -> Array:
    """Kraus matrices one above the other, where a circuit needs them to be an isometry."""
    remedy = (
        "The sum S of K†K over its Kraus matrices must be the identity. If it leaks, add the level "
        "that it leaks to; pu.process_fidelity and pu.channel_fidelity take it as it is."
    )
    return _exact_isometry(name, stacked, "is not trace-preserving", remedy)


def read_contraction(name: str, given: Array, remedy: str = "", rounding: float = 0.0) -> Array:
    """Kraus matrices one above the other, whose Σ K†K is at most the identity.

    Lost trace is leakage, however little, and stays. Only a gain can be an error of rounding.
    `rounding` is that of the user's own matrix, if these were made from it.
    """
    (matrix,) = as_complex(given)
    if (values := concrete(matrix)) is None:
        return matrix
    gram, error = gram_and_error(values)
    if error <= 1e-13:
        return matrix
    if error <= 50 * max(rounding, epsilon(given)):
        return matrix if is_traced(matrix) else polar(matrix)
    levels, vectors = np.linalg.eigh(gram)
    remedy = remedy or "The sum of K†K over its Kraus matrices can be at most the identity."
    slack = max(50 * rounding, rounding_error(given))
    check_small(name, levels[-1] - 1, slack, "gains trace", remedy)
    if levels[-1] <= 1 + slack:
        return matrix
    return matrix @ like((vectors / np.sqrt(np.maximum(levels, 1))) @ dagger(vectors), matrix)
