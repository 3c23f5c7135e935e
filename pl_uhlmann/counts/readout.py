"""Undoing errors of readout, from tests that prepare known bits."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pl_uhlmann.counts.effects import BATCHES, dealt
from pl_uhlmann.counts.rows import Row
from pl_uhlmann.counts.words import letters_of

_STEP = 1e-6  # of a finite difference
_LIKELY_RESIDUE = 0.2  # how far joint errors may well take it from 1
_LEAST_RESIDUE = 0.5
_LEAST_SINGULAR_VALUE = 0.02  # of a whole confusion matrix that is worth inverting


class ReadoutTests:
    """Tests that each prepared known bits. They give unbiased signs for misread outcomes.

    A *line* is one outcome of one test. A *subset* is a row of booleans, one for each qubit, and
    its *sign* is −1 to the sum of those qubits' bits. The methods take the `shots` of each line, so
    that `by_batch` can vary them. The tests `are_whole` if they prepare all 2ⁿ states.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        qubits, merged = len(rows[0].word), Counter[tuple[str, str]]()
        for row in rows:
            for bits, shots in zip(row.outcomes, row.shots.tolist(), strict=True):
                merged[row.word, bits] += shots
        lines = sorted(+merged)
        seen = Counter(word for word, _ in lines)
        if any(len({word[qubit] for word in seen}) < 2 for qubit in range(qubits)):
            raise ValueError(
                "The tests of readout in counts do not prepare every qubit in both 0 and 1. Give "
                f'shots for both "{"0" * qubits}" and "{"1" * qubits}", or leave the tests out.'
            )
        # Both have the axes (line, qubit).
        self._prepared = letters_of([word for word, _ in lines], "01").astype(float)
        self._read = letters_of([bits for _, bits in lines], "01").astype(float)
        self.shots = np.array([merged[line] for line in lines])
        self._runs = np.split(self.shots, np.cumsum(list(seen.values()))[:-1])
        false, true = self._chances_of_one(self.shots)
        require_contrast(true - false)
        self.are_whole = len(seen) == 2**qubits and (
            np.linalg.norm(self._confusion(self.shots), -2) > _LEAST_SINGULAR_VALUE
        )

    @property
    def leverage(self) -> float:
        """About the most that one shot of a test can move a corrected sign."""
        if self.are_whole:
            return 2 / np.bincount(_numbers(self._prepared), self.shots).min()
        ones = self.shots @ self._prepared
        return 2 / min(ones.min(), self.shots.sum() - ones.max())

    def _chances_of_one(self, shots: np.ndarray) -> list[np.ndarray]:
        """How often each qubit reads 1 when it was prepared in 0, and when in 1."""
        return [
            shots @ (prepared * self._read) / (shots @ prepared)
            for prepared in (1 - self._prepared, self._prepared)
        ]

    def _confusion(self, shots: np.ndarray) -> np.ndarray:
        """The probability of each outcome, with the axes (prepared, read)."""
        counts = np.zeros((2 ** self._read.shape[1],) * 2)
        np.add.at(counts, (_numbers(self._prepared), _numbers(self._read)), shots)
        return counts / counts.sum(1, keepdims=True)

    def gains(self, subsets: np.ndarray, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and h, by which a subset S's sign in the outcome b is scaled: g[S] exp(Σ_S h · b).

        For a qubit that reads 1 with probability p from 0 and q from 1, 1 − 2 (b − p) / (q − p) is
        an unbiased estimate of its true sign. If qubits err independently, these multiply. Errors
        that they make together leave a residue when that product is tried on the tests themselves,
        so g divides by it. Dividing by a noisy number would bias g, so a residue is drawn towards 1
        as far as the tests leave it in doubt.
        """
        false, true = self._chances_of_one(shots)
        logs = np.log(np.array([true + false, 2 - true - false]) / (true - false))  # (bit, qubit)
        slopes = logs[1] - logs[0]
        independent = np.exp(subsets @ logs[0])
        misread = abs(self._read - self._prepared)
        tried = signs_of(subsets, misread) * np.exp((subsets * slopes) @ self._read.T)
        mean, square = (independent**k * (tried**k @ shots) / shots.sum() for k in (1, 2))
        doubt = (square - mean**2) / shots.sum() / _LIKELY_RESIDUE**2
        residue = 1 + (mean - 1) / (1 + doubt)
        return independent / np.maximum(residue, _LEAST_RESIDUE), slopes

    def signs(self, bits: np.ndarray, shots: np.ndarray) -> np.ndarray:
        """With the axes (subset, outcome), where `bits` lists all of either in order.

        Tests of all 2ⁿ states give the whole confusion matrix, whose inverse assumes nothing.
        """
        if self.are_whole:
            return np.linalg.solve(self._confusion(shots), signs_of(bits, bits)).T
        scales, slopes = self.gains(bits, shots)
        return signs_of(bits, bits) * scales[:, None] * np.exp((bits * slopes) @ bits.T)

    def by_batch(
        self, function: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """A function of the shots, moved to first order as each batch's own shots would move it.

        The spread of the batches then includes the tests' shot noise.
        """
        pooled = function(self.shots)
        for batch in dealt(self._runs, rng):
            moved = function(self.shots + _STEP * (BATCHES * batch - self.shots))
            yield pooled + (moved - pooled) / _STEP


def signs_of(subsets: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """With the axes (subset, outcome), from two arrays of bits whose last axis is the qubit."""
    return 1 - 2 * (subsets.astype(float) @ outcomes.T % 2)


def _numbers(bits: np.ndarray) -> np.ndarray:
    return bits.astype(int) @ 2 ** np.arange(bits.shape[1])[::-1]


class Readout:
    """How often each qubit has read 1, when it was prepared in 0 and when in 1."""

    def __init__(self) -> None:
        self._ones: Any = 0
        self._shots = 0

    def add(self, zeros: Counter[str], ones: Counter[str]) -> None:
        self._ones = self._ones + np.array(
            [weights @ bits for bits, weights in map(_bits, (zeros, ones))]
        )
        self._shots += zeros.total()

    @property
    def errs(self) -> bool:
        return self._shots > 0 and bool(self._ones[0].any() or (self._ones[1] < self._shots).any())

    def overlaps(self, counts: Counter[str], copies: bool, purifying: int) -> np.ndarray:
        """What a probe would have given with perfect readout: from copies, for each Pauli matrix.

        A qubit that reads 1 with probability a from 0 and b from 1 gives (bit − a) / (b − a) as an
        unbiased estimate of its true bit. Qubits err independently, so those may be multiplied: all
        zeros is Π (1 − bit), and a swap test is Π (1 − 2 · bit · partner's bit).
        """
        false, true = self._ones / self._shots
        require_contrast(true - false)
        bits, weights = _bits(counts)
        bits = (bits - false) / (true - false)
        if not copies:
            return np.array([weights @ (1 - bits).prod(axis=1) / weights.sum()])
        pairs = bits.reshape(len(bits), 2, -1)
        signs = []
        for pauli in itertools.product((False, True), repeat=2 * purifying):
            # A Pauli matrix only flips the bits of its pair.
            flips = np.pad(
                np.reshape(pauli, (2, purifying)), [(0, 0), (pairs.shape[2] - purifying, 0)]
            )
            signs.append((1 - 2 * np.where(flips, 1 - pairs, pairs).prod(axis=1)).prod(axis=1))
        return np.array(signs) @ weights / weights.sum()


def require_contrast(contrasts: np.ndarray) -> None:
    """A qubit's contrast is how much more often it reads 1 from |1⟩ than from |0⟩."""
    if contrasts.min() <= -0.2:
        raise ValueError(
            "A qubit reads 1 more often in the test of readout that prepared zeros than in the one "
            "that prepared ones. Check that the two tests are not swapped."
        )
    if contrasts.min() < 0.2:
        raise ValueError(
            f"A qubit tells 0 from 1 only {abs(contrasts.min()):.0%} of the time, which is too "
            "little to calibrate. Use other qubits, or a better device."
        )


def _bits(counts: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([list(map(int, outcome)) for outcome in counts]), np.array([*counts.values()])
