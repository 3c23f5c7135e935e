"""F(ρ, σ) with an interval, for a known σ, from independent unbiased estimates of ρ.

docs/counts.md has the method. With σ = Y Y†, F is the squared trace of the root of Y†ρY, so all
the work is on those *blocks*, whose side is σ's rank.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from pl_uhlmann.counts.effects import EffectCounts
from pl_uhlmann.counts.words import matrix_of_means, pauli_means, word_weights
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.factors import lowered

_FLOOR = 0.7  # of the noise in one entry, as the least eigenvalue of a guess
_APART = 6  # times the noise, below which an eigenvalue belongs to the tail
# In standard errors: over which weights a tail is no longer dropped, and σ's is plainly heavier.
_TAIL_SHOWS, _TARGETS_IS_HEAVIER = (-0.5, 1.5), (5, 10)
_KNEES = np.logspace(-10, 0, 21)


class Target(NamedTuple):
    """σ's eigenvectors on its support, as columns, and the roots of their eigenvalues."""

    support: np.ndarray
    roots: np.ndarray

    @property
    def factor(self) -> np.ndarray:
        return self.support * self.roots


def infer(
    counts: EffectCounts, means: np.ndarray, target: Target, risk: float
) -> tuple[float, float, float, np.ndarray]:
    """The value, its lower and upper end, and the witness's coefficient for each Pauli word.

    `means` are the batches of the counts. Each half of them chooses a witness, which is then read
    on the other half.
    """
    factor = target.factor
    blocks = np.array([dagger(factor) @ matrix_of_means(own) @ factor for own in means])
    halves = slice(0, None, 2), slice(1, None, 2)
    guesses = [_guess(means[half], target) for half in halves]
    found = [_read(*guess, blocks[half]) for guess, half in zip(guesses, halves[::-1], strict=True)]
    readings, excess = np.concatenate([own for own, _ in found]), np.mean([own for _, own in found])
    witness = np.mean([_witness(*guess, factor) for guess in guesses], axis=0)

    # An outcome, or an error of readout, may be too rare to have shown in the batches' spread.
    unseen = np.log(2 / risk) * counts.leverage(witness)
    quantile = student.ppf(1 - risk / 2, len(means) - 2) / np.sqrt(len(means))
    upper = readings.mean() + np.hypot(quantile * readings.std(ddof=1), unseen)
    # In any state, F is at least Tr ρσ, and so at least σ's least eigenvalue.
    least = target.roots.min() ** 2 if len(target.roots) == len(factor) else 0
    lower, upper = np.clip(sorted([_lower_end(blocks, quantile, unseen), upper]), least, 1).tolist()
    overshoot = np.mean([roots.sum() ** 2 for _, roots in guesses]) - readings.mean()
    value = _towards_projection(readings.mean() - excess, overshoot, means.mean(0), target)
    value = _towards_low_rank(value, means, target)
    return float(np.clip(value, lower, upper)), lower, upper, witness


