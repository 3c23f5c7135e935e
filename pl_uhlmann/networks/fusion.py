"""Gates on one and two wires, multiplied into as few blocks on two wires as their order allows.

A framework spends its time on each call, and a compiler on each line, whatever the size of so small
a matrix. So all the blocks are made together, by a few products of whole stacks of matrices.

A *table* is such a stack, with the axes (row of the table, any batch, output, input). Its first row
is the identity. Here a wire has any size, so a matrix may be a gate's or a channel's.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from pl_uhlmann.linalg.arrays import Array, alike, matmul, namespace, permute, summed_to, unstack

Wires: TypeAlias = tuple[Hashable, ...]
Run: TypeAlias = list[int]
"""Rows of a table, in the order in which they act."""

_AT_ONCE = 4  # factors of a run that are multiplied in one round
_SMALL_CHOICE = 512  # rows of a table, times the rows that are taken from it


@dataclass
class _Block:
    """Its factors act in turn: a row of the two-wire table and whether its wires are reversed, or
    a run of the one-wire table for each wire."""

    wires: Wires
    factors: list[tuple[int, bool] | list[Run]] = field(default_factory=list)


class Fusion:
    """For gates on these `wires`, each the row `rows[k]` of the table for its number of wires.

    A gate on more wires, or one whose place is among those `apart`, is left as it is. Its row is
    its place in a list of such matrices.

    Attributes:
        wires: Those of each tensor that `__call__` gives, in the order in which they act.
        unfused: For each of those that was left as it is, by its place, its row.
    """

    def __init__(
        self,
        wires: Sequence[Wires],
        rows: Sequence[int],
        two_wire_rows: int,
        apart: Collection[int] = (),
    ) -> None:
        waiting: dict[Hashable, Run] = defaultdict(list)
        latest: dict[Hashable, _Block] = {}  # if no wider gate has come since
        blocks: list[_Block] = []
        runs: list[Run] = []
        # For each tensor, whether it is a run (1), a block (2) or unfused (3), and its place there.
        self._sources: list[tuple[int, int]] = []
        self.wires: list[Wires] = []

        def emit(gate_wires: Wires, source: int, place: int) -> None:
            self._sources.append((source, place))
            self.wires.append(gate_wires)

        def close(wire: Hashable) -> None:
            """Whatever waits on a wire joins the block before it, or else stands alone."""
            block, run = latest.pop(wire, None), waiting.pop(wire, None)
            if run and block:
                if not isinstance(block.factors[-1], list):
                    block.factors.append([[], []])
                block.factors[-1][block.wires.index(wire)] = run  # type: ignore[index]
            elif run:
                emit((wire,), 1, len(runs))
                runs.append(run)

        for place, (own, row) in enumerate(zip(wires, rows, strict=True)):
            if len(own) > 2 or place in apart:
                for wire in own:
                    close(wire)
                emit(own, 3, row)
            elif len(own) == 1:
                waiting[own[0]].append(row)
            else:
                block = latest.get(own[0])
                if block is None or block is not latest.get(own[1]):
                    emit(own, 2, len(blocks))
                    blocks.append(block := _Block(own))
                if any(before := [waiting.pop(wire, []) for wire in block.wires]):
                    block.factors.append(before)
                block.factors.append((row, own != block.wires))
                latest.update(dict.fromkeys(own, block))
        for wire in list(waiting):
            close(wire)
        self.unfused = {k: row for k, (source, row) in enumerate(self._sources) if source == 3}
        self._plan(runs, blocks, two_wire_rows)

    def _plan(self, runs: list[Run], blocks: list[_Block], size: int) -> None:
        """A block's factors are rows of one table, which has three parts.

        Those are the two-wire table of this `size`, the same with its wires reversed if any factor
        needs that, and the tensor product of each pair of runs.
        """
        factors = [factor for block in blocks for factor in block.factors]
        pairs = [factor for factor in factors if isinstance(factor, list)]
        self._alone, self._has_pairs = len(runs), bool(pairs)
        runs = runs + [pair[side] for side in (0, 1) for pair in pairs]
        self._reverses = any(isinstance(factor, tuple) and factor[1] for factor in factors)
        beside = itertools.count(size * (1 + self._reverses))
        rows = [
            [next(beside) if isinstance(f, list) else f[0] + f[1] * size for f in block.factors]
            for block in blocks
        ]
        self._runs = Products(runs) if runs else None
        self._blocks = Products(rows) if rows else None

    def __call__(self, one: Array, two: Array, wide: Sequence[Array]) -> list[Array]:
        """The matrices, from the tables for one and for two wires."""
        found: dict[int, Sequence[Array]] = {3: wide}
        runs = self._runs(one) if self._runs else one
        if self._alone:
            found[1] = unstack(runs[: self._alone])
        if self._blocks:
            found[2] = unstack(self._blocks(joined(self._parts(runs, two))))
        return [found[source][place] for source, place in self._sources]

    def _parts(self, runs: Array, two: Array) -> list[Array]:
        parts = [two, wires_swapped(two)] if self._reverses else [two]
        if self._has_pairs:
            parts.append(_kronecker(runs[self._alone :] if self._alone else runs))
        return parts

    def with_pull_back(
        self, one: np.ndarray, two: np.ndarray, wide: Sequence[np.ndarray], wants_two: bool
    ) -> tuple[list[np.ndarray], Callable[[Sequence[np.ndarray]], Any]]:
        """In NumPy: the matrices, and the way back from their gradients to the three arguments'.

        Most gates on two wires are constant, so their gradient is None unless one `wants_two`.
        """
        runs, to_one = self._runs.with_pull_back(one) if self._runs else (one, lambda same: same)
        blocks, parts = two[:0], self._parts(runs, two)
        if self._blocks:
            constants = 0 if wants_two else len(two) * (1 + self._reverses)
            blocks, to_parts = self._blocks.with_pull_back(joined(parts), constants)
        found: dict[int, Any] = {1: runs, 2: blocks, 3: wide}

        def pull_back(gradients: Sequence[np.ndarray]) -> Any:
            of_runs = np.zeros(runs.shape, np.result_type(runs, *gradients))
            of_blocks = np.zeros(blocks.shape, of_runs.dtype)
            by_source: dict[int, Any] = {1: of_runs, 2: of_blocks, 3: [None] * len(wide)}
            for (source, place), gradient in zip(self._sources, gradients, strict=True):
                by_source[source][place] = gradient
            of_parts = parted(to_parts(of_blocks), parts) if self._blocks else []
            of_two = None
            if wants_two:
                of_two = of_parts[0] + wires_swapped(of_parts[1]) if self._reverses else of_parts[0]
            if self._has_pairs:
                of_runs[self._alone :] = _through_kronecker(of_parts[-1], runs[self._alone :])
            return to_one(of_runs), of_two, by_source[3]

        return [found[source][place] for source, place in self._sources], pull_back


class Products:
    """The product of each run of a table's rows.

    A long run takes a number of rounds that grows as its logarithm. Each round has the rows to
    multiply, with the axes (factor, product), and its products are the next round's table.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self._rounds: list[np.ndarray] = []
        last = False
        while not last:
            longest = max(1, *map(len, runs))
            last = longest <= _AT_ONCE * (2 if len(runs) == 1 else 1)  # one run needs no padding
            width = longest if last else _AT_ONCE
            pieces, later = [] if last else [[0] * width], []
            for run in runs:
                starts = range(0, max(1, len(run)), width)
                later.append(list(range(len(pieces), len(pieces) + len(starts))))
                pieces += [(run[k : k + width] + [0] * width)[:width] for k in starts]
            self._rounds.append(np.array(pieces).T)
            runs = later
        self._last_rows = self._rounds[0].max(1).tolist()  # of each factor of the first round

    def __call__(self, table: Array) -> Array:
        for rows in self._rounds:
            table, *factors = unstack(_rows(table, rows))
            for factor in factors:
                table = matmul(factor, table)
        return table

    def with_pull_back(
        self, table: np.ndarray, constants: int = 0
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """In NumPy: the products, and the way back from their gradient to the table's.

        A row with a gradient of its own is in one product only. The others are constants, such as
        the identity and this many `constants` at the top, and their gradient means nothing.
        """
        kept = []
        for rows in self._rounds:
            factors = table.take(rows, 0)
            partial = [factors[0]]  # each factor, times those before it
            for k in range(1, len(rows)):
                partial.append(factors[k] @ partial[-1])
            kept.append((rows, len(table), factors, partial))
            table = partial[-1]

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            for rows, length, factors, partial in reversed(kept):
                found = np.zeros((length, *gradient.shape[1:]), np.result_type(factors, gradient))
                for k in range(len(rows) - 1, 0, -1):
                    if rows is not self._rounds[0] or self._last_rows[k] >= constants:
                        found[rows[k]] = gradient @ partial[k - 1].mT
                    gradient = factors[k].mT @ gradient
                found[rows[0]] = gradient
                gradient = found
            return gradient

        return table, pull_back


def joined(tables: Sequence[Array]) -> Array:
    """One table after another. Those without the batch of the others are repeated along it."""
    if len(tables) == 1:
        return tables[0]
    if {(type(table), table.ndim) for table in tables} == {(np.ndarray, 3)}:
        return np.concatenate(tables)
    batch = np.broadcast_shapes(*(tuple(table.shape[1:-2]) for table in tables))
    tables = alike(*tables)

    def batched(table: Array) -> Array:
        if tuple(table.shape[1:-2]) == batch:
            return table
        table = table.reshape(len(table), *(1,) * (len(batch) + 3 - table.ndim), *table.shape[1:])
        return table * alike(np.ones((*batch, 1, 1)), table)[0]

    return namespace(*tables).concatenate(list(map(batched, tables)), axis=0)


def parted(gradient: np.ndarray, tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The gradient in each table, from that in the tables `joined`."""
    found, start = [], 0
    for table in tables:
        part, start = gradient[start : start + len(table)], start + len(table)
        if part.shape != table.shape:  # it was repeated along a batch
            spread = len(table), *(1,) * (part.ndim - table.ndim), *table.shape[1:]
            part = summed_to(spread, part).reshape(table.shape)
        found.append(part)
    return found


def _rows(table: Array, indices: np.ndarray) -> Array:
    """`table[indices]`. Under XLA a small one is faster as a product, above all its gradient."""
    if namespace(table).__name__ != "jax.numpy" or len(table) * indices.size > _SMALL_CHOICE:
        return table[indices]
    chosen = np.eye(len(table))[indices.ravel()]
    return (chosen @ table.reshape(len(table), -1)).reshape(*indices.shape, *table.shape[1:])


def _kronecker(table: Array) -> Array:
    """The tensor product of each row in the first half with the same row in the second."""
    side, batch = table.shape[-1], tuple(table.shape[1:-2])
    first, second = unstack(table.reshape(2, -1, side, side))
    product = first.reshape(-1, side, 1, side, 1) * second.reshape(-1, 1, side, 1, side)
    return product.reshape(-1, *batch, side**2, side**2)


def _through_kronecker(gradient: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The gradient in the table of `_kronecker`, from that in its result."""
    side, half = table.shape[-1], len(table) // 2
    first, second = table[:half].reshape(-1, side**2, 1), table[half:].reshape(-1, side**2, 1)
    # As a matrix from the entries of the second factor to those of the first.
    between = gradient.reshape(-1, *(side,) * 4).swapaxes(2, 3).reshape(-1, side**2, side**2)
    return np.concatenate([between @ second, between.swapaxes(1, 2) @ first]).reshape(table.shape)


def wires_swapped(table: Array) -> Array:
    """Matrices on two wires, for those wires in the other order."""
    side = round(table.shape[-1] ** 0.5)
    return permute(table.reshape(-1, *(side,) * 4), [0, 2, 1, 4, 3]).reshape(tuple(table.shape))
