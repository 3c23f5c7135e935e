"""Effects with their counts: the form to which every measurement of a few qubits is brought.

An *effect* is a positive matrix E, which is counted at a rate in proportion to Tr ρE. An estimator
needs no more of them than `EffectCounts` offers, so it never learns which measurement was made.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

BATCHES = 20


class EffectCounts(ABC):
    """Means are those of Pauli words, numbered as in `words.py`.

    Attributes:
        qubits: How many were measured.
        shots: All that were counted, those of any tests of readout included.
        wires: The measured wires' labels, if the data name them.
    """

    qubits: int
    shots: int
    wires: tuple[Hashable, ...] = ()

    @abstractmethod
    def batches(self, rng: np.random.Generator) -> np.ndarray:
        """Independent, unbiased estimates of every word's mean, with the axes (batch, word).

        The even batches and the odd ones each hold half of the shots.
        """

    @abstractmethod
    def leverage(self, coefficients: np.ndarray) -> float:
        """The most that one shot can move the estimated mean of Σ coefficient · word."""

    @abstractmethod
    def gap(self, support: np.ndarray) -> str:
        """What was not measured of the state's block on these columns, or "" if nothing."""

    @abstractmethod
    def disagreement(self, risk: float) -> str:
        """How the counts contradict each other, or "". Honest ones do with at most this `risk`."""


def dealt(runs: Iterable[np.ndarray], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each batch's share of the counts of all runs, end to end. A *run* has a fixed total of shots.

    A run's shots are shuffled and dealt out like cards, from a random first batch on. If the
    batches' sizes then differ by a shot, that alone would spread their sums and widen an interval.
    So each is brought to the mean size with a fraction of the whole run. A run that is too short to
    reach every batch is left as it falls, since its own spread would be taken out with that.
    """
    whole = list(runs)
    sizes, totals = list(map(len, whole)), np.array([run.sum() for run in whole])
    counts = np.concatenate(whole)
    # One fixed shuffle would split all counts of a state alike, and so bias them alike.
    rng = np.random.default_rng(
        [int(rng.integers(2**63)), zlib.crc32(counts.astype("<i8").tobytes())]
    )
    left, first = counts.copy(), rng.integers(BATCHES, size=len(whole))
    edges = np.cumsum([0, *sizes]).tolist()
    for batch in range(BATCHES):
        wanted = (totals + (first + batch) % BATCHES) // BATCHES
        drawn = np.zeros_like(left)
        for run in np.flatnonzero(wanted).tolist():
            outcomes = slice(edges[run], edges[run + 1])
            method: Any = "count" if totals[run] < 50 * sizes[run] else "marginals"  # the quicker
            drawn[outcomes] = rng.multivariate_hypergeometric(
                left[outcomes], wanted[run], method=method
            )
        left -= drawn
        surplus = np.where(totals >= BATCHES, wanted / np.maximum(totals, 1) - 1 / BATCHES, 0)
        yield drawn - np.repeat(surplus, sizes) * counts
