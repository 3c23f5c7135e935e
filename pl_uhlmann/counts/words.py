"""Pauli words, and matrices as sums of them.

A *word* is a product of one Pauli matrix for each qubit. Words are numbered in base 4, with the
digits I, X, Y, Z and the first wire the most significant. A *basis* is a word too: the one whose
letters were measured. One shot in it gives a sign for each of the 2ⁿ words that agree with it
wherever they are not I.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from pl_uhlmann.linalg.representations import PAULIS

LETTERS = "IXYZ"

# The sign with which two letters commute.
_COMMUTATION = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])


def on_each_axis(matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, matrix, (0, 1))
    return tensor


def pauli_means(matrix: np.ndarray) -> np.ndarray:
    """Tr(P · matrix) for each word P."""
    qubits = len(matrix).bit_length() - 1
    paired = matrix.reshape([2] * 2 * qubits).transpose(
        np.arange(2 * qubits).reshape(2, -1).T.ravel()
    )
    return on_each_axis(PAULIS.conj().reshape(4, 4), paired.reshape([4] * qubits)).real.ravel()


def matrix_of_means(means: np.ndarray) -> np.ndarray:
    """The inverse of `pauli_means`."""
    qubits = len(means).bit_length() // 2
    return product_sum(PAULIS.reshape(4, 4).T / 2, means.reshape([4] * qubits))


def product_sum(matrices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights[j, k, …] A_j ⊗ A_k ⊗ …, where column j of `matrices` is the 2 × 2 A_j, flat."""
    qubits = weights.ndim
    paired = on_each_axis(matrices, weights).reshape([2] * 2 * qubits)  # (row, column) by qubit
    return paired.transpose(np.arange(2 * qubits).reshape(-1, 2).T.ravel()).reshape(2**qubits, -1)


def digits(numbers: np.ndarray, base: int, count: int) -> np.ndarray:
    """Along a new last axis, the most significant first."""
    return numbers[..., None] // base ** np.arange(count)[::-1] % base


def word_name(word: int, qubits: int) -> str:
    return "".join(LETTERS[digit] for digit in digits(np.array(word), 4, qubits))


def letters_of(words: Sequence[str], alphabet: str = LETTERS) -> np.ndarray:
    """The place of each character in the alphabet, with the axes (word, qubit)."""
    places = np.zeros(128, dtype=np.uint8)
    places[list(map(ord, alphabet))] = range(len(alphabet))
    return places[np.frombuffer("".join(words).encode(), np.uint8)].reshape(len(words), -1)


def word_weights(qubits: int) -> np.ndarray:
    """How many letters of each word are not I."""
    return reduce(np.add.outer, [np.array([0, 1, 1, 1])] * qubits).ravel()


def word_relevance(support: np.ndarray) -> np.ndarray:
    """How much each word P can enter the fidelity with a state whose support has these columns.

    That is the norm of Π P Π, for the projector Π on that support, and exactly 0 for a word that
    does not enter. The squared norm is the mean of ±(Tr ΠQ)² over 2ⁿ, summed over the words Q, with
    − where Q and P anticommute.
    """
    squares = pauli_means(support @ support.conj().T) ** 2
    qubits = len(support).bit_length() - 1
    norms = on_each_axis(_COMMUTATION / 2, squares.reshape([4] * qubits)).ravel()
    return np.sqrt(np.where(norms > 1e-13 * support.shape[1], norms, 0))
