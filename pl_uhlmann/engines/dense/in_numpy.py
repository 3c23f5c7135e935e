"""A network's layout, run in NumPy with a backward pass of its own.

It holds none of the user's numbers, so it may be kept and run again on others.
"""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from pl_uhlmann.engines.dense.layout import UNFUSED, Cut, Layout
from pl_uhlmann.engines.dense.tables import RotationRows
from pl_uhlmann.linalg.primitives import PullBack
from pl_uhlmann.networks.fusion import joined, parted
from pl_uhlmann.networks.tensor import Move

Part: TypeAlias = tuple[slice, RotationRows | None]
"""The span of one kind's values. They are a rotation's angles, or else one stack of rows."""


class NumpyNetwork:
    """An `InNumPy` of each kind's values in turn, and then of any state that the gates act on.

    `move` is applied to the result.
    """

    def __init__(self, layout: Layout, kinds: Sequence[Part], move: Move | None) -> None:
        self._layout, self._kinds, self._move = layout, kinds, move
        self._count = kinds[-1][0].stop

    def __call__(self, values: list[np.ndarray], wanted: list[bool]) -> tuple[np.ndarray, PullBack]:
        made = [
            (values[span.start], _alone) if rotations is None else rotations(values[span])
            for span, rotations in self._kinds
        ]
        state = values[-1] if len(values) > self._count else None
        trained = [any(wanted[span]) for span, _ in self._kinds]
        result, to_rows = self._from_rows([rows for rows, _ in made], trained, state, any(wanted))

        def pull_back(gradient: np.ndarray) -> list[Any]:
            *of_rows, of_state = to_rows(self._move.undone(gradient) if self._move else gradient)
            found: list[Any] = [None] * self._count
            for (_, to_values), (span, _), own in zip(made, self._kinds, of_rows, strict=True):
                if own is not None:
                    found[span] = to_values(own)
            return found if state is None else [*found, of_state]

        return (self._move(result) if self._move else result), pull_back

    def _from_rows(
        self,
        stacks: Sequence[np.ndarray],
        trained: list[bool],
        state: np.ndarray | None,
        keep: bool,
    ) -> tuple[np.ndarray, PullBack]:
        """The result, and if it is to `keep` that, the way back to `trained` rows and the state."""
        layout = self._layout
        tables, layers = layout.sorted(stacks), layout.layers
        if layers is not None:
            result, to_one = layers(joined(tables[1]))
        else:
            unfused = [matrix for stack in tables[UNFUSED] for matrix in stack]
            wants_two = 2 in [table for table, _ in itertools.compress(layout.places, trained)]
            matrices, to_tables = layout.fusion.with_pull_back(
                joined(tables[1]), joined(tables[2]), unfused, wants_two
            )
            tensors = [cut(matrix) for cut, matrix in zip(layout.cuts, matrices, strict=True)]
            result, to_tensors = layout.contraction.with_pull_back(
                tensors if state is None else [state, *tensors], keep
            )

        def pull_back(gradient: np.ndarray) -> list[Any]:
            of_state = None
            found: dict[int, list[Any]]
            if layers is not None:  # whose only gates on two wires are constant
                found = {1: parted(to_one(gradient), tables[1])}
            else:
                of_tensors = to_tensors(gradient)
                of_state = None if state is None else of_tensors.pop(0)
                of_matrices = list(map(Cut.undone, layout.cuts, of_tensors, matrices))
                of_one, of_two, of_unfused = to_tables(of_matrices)
                found = {1: parted(of_one, tables[1]), UNFUSED: []}
                if wants_two:
                    found[2] = parted(of_two, tables[2])
                for stack in tables[UNFUSED]:
                    # Steps without angles share a row, whose gradient means nothing.
                    found[UNFUSED].append(np.array(of_unfused[: len(stack)]))
                    del of_unfused[: len(stack)]
            each = zip(layout.places, trained, strict=True)
            return [found[table][k] if own else None for (table, k), own in each] + [of_state]

        return result, pull_back


def _alone(gradient: np.ndarray) -> list[np.ndarray]:
    return [gradient]
