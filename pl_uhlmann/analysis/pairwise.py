"""The fidelity of many pairs among one stack of states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_uhlmann.analysis.executors import Spread
from pl_uhlmann.closed_forms.circuit_value import circuit_value
from pl_uhlmann.linalg.arrays import Array, is_traced, namespace
from pl_uhlmann.linalg.factored_fidelity import Reduced, pair_of
from pl_uhlmann.qsp.accuracy import Accuracy


@dataclass(frozen=True)
class Pairs:
    """Each of the first `height` of `count` states with each of the others, row by row.

    If they are `symmetric`, there are no others, and each row starts at the diagonal.
    """

    count: int
    height: int
    symmetric: bool

    @cached_property
    def starts(self) -> list[tuple[int, int]]:
        """For each row, its state and the first that it is paired with."""
        return [(row, row if self.symmetric else self.height) for row in range(self.height)]

    @property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second state of every pair."""
        if self.symmetric:
            rows, columns = np.triu_indices(self.count)
            return rows, columns
        rows, columns = np.indices((self.height, self.count - self.height)).reshape(2, -1)
        return rows, self.height + columns

    def as_matrix(self, values: Array) -> Array:
        if not self.symmetric:
            return values.reshape(self.height, -1)
        places = np.zeros((self.count, self.count), dtype=int)
        places[self.indices] = np.arange(len(values))
        return values[np.maximum(places, places.T)]


def pairwise_values(stack: Reduced, pairs: Pairs, accuracy: Accuracy, spread: Spread) -> Array:
    """The value of each of the `pairs`, in their order.

    A traced stack takes them all in one call, so that the trace does not grow with their number.
    """
    states, is_factor = stack
    if is_traced(states):
        rho, sigma = (Reduced(states[own], is_factor) for own in pairs.indices)
        return circuit_value(pair_of(rho, sigma), accuracy)
    rows = spread(_rows, pairs.starts, (stack, accuracy))
    return namespace(*rows).concatenate(rows)


def _rows(starts: list[tuple[int, int]], shared: tuple[Reduced, Accuracy]) -> list[Array]:
    """A whole row at a time, by broadcasting."""
    (states, is_factor), accuracy = shared
    pairs = (
        pair_of(Reduced(states[row : row + 1], is_factor), Reduced(states[start:], is_factor))
        for row, start in starts
    )
    return [circuit_value(pair, accuracy) for pair in pairs]
