"""Gates on one and two wires, multiplied into as few blocks on two wires as their order allows.

A framework spends its time on each call, and a compiler on each line, whatever the size of so small
a matrix. So all the blocks are made together, by a few products of whole stacks of matrices.

A *table* is such a stack, with the axes (row of the table, any batch, output, input). Its first row
is the identity. Here a wire has any size, so a matrix may be a gate's or a channel's.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from pl_uhlmann.linalg.arrays import Array, alike, matmul, namespace, permute, unstack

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

    A gate on more wires is left as it is, and its row is its place in a list of such matrices.

    Attributes:
        wires: Those of each tensor that `__call__` gives, in the order in which they act.
    """

    def __init__(self, wires: Sequence[Wires], rows: Sequence[int]) -> None:
        waiting: dict[Hashable, Run] = defaultdict(list)
        latest: dict[Hashable, _Block] = {}  # if no wider gate has come since
        blocks: list[_Block] = []
        self._runs: list[Run] = []
        self._sources: list[
            tuple[int, int]
        ] = []  # for each tensor: wires, at most 3, and its place
        self.wires: list[Wires] = []

        def emit(own: Wires, place: int) -> None:
            self._sources.append((min(3, len(own)), place))
            self.wires.append(own)

        def close(wire: Hashable) -> None:
            """Whatever waits on a wire joins the block before it, or else stands alone."""
            block, run = latest.pop(wire, None), waiting.pop(wire, None)
            if run and block:
                if not isinstance(block.factors[-1], list):
                    block.factors.append([[], []])
                block.factors[-1][block.wires.index(wire)] = run  # type: ignore[index]
            elif run:
                emit((wire,), len(self._runs))
                self._runs.append(run)

        for own, row in zip(wires, rows, strict=True):
            if len(own) == 1:
                waiting[own[0]].append(row)
            elif len(own) == 2:
                block = latest.get(own[0])
                if block is None or block is not latest.get(own[1]):
                    emit(own, len(blocks))
                    blocks.append(block := _Block(own))
                if any(before := [waiting.pop(wire, []) for wire in block.wires]):
                    block.factors.append(before)
                block.factors.append((row, own != block.wires))
                latest.update(dict.fromkeys(own, block))
            else:
                for wire in own:
                    close(wire)
                emit(own, row)
        for wire in list(waiting):
            close(wire)
        self._alone, self._blocks = len(self._runs), blocks
        pairs = [factor for b in blocks for factor in b.factors if isinstance(factor, list)]
        self._runs += [pair[side] for side in (0, 1) for pair in pairs]

    def __call__(self, one: Array, two: Array, wide: Sequence[Array]) -> list[Array]:
        """The matrices, from the tables for one and for two wires."""
        found: dict[int, Sequence[Array]] = {3: wide}
        runs = _products(one, self._runs) if self._runs else one
        if self._alone:
            found[1] = unstack(runs[: self._alone])
        if self._blocks:
            found[2] = unstack(self._two_wire_blocks(runs, two))
        return [found[kind][place] for kind, place in self._sources]

    def _two_wire_blocks(self, runs: Array, two: Array) -> Array:
        factors = [factor for block in self._blocks for factor in block.factors]
        tables = [two]
        if any(isinstance(factor, tuple) and factor[1] for factor in factors):
            tables.append(wires_swapped(two))
        beside = iter(range(len(two) * len(tables), len(two) * len(tables) + len(factors)))
        if len(self._runs) > self._alone:
            tables.append(_kronecker(runs[self._alone :] if self._alone else runs))
        rows = [
            [next(beside) if isinstance(f, list) else f[0] + f[1] * len(two) for f in block.factors]
            for block in self._blocks
        ]
        return _products(joined(tables), rows)


def joined(tables: Sequence[Array]) -> Array:
    """One table after another. Those without the batch of the others are repeated along it."""
    if len(tables) == 1:
        return tables[0]
    batch = np.broadcast_shapes(*(tuple(table.shape[1:-2]) for table in tables))
    tables = alike(*tables)

    def batched(table: Array) -> Array:
        if tuple(table.shape[1:-2]) == batch:
            return table
        table = table.reshape(len(table), *(1,) * (len(batch) + 3 - table.ndim), *table.shape[1:])
        return table * alike(np.ones((*batch, 1, 1)), table)[0]

    return namespace(*tables).concatenate(list(map(batched, tables)), axis=0)


def _products(table: Array, runs: Sequence[Run]) -> Array:
    """The product of each run. A long one takes a number of rounds that grows as its logarithm."""
    while True:
        longest = max(1, *map(len, runs))
        last = longest <= _AT_ONCE * (2 if len(runs) == 1 else 1)  # one run needs no padding
        width = longest if last else _AT_ONCE
        pieces, later = [] if last else [[0] * width], []
        for run in runs:
            starts = range(0, max(1, len(run)), width)
            later.append(list(range(len(pieces), len(pieces) + len(starts))))
            pieces += [(run[k : k + width] + [0] * width)[:width] for k in starts]
        table, *factors = unstack(_rows(table, np.array(pieces).T))
        for factor in factors:
            table = matmul(factor, table)
        if last:
            return table
        runs = later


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


def wires_swapped(table: Array) -> Array:
    """Matrices on two wires, for those wires in the other order."""
    side = round(table.shape[-1] ** 0.5)
    return permute(table.reshape(-1, *(side,) * 4), [0, 2, 1, 4, 3]).reshape(tuple(table.shape))
