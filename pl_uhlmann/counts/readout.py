"""Undoing errors of readout, each qubit by itself."""

import itertools
from collections import Counter
from typing import Any

import numpy as np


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
