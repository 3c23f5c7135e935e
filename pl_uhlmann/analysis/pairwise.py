"""The fidelity of many pairs among one stack of states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_uhlmann.analysis.executors import Spread
from pl_uhlmann.closed_forms.circuit_value import circuit_value
from pl_uhlmann.engines.memory import keep_freed_memory
from pl_uhlmann.linalg.arrays import Array, dagger, is_traced, namespace
from pl_uhlmann.linalg.factored_fidelity import Reduced, pair_of
from pl_uhlmann.linalg.factors import root_factor
from pl_uhlmann.linalg.trace_norms import trace_norms
from pl_uhlmann.qsp.accuracy import Accuracy

_ROWS, _OVERLAPS = 32, 2**16  # the most rows of one job, and the most entries of their overlaps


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

    @cached_property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second state of every pair."""
        if self.symmetric:
            rows, columns = np.triu_indices(self.count)
            return rows, columns
        rows, columns = np.indices((self.height, self.count - self.height)).reshape(2, -1)
        return rows, self.height + columns

    def as_matrix(self, values: Array) -> Array:
        """From the value of every pair in turn, in any framework."""
        if not self.symmetric:
            return values.reshape(self.height, -1)
        places = np.empty((self.count,) * 2, int)
        places[self.indices] = places[self.indices[::-1]] = np.arange(len(values))
        return values[places]

    def from_blocks(self, blocks: list[np.ndarray]) -> np.ndarray:
        """The matrix, from a few rows at a time. Each block starts where its first row does."""
        if not self.symmetric:
            return np.concatenate(blocks)
        matrix, top = np.empty((self.count,) * 2), 0
        for block in blocks:
            end = top + len(block)
            matrix[top:, top:end] = block.T
            # It holds each pair of its own rows twice, and rounding must not tell those apart.
            square, right = block[:, : len(block)], block[:, len(block) :]
            matrix[top:end, top:end] = np.minimum(square, square.T)
            matrix[top:end, end:] = right
            top = end
        return matrix


def pairwise_matrix(stack: Reduced, pairs: Pairs, accuracy: Accuracy, spread: Spread) -> Array:
    """The value of each of the `pairs`.

    A traced stack takes them all in one call, so that the trace does not grow with their number.
    """
    states = stack.array
    if is_traced(states):
        rho, sigma = (stack._replace(array=states[own]) for own in pairs.indices)
        return pairs.as_matrix(circuit_value(pair_of(rho, sigma), accuracy))
    if type(states) is np.ndarray and accuracy.exact:
        keep_freed_memory()
        factors = _narrow_factors(stack)
        jobs, row = [], 0
        while row < pairs.height:  # a few rows each, whose overlaps fit the processor's cache
            entries = (pairs.count - pairs.starts[row][1]) * factors.shape[-1] ** 2
            jobs.append(pairs.starts[row : row + max(1, min(_ROWS, _OVERLAPS // entries))])
            row += len(jobs[-1])
        by_column = np.ascontiguousarray(factors.transpose(2, 0, 1))
        return pairs.from_blocks(spread(_blocks, jobs, by_column))
    rows = spread(_rows, pairs.starts, (stack, accuracy))
    return pairs.as_matrix(namespace(*rows).concatenate(rows))


def _narrow_factors(stack: Reduced) -> np.ndarray:
    """With the axes (state, system, column), and no more columns than the system's dimension."""
    factors = stack.array if stack.is_factor else root_factor(stack.array)
    if factors.shape[-1] > factors.shape[-2]:
        return dagger(np.linalg.qr(dagger(factors), mode="r"))
    used = factors.any(axis=(0, 1))
    return factors if used.all() else factors[..., used]


def _blocks(jobs: list[list[tuple[int, int]]], factors: np.ndarray) -> list[np.ndarray]:
    """F for some rows at a time, from `factors` with the axes (column, state, system)."""
    width, _, side = factors.shape
    found = []
    for starts in jobs:
        (top, left), height = starts[0], len(starts)
        bras = factors[:, top : top + height].conj().reshape(-1, side)
        # Y†X of every pair, with the axes (Y's column, X's column, row, later state).
        by_entry = (bras @ factors[:, left:].swapaxes(1, 2)).reshape(width, width, height, -1)
        roots = trace_norms(by_entry)
        found.append(np.square(np.minimum(roots, 1.0, out=roots), out=roots))
    return found


def _rows(starts: list[tuple[int, int]], shared: tuple[Reduced, Accuracy]) -> list[Array]:
    """A whole row at a time, by broadcasting."""
    (states, is_factor, _), accuracy = shared
    pairs = (
        pair_of(Reduced(states[row : row + 1], is_factor), Reduced(states[start:], is_factor))
        for row, start in starts
    )
    return [circuit_value(pair, accuracy) for pair in pairs]
