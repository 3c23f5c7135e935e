"""Channels as Kraus matrices, Choi matrices and isometries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    concrete,
    dagger,
    epsilon,
    is_traced,
    like,
    namespace,
    permute,
)
from pl_uhlmann.math.factors import eigen_factor, polar, root_factor
from pl_uhlmann.math.padding import padded
from pl_uhlmann.math.purifications import density_rank, with_full_rank
from pl_uhlmann.math.readers.order import reconciled
from pl_uhlmann.math.readers.states import check_small, read_array, read_density, rounding_error
from pl_uhlmann.math.tangents import if_differentiated
from pl_uhlmann.typing import ArrayState, ChannelLike

CHANNEL_READERS: list[Callable[[Any], Any]] = []
"""What turns any channel into Kraus matrices. It needs circuits, so a later layer adds it."""


def _gram(isometry: np.ndarray) -> tuple[np.ndarray, float]:
    """V†V, and how far it is from the identity."""
    gram = dagger(isometry) @ isometry
    return gram, float(np.abs(gram - np.eye(isometry.shape[-1])).max())


def _exact_isometry(name: str, given: Array, fault: str, remedy: str) -> Array:
    (matrix,) = as_complex(given)
    if (values := concrete(matrix)) is None:
        return matrix
    gram, error = _gram(values)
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


def read_kraus(name: str, value: Any, leaky: bool = False) -> Array:
    """Kraus matrices along the first axis, of a map that keeps the trace unless it is `leaky`."""
    kraus = read_array(name, value)
    if kraus.ndim != 3:
        raise ValueError(
            f"{name} must be a list of Kraus matrices of one shape, got shape "
            f"{tuple(kraus.shape)}. Put a single matrix in a list."
        )
    stacked = kraus.reshape(-1, kraus.shape[-1])
    exact = read_contraction(name, stacked) if leaky else trace_preserving(name, stacked)
    return exact.reshape(tuple(kraus.shape))


def trace_preserving(name: str, stacked: Array) -> Array:
    """Kraus matrices one above the other, where a circuit needs them to be an isometry."""
    remedy = (
        "The sum S of K†K over its Kraus matrices must be the identity. If it leaks, add the level "
        "that it leaks to; pu.process_fidelity and pu.channel_fidelity take it as it is."
    )
    return _exact_isometry(name, stacked, "is not trace-preserving", remedy)


def read_contraction(name: str, given: Array, remedy: str = "") -> Array:
    """Kraus matrices one above the other, whose Σ K†K is at most the identity.

    Lost trace is leakage, however little, and stays. Only a gain can be an error of rounding.
    """
    (matrix,) = as_complex(given)
    if (values := concrete(matrix)) is None:
        return matrix
    gram, error = _gram(values)
    if error <= 1e-13:
        return matrix
    if error <= 50 * epsilon(given):
        return matrix if is_traced(matrix) else polar(matrix)
    levels, vectors = np.linalg.eigh(gram)
    remedy = remedy or "The sum of K†K over its Kraus matrices can be at most the identity."
    check_small(name, levels[-1] - 1, rounding_error(given), "gains trace", remedy)
    if levels[-1] <= 1 + rounding_error(given):
        return matrix
    return matrix @ like((vectors / np.sqrt(np.maximum(levels, 1))) @ dagger(vectors), matrix)


def is_isometry(matrix: Array) -> bool:
    """Whether it is known to be one, to rounding."""
    values = concrete(matrix)
    return values is not None and _gram(values)[1] <= max(1e-13, 50 * epsilon(matrix))


def stinespring(kraus: Array) -> Array:
    """The isometry onto output ⊗ environment, the environment padded to whole qubits."""
    xp = namespace(kraus)
    padding = (1 << (len(kraus) - 1).bit_length()) - len(kraus)
    padded = xp.concatenate([kraus] + [0 * kraus[:1]] * padding, axis=0)
    return xp.reshape(xp.swapaxes(padded, 0, 1), (-1, kraus.shape[-1]))


def kraus_of_choi(choi: Array, inputs: int) -> Array:
    """The fewest Kraus matrices of the map with Choi matrix Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|).

    One that is being differentiated may gain rank, and so gets them all.
    """
    if is_traced(choi):
        columns = root_factor(if_differentiated(with_full_rank, lambda same: same, choi))
    else:
        vectors, roots = eigen_factor(choi)
        columns = (vectors * roots)[:, roots > 0]
    return permute(columns.reshape(inputs, len(choi) // inputs, -1), [2, 1, 0])


def petz_map(kraus: ChannelLike, sigma: ArrayState) -> Array:
    """The Kraus matrices √σ K† N(σ)^(−1/2) of the Petz map, which undoes the channel N on σ.

    They are the blocks of one polar factor, so no eigenvalue is inverted, and none needs a promise.
    If N(σ) lacks full rank, or under jit, further matrices follow, which act only off its support
    and make the map preserve the trace. Derivatives in both arguments hold the ranks fixed.

    Args:
        kraus: The Kraus matrices of N, as a list or stacked along the first axis, or N in any other
            form that `Channel` takes.
        sigma: A density matrix or a ket. For a code, its maximally mixed state.

    Returns:
        An array with the axes (matrix, input of N, output of N).

    >>> pu.math.petz_map([[[0, 1], [1, 0]]], np.eye(2) / 2).real.round(3) + 0
    array([[[0., 1.],
            [1., 0.]]])
    """
    given, sigma = reconciled({"kraus": kraus, "sigma": sigma})
    for read in CHANNEL_READERS:
        given = read(given)
    noise = 8 * epsilon(read_array("kraus", given))
    matrices, density = as_complex(read_kraus("kraus", given), read_density("sigma", sigma))
    xp, (count, outputs, inputs) = namespace(matrices, density), matrices.shape
    if tuple(density.shape) != (inputs, inputs):
        raise ValueError(
            f"sigma has shape {tuple(density.shape)}, and must be a state of the channel's input, "
            f"of dimension {inputs}."
        )
    factor = root_factor(density)[:, : density_rank(density)]
    blocks = polar(xp.reshape(xp.swapaxes(matrices @ factor, 0, 1), (outputs, -1)), noise)
    recovery = polar(factor) @ xp.reshape(dagger(blocks), (count, -1, outputs))
    rest = like(np.eye(outputs), blocks) - blocks @ dagger(blocks)
    if (known := concrete(rest)) is not None and np.trace(known).real < 0.5:
        return recovery
    rest = padded(rest, -(-outputs // inputs) * inputs, outputs)
    return xp.concatenate([recovery, xp.reshape(rest, (-1, inputs, outputs))], axis=0)
