"""The ways to write a channel N as one matrix, each turned into its Choi matrix.

That is J = Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|), with the input first. Pauli words are in the order I, X, Y, Z,
with the first wire the most significant.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from pl_uhlmann.linalg.arrays import Array, dagger, like, permute

PAULIS = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_NEARLY = 0.05  # how far a measured channel may be from an exact one, and still look like it


def _pauli_columns(name: str, matrix: Array) -> tuple[int, Array]:
    """The dimension, and each Pauli word with its rows stacked into one column."""
    qubits = (len(matrix).bit_length() - 1) // 2
    if not qubits or tuple(matrix.shape) != (4**qubits,) * 2:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, and must have a row and a column for each of "
            "the 4ⁿ Pauli words on n qubits. Give any other channel to from_superoperator."
        )
    words = reduce(np.kron, [PAULIS] * qubits)
    return 2**qubits, like(words.reshape(len(words), -1).T, matrix)


def choi_of_superoperator(name: str, matrix: Array, stacking: str) -> tuple[Array, int]:
    """J and the input's dimension, from the matrix that acts on a state's rows or columns."""
    outputs, inputs = map(math.isqrt, matrix.shape)
    if tuple(matrix.shape) != (outputs**2, inputs**2):
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, and both sides of a superoperator are "
            "squares of dimensions. Give a unitary or Kraus matrices to pu.Channel itself."
        )
    # With rows stacked, the axes are (output row, output column, input row, input column).
    order = [2, 0, 3, 1] if stacking == "rows" else [3, 1, 2, 0]
    tensor = permute(matrix.reshape(outputs, outputs, inputs, inputs), order)
    return tensor.reshape(inputs * outputs, -1), inputs


def choi_of_ptm(name: str, matrix: Array) -> tuple[Array, int]:
    """From the Pauli transfer matrix R_jk = Tr(P_j N(P_k)) / d."""
    size, words = _pauli_columns(name, matrix)
    return choi_of_superoperator(name, words @ matrix @ dagger(words) / size, "rows")


def choi_of_chi(name: str, matrix: Array) -> tuple[Array, int]:
    """From the χ of N(ρ) = Σ χ_jk P_j ρ P_k."""
    size, words = _pauli_columns(name, matrix)
    words = words.conj()  # a word's columns stacked, since it is Hermitian
    return words @ matrix @ dagger(words), size


def input_marginal(choi: np.ndarray, inputs: int) -> np.ndarray:
    """The Choi matrix with its output traced out. That is the identity for a channel."""
    return np.einsum("iaja->ij", choi.reshape((inputs, len(choi) // inputs) * 2))


def with_sides_swapped(choi: np.ndarray, first: int) -> np.ndarray:
    """A matrix on two factors, the `first` of this dimension, with those in the other order."""
    return choi.reshape((first, len(choi) // first) * 2).transpose(1, 0, 3, 2).reshape(choi.shape)


def is_nearly_a_channel(choi: np.ndarray, inputs: int, any_scale: bool = False) -> bool:
    if any_scale and (weight := np.trace(choi).real) > 0:
        choi = choi * inputs / weight
    if (
        max(
            abs(input_marginal(choi, inputs) - np.eye(inputs)).max(), abs(choi - dagger(choi)).max()
        )
        > _NEARLY
    ):
        return False
    return bool(np.linalg.eigvalsh(choi)[0] > -_NEARLY * inputs)


def other_readings(matrix: np.ndarray) -> Iterator[str]:
    """The other readings that make a plain matrix nearly a channel, each with its constructor."""
    size = math.isqrt(len(matrix))
    if size < 2 or matrix.shape != (size**2,) * 2:
        return
    on_qubits = not size & (size - 1)
    # The first row of either is the trace, which rules out most matrices at once.
    may_be_ptm = on_qubits and abs(matrix[0, 1:]).max() <= _NEARLY and matrix[0, 0].real > 0.5
    if may_be_ptm and is_nearly_a_channel(*choi_of_ptm("matrix", matrix + 0j), any_scale=True):
        yield "a Pauli transfer matrix, for pu.Channel.from_ptm"
    if is_nearly_a_channel(*choi_of_superoperator("matrix", matrix, "rows"), any_scale=True):
        yield "a superoperator, for pu.Channel.from_superoperator"
    if abs(matrix - dagger(matrix)).max() > _NEARLY:
        return
    if is_nearly_a_channel(matrix, size, any_scale=True):
        yield f"a Choi matrix, for pu.Channel.from_choi(matrix, {size})"
    elif is_nearly_a_channel(with_sides_swapped(matrix, size), size, any_scale=True):
        call = f"pu.Channel.from_choi({swap_sides(size, size)}, {size})"
        yield f"a Choi matrix with its output first, for {call}"
    if on_qubits and is_nearly_a_channel(*choi_of_chi("matrix", matrix + 0j), any_scale=True):
        yield "a χ matrix, for pu.Channel.from_chi"


def swap_sides(outputs: int, inputs: int) -> str:
    """`with_sides_swapped`, as code for a message."""
    swapped = f"matrix.reshape{(outputs, inputs) * 2}.transpose(1, 0, 3, 2)"
    return f"{swapped}.reshape({outputs * inputs}, -1)"


def readings_hint(matrix: np.ndarray | None) -> str:
    """A sentence for a refusal, or nothing."""
    found = [] if matrix is None or matrix.ndim != 2 else list(other_readings(matrix))
    return f" It looks like {', or '.join(found)}." if found else ""
