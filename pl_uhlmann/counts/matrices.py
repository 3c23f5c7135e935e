"""Counts of any measurement on a few qubits, whose effects are given as matrices."""

from functools import cached_property

import numpy as np
from scipy.stats import chi2

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann.counts.effects import BATCHES, EffectCounts, dealt
from pl_uhlmann.counts.words import matrix_of_means, pauli_means
from pl_uhlmann.linalg.arrays import dagger

MOST_QUBITS = 5
_UNSEEN = 1e-6  # a singular value of the effects, as a share of the largest
_TYPED = 1e-3  # the error of a matrix that was typed in to a few digits
_MIXED = 0.05  # the share of white noise in the state that sets the weights
_RARE = 2  # added to the variance of a count, since a small one is far from normal


class MatrixCounts(EffectCounts):
    """The counts nⱼ have the means Tr ρEⱼ times a brightness, which is unknown.

    Weighted least squares gives the brightness times ρ, and dividing by the trace gives ρ. If the
    effects fall into consecutive *runs* that each sum to a multiple of the identity, as bases do,
    each run has a brightness of its own, which its total tells. Otherwise all share one.
    """

    def __init__(self, effects: np.ndarray, counts: np.ndarray) -> None:
        """`effects` has the axes (effect, row, column)."""
        if not counts.any():
            raise ValueError("counts has no shots.")
        side = effects.shape[-1]
        self.qubits, self.shots, self._counts = side.bit_length() - 1, int(counts.sum()), counts
        design = np.array(list(map(pauli_means, effects))) / side  # (effect, word)
        self._runs = np.split(counts, ends := _ends_of_runs(design)[:-1])
        pairs = zip(self._runs, np.split(design, ends), strict=True)
        # Scaled so that the maximally mixed state has each run's total.
        self._design = np.concatenate([rows * run.sum() / rows[:, 0].sum() for run, rows in pairs])

    def _solver(self, variances: np.ndarray) -> np.ndarray:
        """The least-squares map from counts to the words' means, with the axes (word, effect)."""
        scales = variances**-0.5
        seen = self._spaces[0]
        return seen.T @ np.linalg.pinv(self._design @ seen.T * scales[:, None]) * scales

    @cached_property
    def _spaces(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows that span the sums of words that the effects see, and rows that span the rest."""
        norms = np.linalg.norm(self._design, axis=1, keepdims=True)
        directions = self._design / np.where(norms > 0, norms, 1)
        values, vectors = np.linalg.eigh(directions.T @ directions)
        is_seen = values > _UNSEEN**2 * values[-1]
        return vectors.T[is_seen], vectors.T[~is_seen]

    def _weighted_for(self, counts: np.ndarray) -> np.ndarray:
        """The `_solver` for the variances of the state that these counts show, a little mixed."""
        white, fitted = self._design[:, 0], self._design @ (self._first_solver @ counts)
        return self._solver(np.maximum(fitted, 0) + _MIXED * white + 1)

    @cached_property
    def _first_solver(self) -> np.ndarray:
        return self._solver(self._design[:, 0] + 1)

    @cached_property
    def _pooled_solver(self) -> np.ndarray:
        return self._weighted_for(self._counts)

    def batches(self, rng: np.random.Generator) -> np.ndarray:
        """Weights that follow their own counts would bias them, so each half gets the other's."""
        shares = BATCHES * np.array(list(dealt(self._runs, rng)))  # (batch, effect)
        scaled = np.zeros((BATCHES, self._design.shape[1]))  # the means, times the brightness
        for half in 0, 1:
            solver = self._weighted_for(shares[1 - half :: 2].mean(0))
            scaled[half::2] = shares[half::2] @ solver.T
        pooled = scaled.mean(0)
        if pooled[0] < _UNSEEN:  # it is near 1 for most states
            raise ValueError("counts has too few shots to tell the brightness. Measure more.")
        # Each batch's ratio, to first order around the pooled one.
        return (scaled - np.outer(scaled[:, 0] / pooled[0] - 1, pooled)) / pooled[0]

    def leverage(self, coefficients: np.ndarray) -> float:
        gains, brightness = coefficients @ self._pooled_solver, self._pooled_solver[0]
        total = brightness @ self._counts
        return float(np.ptp(gains - brightness * (gains @ self._counts) / total) / abs(total))

    def gap(self, support: np.ndarray) -> str:
        """No change of the state that the effects miss may touch the block, or the trace."""
        unseen = self._spaces[1]
        change = matrix_of_means(np.random.default_rng(0).normal(size=len(unseen)) @ unseen)
        if abs(np.trace(change)) > _TYPED:
            return (
                "the state's brightness, and no sum of the effects in counts is the identity. "
                "Measure a whole basis too, and list the effects whose count is 0."
            )
        if np.linalg.norm(dagger(support) @ change @ support) > _TYPED / len(support):
            seen, size = self._spaces[0].shape
            return (
                f"more than the effects in counts can tell: they span {seen} of the state's {size} "
                "dimensions. Measure more, and list the effects whose count is 0."
            )
        return ""

    def disagreement(self, risk: float) -> str:
        """Pearson's χ², of the fit that makes it least."""
        variances = abs(self._design @ (self._pooled_solver @ self._counts)) + _RARE
        fitted = self._design @ (self._solver(variances) @ self._counts)
        misfit = np.sum((self._counts - fitted) ** 2 / variances)
        freedom = np.count_nonzero(self._design[:, 0]) - len(self._spaces[0])
        if freedom < 1 or misfit < chi2.isf(risk, freedom):
            return ""
        return (
            f"The best fit has χ² = {misfit:.0f} on {freedom} degrees of freedom. The state or the "
            "brightness may have drifted, or the effects may not be those that were measured. "
            "Bases of unequal shots must each be listed whole, one after another."
        )


def _ends_of_runs(design: np.ndarray) -> list[int]:
    """Where each run of effects ends. A sum is a multiple of the identity if only I is left."""
    ends, total = [], np.zeros(design.shape[1])
    for count, row in enumerate(design, 1):
        total = total + row
        if total[0] > 0 and abs(total[1:]).max() < _TYPED * row[0]:
            ends.append(count)
            total = np.zeros_like(total)
    return ends if ends[-1:] == [len(design)] else [len(design)]


def require_few_qubits(qubits: int) -> None:
    if qubits > MOST_QUBITS:
        raise TooLargeError(
            f"counts has effects on {qubits} qubits, whose fit has {4**qubits:,} unknowns. The "
            f"limit is {MOST_QUBITS} qubits. Whole Pauli bases can be wider."
        )