def _guess(means: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """U and s with Y†ρY ≈ U s² U†. A poor guess widens the interval, and cannot make it false.

    The means of the words of each weight are shrunk towards a fitted multiple of σ's, as James and
    Stein do. Eigenvalues below the noise are raised to it.
    """
    support, qubits = target.support, len(target.support).bit_length() - 1
    weights, aim = word_weights(qubits), pauli_means(target.factor @ dagger(target.factor))
    peers = np.bincount(weights)[weights]

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.bincount(weights, values)[weights] / peers

    mean, noise = means.mean(0), pooled(means.var(0, ddof=1)) / len(means) + 1e-30
    prior = aim * (pooled(mean * aim) + noise / peers) / (pooled(aim**2) + noise / peers)
    spread = pooled((mean - prior) ** 2) + 1e-30
    kept = np.clip(1 - np.maximum(1 - 2 / peers, 0) * noise / spread, 0, 1)
    shrunk = dagger(support) @ matrix_of_means(prior + kept * (mean - prior)) @ support
    values, vectors = np.linalg.eigh(shrunk)
    floor = _FLOOR * np.sqrt(np.sum(noise * (1 + len(shrunk) * kept)) / 8**qubits) + 1e-9
    root = target.roots[:, None] * vectors * np.sqrt(np.maximum(values, floor))
    return np.linalg.svd(root)[:2]


def _witness(vectors: np.ndarray, roots: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """W = (Σ s) Y U s⁻¹ U† Y†, by words. Alberti's theorem gives F ≤ Tr ρW for any U and s."""
    images = factor @ vectors
    return pauli_means(roots.sum() * (images / roots) @ dagger(images)) / len(factor)


def _read(vectors: np.ndarray, roots: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, float]:
    """Tr ρW from each batch, and an unbiased estimate of how far that is above F to second order.

    That excess is quadratic in ρ less the guess. Taking its two factors from different batches
    keeps the square of the shot noise out of it.
    """
    moved = dagger(vectors) @ blocks @ vectors - np.diag(roots**2)  # (batch, row, column)
    slopes = np.einsum("kii,i->k", moved, 1 / roots).real
    scaled = (moved / np.sqrt(np.outer(roots, roots) * np.add.outer(roots, roots))).reshape(
        len(moved), -1
    )
    pairs = roots.sum() / 2 * (scaled @ dagger(scaled)).real - np.outer(slopes, slopes) / 4
    return roots.sum() * (roots.sum() + slopes), pairs[~np.eye(len(moved), dtype=bool)].mean()


def _towards_projection(value: float, overshoot: float, means: np.ndarray, target: Target) -> float:
    """The value, moved towards that of the nearest state where its expansion has failed.

    Where ρ has next to no weight and σ has, a guess invents some, and second order no longer takes
    it out. The guess's own F then lies far above what its witness reads, by `overshoot`. The
    nearest state has no such weight, and is the better estimate there. It takes over as the
    overshoot grows from once to twice the gap between the two values. That range is empirical.
    """
    values, vectors = np.linalg.eigh(
        -dagger(target.support) @ matrix_of_means(means) @ target.support
    )
    weights = np.maximum(lowered(-values, np.clip(-values.sum(), 0, 1)), 0)
    root = np.linalg.svd(target.roots[:, None] * vectors * np.sqrt(weights), compute_uv=False).sum()
    gap = max(0.0, value - root**2)
    return value - np.clip(overshoot - gap, 0, gap)


def _towards_low_rank(value: float, means: np.ndarray, target: Target) -> float:
    """The value, moved towards that of a state of lower rank where the counts point to one.

    Shot noise leaves eigenvalues of its own size where ρ has none, and their roots raise F far
    more. So a *tail* of ρ's least eigenvalues is dropped if it stands well apart from the others,
    if its weight is within the noise of 0, and if σ's weight there is far above that noise. Where σ
    has a small tail too, ρ is taken to have it. The ranges are empirical.
    """
    support = target.support

    def spectrum(batches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(dagger(support) @ matrix_of_means(batches.mean(0)) @ support)

    values, vectors = spectrum(means)  # rising
    # The noise of one entry, times the root of the side, is about that of an eigenvalue.
    noise = np.sqrt(means.var(0, ddof=1).sum() / len(means) * len(values) / len(support) ** 3)
    size = int(np.sum(values < _APART * noise))  # of the tail
    if size in (0, len(values)):
        return value
    tails = [support @ spectrum(means[half::2])[1][:, :size] for half in (0, 1)]
    projectors = [pauli_means(tail @ dagger(tail)) / len(support) for tail in tails]
    weights = np.concatenate([means[1::2] @ projectors[0], means[::2] @ projectors[1]])
    error = weights.std(ddof=1) / np.sqrt(len(means)) + 1e-12
    # A tail that is read on the shots that chose it is too light, and one that half of the shots
    # chose for the other half is too heavy by twice as much.
    weight = (2 * values[:size].sum() + weights.mean()) / 3
    expected = np.sum(abs(target.roots[:, None] * vectors[:, :size]) ** 2)
    trust = np.interp(weight / error, _TAIL_SHOWS, (1, 0))
    trust *= np.interp(expected / error, _TARGETS_IS_HEAVIER, (0, 1))
    kept = values[size:] * min(1, values.sum()) / values[size:].sum()
    factor = target.roots[:, None] * vectors[:, size:] * np.sqrt(np.maximum(kept, 0))
    truncated = np.linalg.svd(factor, compute_uv=False).sum() ** 2
    return value - trust * max(0.0, value - truncated)


def _lower_end(blocks: np.ndarray, quantile: float, unseen: float) -> float:
    """The best of (Tr g(block))² less its margin, over g(x) = min(√x, x / √knee).

    Each g is concave on all the reals and at most √x. So by Jensen's inequality, the mean of
    Tr g at the noisy block is at most √F.
    """
    values, vectors = np.linalg.eigh(blocks.mean(0))
    diagonals = np.einsum("ij,kij->kj", vectors.conj(), blocks @ vectors).real  # (batch, vector)
    least = values - quantile * diagonals.std(0, ddof=1)  # where g's slope may be steepest

    def end(knee: float) -> float:
        root = max(0.0, np.sum(values / np.sqrt(np.maximum(values, knee))))
        slopes = root * np.where(least > knee, 1, 2) / np.sqrt(np.maximum(least, knee))
        return min(1, root**2) - np.hypot(quantile * np.std(diagonals @ slopes, ddof=1), unseen)

    return max(map(end, _KNEES))
