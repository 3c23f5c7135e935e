"""From counts in Pauli bases to unbiased estimates of a state's Pauli means.

A *word* is a product of one Pauli matrix for each qubit. Words are numbered in base 4, with the
digits I, X, Y, Z and the first wire the most significant. A *basis* is a word too: the one whose
letters were measured. One shot in it gives a sign for each of the 2ⁿ words that agree with it
wherever they are not I.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.stats import poisson

from pl_uhlmann.counts.readout import require_contrast
from pl_uhlmann.linalg.representations import PAULIS

LETTERS = "IXYZ"
BATCHES = 20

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


def word_weights(qubits: int) -> np.ndarray:
    """How many letters of each word are not I."""
    return reduce(np.add.outer, [np.array([0, 1, 1, 1])] * qubits).ravel()


def words_that_matter(support: np.ndarray) -> np.ndarray:
    """Whether each word P enters the fidelity with a state whose support has these columns.

    It does unless Π P Π = 0, for the projector Π on that support. The squared norm of that matrix
    is the mean of ±(Tr ΠQ)² over 2ⁿ, summed over the words Q, with − where Q and P anticommute.
    """
    squares = pauli_means(support @ support.conj().T) ** 2
    qubits = len(support).bit_length() - 1
    norms = on_each_axis(_COMMUTATION / 2, squares.reshape([4] * qubits)).ravel()
    return norms > 1e-13 * support.shape[1]


@dataclass(frozen=True, eq=False)
class PauliCounts:
    """Counts in one form, whatever form they came in.

    Attributes:
        bases: The digit of each letter, with the axes (basis, qubit).
        table: The counts, with the axes (basis, outcome).
        tests: Those of the readout's tests, with the axes (test, outcome).
        prepared: The number of the outcome that each test should give.
        drawn: Whether each shot's basis may have been drawn at random, as for a classical shadow.
        wires: The measured wires' labels, if the data name them.
    """

    bases: np.ndarray
    table: np.ndarray
    tests: np.ndarray
    prepared: np.ndarray
    drawn: bool = False
    wires: tuple[Hashable, ...] = ()

    @property
    def qubits(self) -> int:
        return self.bases.shape[1]

    @cached_property
    def bits(self) -> np.ndarray:
        """With the axes (outcome, qubit)."""
        return digits(np.arange(2**self.qubits), 2, self.qubits)

    @cached_property
    def _words(self) -> np.ndarray:
        """For each basis and each subset of the qubits, the word that is I on all the others.

        A subset with a qubit that was not measured gets the spare number 4ⁿ.
        """
        words = (self.bases * 4 ** np.arange(self.qubits)[::-1]) @ self.bits.T
        words[(self.bases == 0) @ self.bits.T.astype(bool)] = 4**self.qubits
        return words

    def _by_word(self, values: np.ndarray) -> np.ndarray:
        flat = np.broadcast_to(values, self._words.shape).ravel()
        return np.bincount(self._words.ravel(), flat, 4**self.qubits + 1)[:-1]

    @cached_property
    def shots_by_word(self) -> np.ndarray:
        return self._by_word(self.table.sum(1, keepdims=True))

    @cached_property
    def misses_by_chance(self) -> bool:
        """Whether the unseen words are no more than uniformly random bases could well leave.

        On each set of w qubits their number is nearly Poisson, of mean 3ʷ (1 − 3⁻ʷ)^shots.
        """
        if not self.drawn:
            return False
        qubits, shots = self.qubits, self.table.sum()
        unseen = np.bincount(word_weights(qubits), self.shots_by_word == 0)
        means = {w: 3**w * (1 - 3.0**-w) ** shots + 1e-30 for w in range(1, qubits + 1)}
        return all(
            unseen[w] <= math.comb(qubits, w) * poisson.isf(1e-6, mean) for w, mean in means.items()
        )

    @cached_property
    def _shot_weights(self) -> np.ndarray:
        """What one shot's sign adds to each word's mean.

        Random bases miss some words, and every word of one weight with the same probability. So
        dividing by the share of those that were seen leaves no bias.
        """
        weights = 1 / np.maximum(self.shots_by_word, 1)
        if not self.misses_by_chance:
            return weights
        sizes = word_weights(self.qubits)
        return weights * (np.bincount(sizes) / np.bincount(sizes, self.shots_by_word > 0))[sizes]

    def _test_sums(self, tests: np.ndarray) -> np.ndarray:
        """The shots, with the axes (qubit, bit that was prepared, bit that was read)."""
        prepared, read = np.eye(2)[self.bits[self.prepared]], np.eye(2)[self.bits]
        return np.einsum("to,tqp,oqr->qpr", tests, prepared, read, optimize=True)

    @cached_property
    def test_shots(self) -> np.ndarray:
        """With the axes (qubit, bit that was prepared)."""
        return self._test_sums(self.tests).sum(-1)

    @cached_property
    def _confusion(self) -> np.ndarray:
        """The probability of each reading, with the axes of `_test_sums`."""
        if not len(self.tests):
            return np.tile(np.eye(2), (self.qubits, 1, 1))
        confusion = self._test_sums(self.tests) / self.test_shots[..., None]
        require_contrast(confusion[:, 1, 1] - confusion[:, 0, 1])
        return confusion

    def _signs(self, tests: np.ndarray | None = None) -> np.ndarray:
        """An unbiased estimate of each subset's true sign, with the axes (subset, outcome).

        Inverting each qubit's confusion matrix gives it. One batch's own `tests` move that inverse
        to first order, so that the spread of the batches includes the tests' shot noise.
        """
        inverse = np.linalg.inv(self._confusion)
        if tests is not None and len(tests):
            own = self._test_sums(tests)
            surplus = own - own.sum(-1, keepdims=True) * self._confusion
            inverse = inverse - inverse @ (BATCHES * surplus / self.test_shots[..., None]) @ inverse
        return reduce(np.kron, np.array([[1, 1], [1, -1]]) @ inverse.swapaxes(1, 2))

    def batches(self, rng: np.random.Generator) -> np.ndarray:
        """Every word's mean as each batch of shots estimates it, with the axes (batch, word)."""
        pairs = zip(_dealt(self.table, rng), _dealt(self.tests, rng), strict=True)
        sums = [self._by_word(table @ self._signs(tests).T) for table, tests in pairs]
        means = BATCHES * np.array(sums) * self._shot_weights
        means[:, 0] = 1
        return means

    def leverage(self, coefficients: np.ndarray) -> float:
        """The most that one shot can move the estimated mean of Σ coefficient · word."""
        weighted = np.append(0, np.append((coefficients * self._shot_weights)[1:], 0))
        return float(np.ptp(weighted[self._words] @ self._signs(), axis=1).max())


def _dealt(table: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each row's shots, shuffled and dealt out evenly, like cards from a random first batch on."""
    left, totals = np.array(table.T, order="C"), table.sum(1)
    first = rng.integers(BATCHES, size=len(table))
    for batch in range(BATCHES):
        wanted = (totals + (first + batch) % BATCHES) // BATCHES
        drawn, others = np.zeros_like(left), left.sum(0)
        for outcome, own in enumerate(left):
            others -= own
            rows = np.flatnonzero(own * wanted)
            drawn[outcome, rows] = rng.hypergeometric(own[rows], others[rows], wanted[rows])
            wanted -= drawn[outcome]
        left -= drawn
        yield drawn.T
