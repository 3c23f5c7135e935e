"""Channels as Kraus matrices, Choi matrices and isometries."""

from typing import Any

import numpy as np

from pl_uhlmann.math.arrays import Array, as_complex, concrete, dagger, namespace
from pl_uhlmann.math.factors import eigen_factor, polar
from pl_uhlmann.math.readers.states import check_small, read_array, rounding_error


def _gram_error(isometry: np.ndarray) -> float:
    return float(np.abs(dagger(isometry) @ isometry - np.eye(isometry.shape[-1])).max())


def _exact_isometry(name: str, given: Array, fault: str, remedy: str) -> Array:
    (matrix,) = as_complex(given)
    if (values := concrete(matrix)) is None:
        return matrix
    error = _gram_error(values)
    check_small(name, error, rounding_error(given), fault, remedy)
    return polar(matrix) if error > 1e-13 else matrix


def read_unitary(name: str, value: Any) -> Array:
    matrix = read_array(name, value)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, got shape {tuple(matrix.shape)}.")
    return _exact_isometry(name, matrix, "is not unitary", "Only gates can be inverted.")


def read_isometry(name: str, value: Any) -> Array:
    matrix = read_array(name, value)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got shape {tuple(matrix.shape)}.")
    return _exact_isometry(name, matrix, "is not an isometry", "Its columns must be orthonormal.")


def read_kraus(name: str, value: Any) -> Array:
    """Kraus matrices of a trace-preserving map, stacked along the first axis."""
    kraus = read_array(name, value)
    if kraus.ndim != 3:
        raise ValueError(
            f"{name} must be a list of Kraus matrices of one shape, got shape "
            f"{tuple(kraus.shape)}. Put a single matrix in a list, and a Choi matrix in "
            "pu.Channel.from_choi."
        )
    xp = namespace(kraus)
    stacked = xp.reshape(kraus, (-1, kraus.shape[-1]))
    remedy = "The sum of K†K over its Kraus matrices must be the identity."
    exact = _exact_isometry(name, stacked, "is not trace-preserving", remedy)
    return xp.reshape(exact, tuple(kraus.shape))


def stinespring(kraus: Array) -> Array:
    """The isometry onto output ⊗ environment, the environment padded to whole qubits."""
    xp = namespace(kraus)
    padding = (1 << (len(kraus) - 1).bit_length()) - len(kraus)
    padded = xp.concatenate([kraus] + [0 * kraus[:1]] * padding, axis=0)
    return xp.reshape(xp.swapaxes(padded, 0, 1), (-1, kraus.shape[-1]))


def kraus_of_choi(choi: np.ndarray, inputs: int) -> np.ndarray:
    """The fewest Kraus matrices of the map with Choi matrix Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|)."""
    vectors, roots = eigen_factor(choi)
    columns = (vectors * roots)[:, roots > 0]
    return columns.reshape(inputs, len(choi) // inputs, -1).transpose(2, 1, 0)
