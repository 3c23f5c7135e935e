"""A run of gates and channels as one tensor network: fused, ordered and contracted.

State vectors and density matrices both go through this. Under autograd and torch it runs in NumPy,
as one step with a backward pass of its own. Under JAX, on a GPU and for higher derivatives, the
same layout runs in the user's framework.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.engines.dense.layout import UNFUSED, Cut, KindOutline, Outline, layout_of
from pl_uhlmann.engines.dense.stacks import Kind, sorted_by_kind
from pl_uhlmann.engines.dense.tables import Space, rotation_rows, rows_of
from pl_uhlmann.engines.memory import WORKING_COPIES
from pl_uhlmann.linalg.arrays import Array, accelerator_of, is_traced, namespace, unstack
from pl_uhlmann.linalg.mps import ON_A_CHAIN
from pl_uhlmann.linalg.padding import qubits_for
from pl_uhlmann.linalg.primitives import PullBack, as_one_step, suits_numpy
from pl_uhlmann.linalg.tangents import can_recompute
from pl_uhlmann.networks.fusion import Wires, joined, parted
from pl_uhlmann.networks.layers import VECTORS_HELD
from pl_uhlmann.networks.tensor import Move

_TRACE = np.outer([1.0, 0, 0, 0], [1, 0, 0, 1])  # in either basis, into a wire's first entry
_ON_LIGHTNING = 'Without noise, backend="lightning.gpu" keeps only a few vectors at any depth.'

MOST_STORED = 2**31
"""The bytes that backpropagation may keep. Past this it recomputes most tensors."""

_MOST_IN_TABLES = 2**26  # bytes, for the gates of the part of a batch that is simulated at once
_TABLE_COPIES = 6  # of each gate's matrix, as the tables are joined, gathered and multiplied


class Network:
    """`steps` act on a state of the wires `held`, and on fresh ones. `dropped` are traced out.

    With `twins`, those act on the right of a matrix, and `steps` only on its left.
    """

    def __init__(
        self,
        steps: Sequence[Any],
        space: Space = "ket",
        held: Wires = (),
        dropped: Wires = (),
        twins: Sequence[Any] | None = None,
    ) -> None:
        wires, kinds = sorted_by_kind(steps)
        # Constants come first in a table, so that they are joined before any framework sees them.
        self._kinds = kinds = sorted(kinds, key=lambda kind: kind.is_traced)
        self._space, self._twins, self._traces = space, twins, bool(dropped)
        self._batches = [kind.batch for kind in kinds]
        outlines = tuple(
            KindOutline(
                tuple(kind.places),
                kind.rows,
                2 ** (batch.bit_length() - 1),
                _suits_layers(kind.steps[0], wires[kind.places[0]]),
            )
            for kind, batch in zip(kinds, self._batches, strict=True)
        )
        self._layout = layout_of(Outline(tuple(wires), outlines, held, dropped, space))
        self._tables = self._layout.tables
        self._numbers = [number for kind in kinds for number in kind.numbers]

    @property
    def wires(self) -> list[Hashable]:
        """The wires of the result, in the order of its axes."""
        return self._layout.wires

    @property
    def in_layers(self) -> bool:
        """Whether it will be swept layer by layer, and not contracted."""
        return self._layout.layers is not None and suits_numpy(self._numbers)

    @property
    def multiplications(self) -> int:
        """The time of one state of a batch, as a number of complex multiplications."""
        if self.in_layers and self._layout.layers is not None:
            return self._layout.layers.cost
        return self._layout.contraction.cost // (2 if self._space == "hermitian" else 1)

    def working_bytes(self, batch: int) -> int:
        """What its largest tensors take at one time."""
        return batch * WORKING_COPIES * COMPLEX_BYTES * self._layout.contraction.largest

    def stored_bytes(self, recompute: bool = False) -> int:
        """What backpropagation keeps of one state of a batch, the tables of its gates included."""
        contraction = self._layout.contraction
        entries = VECTORS_HELD * 2 ** len(self.wires) if self.in_layers else contraction.stored
        if recompute:
            entries = min(entries, contraction.stored_by_segments)
        return entries * self._entry_bytes + self._table_bytes

    @property
    def _entry_bytes(self) -> int:
        return COMPLEX_BYTES // (2 if self._space == "hermitian" else 1)

    @property
    def _table_bytes(self) -> int:
        """What making the fused matrices takes, for one more state of a batch."""
        return _TABLE_COPIES * self._layout.table_entries * self._entry_bytes

    def contract(self, state: Array = None, move: Move | None = None) -> Array:
        """The result, from the `state` of the wires held. Each has two last axes, of any split.

        A `move` of the result costs less within this step of the framework than as one of its own.
        A batch of gates is taken a part at a time, unless backpropagation would keep it all anyway.
        """
        numbers = self._numbers if state is None else [*self._numbers, state]
        of_gates = max(self._batches)
        batch = max(of_gates, 1 if state is None else math.prod(state.shape[:-2]))
        traced = any(map(is_traced, numbers))
        recompute = self._require_room(batch, traced, numbers)
        if recompute or self._twins or not suits_numpy(numbers):
            run: Callable[..., Array] = partial(self._in_framework, move=move, recompute=recompute)
        else:
            run = partial(self._as_one_step, move=move)
        part = max(1, _MOST_IN_TABLES // self._table_bytes)
        if traced or self._twins or of_gates <= part:
            return run(self._kinds, state)
        results, has_batch = [], state is not None and state.ndim > 2 and len(state) > 1
        parts = zip(*(kind.in_parts(part) for kind in self._kinds), strict=False)
        for start, kinds in zip(range(0, batch, part), parts, strict=False):
            results.append(run(kinds, state[start : start + part] if has_batch else state))
        return namespace(*results).concatenate(results)

    def _rows(self, kind: Kind, table: int) -> Array:
        twin = kind.of_steps([self._twins[k] for k in kind.places]) if self._twins else None
        return rows_of(kind, self._space, table != UNFUSED, twin)

    def _sorted(self, stacks: Sequence[Array]) -> dict[int, list[Array]]:
        """Each kind's rows by their table, after the identity and the trace."""
        size = 2 if self._space == "ket" else 4
        tables: dict[int, list[Array]] = {
            1: [_identity(size)],
            2: [_identity(size**2)],
            UNFUSED: [],
        }
        if self._traces:
            tables[1].append(_TRACE[None])
        for table, stack in zip(self._tables, stacks, strict=True):
            tables[table].append(stack)
        return tables

    def _in_framework(
        self, kinds: Sequence[Kind], state: Array, move: Move | None, recompute: bool
    ) -> Array:
        return self._from_rows(list(map(self._rows, kinds, self._tables)), state, move, recompute)

    def _from_rows(
        self, stacks: Sequence[Array], state: Array, move: Move | None, recompute: bool = False
    ) -> Array:
        tables = self._sorted(stacks)
        unfused = [matrix for stack in tables[UNFUSED] for matrix in unstack(stack)]
        matrices = self._layout.fusion(_joined(tables[1]), _joined(tables[2]), unfused)
        tensors = [cut(matrix) for cut, matrix in zip(self._layout.cuts, matrices, strict=True)]
        result = self._layout.contraction(
            tensors if state is None else [state, *tensors], recompute
        )
        return move(result) if move else result

    def _as_one_step(self, kinds: Sequence[Kind], state: Array, move: Move | None) -> Array:
        """Its arguments are each rotation's angles, the rows of every other kind, and any state."""
        rotates = [kind.rotation is not None for kind in kinds]
        arrays: list[Array] = []
        spans = []
        for kind, table, is_rotation in zip(kinds, self._tables, rotates, strict=True):
            own = kind.numbers if is_rotation else [self._rows(kind, table)]
            spans.append(slice(len(arrays), len(arrays) + len(own)))
            arrays += own
        each = list(zip(kinds, self._tables, rotates, spans, strict=True))

        def traced(given: Sequence[Array]) -> Array:
            stacks = [
                self._rows(kind._replace(numbers=list(given[span])), table)
                if is_rotation
                else given[span.start]
                for kind, table, is_rotation, span in each
            ]
            return self._from_rows(stacks, None if state is None else given[-1], move)

        def in_numpy(values: list[np.ndarray], wanted: list[bool]) -> tuple[np.ndarray, PullBack]:
            made = [
                rotation_rows(kind, self._space, values[span])
                if is_rotation
                else (values[span.start], _alone)
                for kind, _, is_rotation, span in each
            ]
            given = None if state is None else values[-1]
            result, to_rows = self._in_numpy([rows for rows, _ in made], given, any(wanted))

            def pull_back(gradient: np.ndarray) -> list[Any]:
                *of_rows, of_state = to_rows(move.undone(gradient) if move else gradient)
                found: list[Any] = [None] * len(values)
                for (_, to_numbers), span, own in zip(made, spans, of_rows, strict=True):
                    if any(wanted[span]):
                        found[span] = to_numbers(own)
                return found if state is None else [*found[:-1], of_state]

            return (move(result) if move else result), pull_back

        return as_one_step(in_numpy, traced, arrays if state is None else [*arrays, state])

    def _in_numpy(
        self, stacks: Sequence[np.ndarray], state: np.ndarray | None, keep: bool
    ) -> tuple[np.ndarray, PullBack]:
        """`_from_rows`, and the way back to the rows and the state if it is to `keep` that."""
        (fusion, cuts, contraction, _, layers, *_), tables = self._layout, self._sorted(stacks)
        if layers is not None:
            result, to_one = layers(joined(tables[1]))
        else:
            unfused = [matrix for stack in tables[UNFUSED] for matrix in stack]
            matrices, to_tables = fusion.with_pull_back(
                joined(tables[1]), joined(tables[2]), unfused
            )
            tensors = [cut(matrix) for cut, matrix in zip(cuts, matrices, strict=True)]
            result, to_tensors = contraction.with_pull_back(
                tensors if state is None else [state, *tensors], keep
            )

        def pull_back(gradient: np.ndarray) -> list[Any]:
            of_state = None
            found: dict[int, list[Any]]
            if layers is not None:  # whose only gates on two wires are constant
                found = {1: parted(to_one(gradient), tables[1]), 2: [None] * len(tables[2])}
            else:
                of_tensors = to_tensors(gradient)
                of_state = None if state is None else of_tensors.pop(0)
                of_matrices = list(map(Cut.undone, cuts, of_tensors, matrices))
                of_one, of_two, of_unfused = to_tables(of_matrices)
                found = {1: parted(of_one, tables[1]), 2: parted(of_two, tables[2]), UNFUSED: []}
                for stack in tables[UNFUSED]:
                    # Steps without angles share a row, whose gradient means nothing.
                    found[UNFUSED].append(np.array(of_unfused[: len(stack)]))
                    del of_unfused[: len(stack)]
            # Each table has the identity and any trace first, and then its kinds in their order.
            of_kinds = {t: iter(found[t][-self._tables.count(t) :]) for t in set(self._tables)}
            return [*(next(of_kinds[table]) for table in self._tables), of_state]

        return result, pull_back

    def _require_room(self, batch: int, traced: bool, numbers: Sequence[Array]) -> bool:
        """Refuses what would not fit, and says whether backpropagation is to recompute."""
        kept = self.stored_bytes() if traced else 0
        recompute = batch * kept > MOST_STORED and self.stored_bytes(True) < kept
        recompute = recompute and can_recompute(numbers)
        qubits = qubits_for(self._layout.contraction.largest)
        if self._space == "ket":
            what = f"Simulating {qubits} wires"
        else:
            what = f"A density matrix on {qubits // 2} wires"
        accelerator = accelerator_of(numbers)
        require_memory(
            self.working_bytes(batch) + batch * (self.stored_bytes(True) if recompute else kept),
            f"{what} by backpropagation" if traced else what,
            "Use fewer wires, or a smaller batch. "
            + (_ON_LIGHTNING if accelerator else ON_A_CHAIN),
            accelerator,
        )
        return recompute


def _suits_layers(step: Any, wires: Wires) -> bool:
    """A layer is undone by its adjoint, which a state lacks."""
    return type(step) is qml.CNOT or (len(wires) == 1 and not isinstance(step, qml.StatePrep))


def _alone(gradient: np.ndarray) -> list[np.ndarray]:
    return [gradient]


@cache
def _identity(side: int) -> np.ndarray:
    return np.eye(side)[None]


def _joined(stacks: Sequence[Array]) -> Array:
    constants = len(list(itertools.takewhile(lambda stack: type(stack) is np.ndarray, stacks)))
    return joined([joined(stacks[:constants]), *stacks[constants:]])
