"""Whether any state could have given the counts. An interval means nothing if none could."""

import numpy as np
from scipy.stats import t as student

from pl_uhlmann._warnings import warn
from pl_uhlmann.counts.effects import BATCHES, EffectCounts
from pl_uhlmann.counts.words import matrix_of_means, pauli_means
from pl_uhlmann.linalg.arrays import dagger

# The risks of a false alarm, which sum to under 1%.
_RISK_OF_DISAGREEMENT, RISK_OF_NEGATIVITY = 0.004, 0.001

NEGATIVITY_CAUSES = (
    "The state may have drifted between the bases, or any tests of readout may have erred more "
    "often than the run itself."
)


def warn_of_misfit(counts: EffectCounts, means: np.ndarray, support: np.ndarray) -> None:
    """`means` are the batches of the counts, and `support` has the columns of the target's."""
    if cause := counts.disagreement(_RISK_OF_DISAGREEMENT) or _negativity(counts, means, support):
        warn_that_no_state_fits(cause)


def warn_that_no_state_fits(cause: str) -> None:
    warn(f"No state fits counts, so the interval of F cannot be trusted. {cause}")


def _negativity(counts: EffectCounts, means: np.ndarray, support: np.ndarray) -> str:
    """Looks for an event of negative probability, and says what it found.

    One is that the state lies outside the target's support. Another is chosen by each half of the
    batches from its negative eigenvalues, and read on the other half. Those two readings may be
    fully correlated, which doubles the variance of their mean.
    """
    side = len(support)
    whole = np.eye(side)
    frame = support if counts.gap(whole) else whole  # on which the state is known
    outside = pauli_means(whole - support @ dagger(support)) / side
    halves = means[::2], means[1::2]
    chosen = [_least_likely(half.mean(0), frame) for half in halves]
    crossed = np.concatenate([halves[1] @ chosen[0], halves[0] @ chosen[1]])
    quantile = student.ppf(1 - RISK_OF_NEGATIVITY, BATCHES - 2) / np.sqrt(BATCHES)
    for readings, event, inflation in (means @ outside, outside, 1), (crossed, chosen[0], 2**0.5):
        margin = inflation * quantile * readings.std(ddof=1) + 1e-9
        if readings.mean() < -margin:
            unseen = np.log(1 / RISK_OF_NEGATIVITY) * counts.leverage(event)
            if readings.mean() < -(margin := np.hypot(margin, unseen)):
                return (
                    f"They give an event the probability {readings.mean():.2g}, where shot noise "
                    f"could reach {-margin:.2g}. {NEGATIVITY_CAUSES}"
                )
    return ""


def _least_likely(means: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """By words, an effect on the negative eigenvectors, which stresses the most negative."""
    values, vectors = np.linalg.eigh(dagger(frame) @ matrix_of_means(means) @ frame)
    weights = np.minimum(values, 0) ** 2 if values[0] < 0 else values == values[0]
    columns = frame @ vectors
    return pauli_means(columns * (weights / weights.max()) @ dagger(columns)) / len(frame)
