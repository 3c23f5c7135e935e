"""A run of gates and channels as one tensor network: fused, ordered and contracted.

State vectors and density matrices both go through this. Under autograd and torch it runs in NumPy,
as one step with a backward pass of its own. Under JAX, on a GPU and for higher derivatives, the
same layout runs in the user's framework.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.engines.dense.in_numpy import NumpyNetwork, Part
from pl_uhlmann.engines.dense.layout import UNFUSED, KindOutline, Outline, layout_of
from pl_uhlmann.engines.dense.stacks import Kind, sorted_by_kind
from pl_uhlmann.engines.dense.tables import RotationRows, Space, rows_of
from pl_uhlmann.engines.memory import WORKING_COPIES
from pl_uhlmann.linalg.arrays import Array, accelerator_of, is_traced, namespace, unstack
from pl_uhlmann.linalg.mps import ON_A_CHAIN
from pl_uhlmann.linalg.padding import qubits_for
from pl_uhlmann.linalg.primitives import InNumPy, PullBack, as_one_step, suits_numpy
from pl_uhlmann.linalg.tangents import can_recompute
from pl_uhlmann.networks.fusion import Wires, joined
from pl_uhlmann.networks.layers import VECTORS_HELD
from pl_uhlmann.networks.tensor import Move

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
        self._space, self._twins = space, twins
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
        self._tables = [table for table, _ in self._layout.places]
        self._numbers = [number for kind in kinds for number in kind.numbers]

    @property
    def wires(self) -> list[Hashable]:
        """The wires of the result, in the order of its axes."""
        return self._layout.wires

    @property
    def batch(self) -> int:
        """How many states its gates make at once."""
        return max(self._batches)

    @property
    def rotates(self) -> bool:
        """Whether every gate that has numbers is a `Rotation`."""
        return all(k.rotation is not None for k in self._kinds if k.numbers and not k.is_channel)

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
        of_gates = self.batch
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

    def of_angles(self, move: Move) -> InNumPy:
        """`contract` from fresh wires, of all the steps' numbers in turn, if it `rotates`.

        Only the angles are read anew. Any channels keep the strengths that they have now.
        """
        arrays, parts = self._arguments(self._kinds)
        sources = {
            span.start + k: source
            for kind, (span, rotations) in zip(self._kinds, parts, strict=True)
            if rotations is not None
            for k, source in enumerate(kind.sources)
        }
        constants = [None if k in sources else array for k, array in enumerate(arrays)]
        return partial(_of_angles, NumpyNetwork(self._layout, parts, move), constants, sources)

    def _rows(self, kind: Kind, table: int) -> Array:
        twin = kind.of_steps([self._twins[k] for k in kind.places]) if self._twins else None
        return rows_of(kind, self._space, table != UNFUSED, twin)

    def _in_framework(
        self, kinds: Sequence[Kind], state: Array, move: Move | None, recompute: bool
    ) -> Array:
        return self._from_rows(list(map(self._rows, kinds, self._tables)), state, move, recompute)

    def _from_rows(
        self, stacks: Sequence[Array], state: Array, move: Move | None, recompute: bool = False
    ) -> Array:
        tables = self._layout.sorted(stacks)
        unfused = [matrix for stack in tables[UNFUSED] for matrix in unstack(stack)]
        matrices = self._layout.fusion(_joined(tables[1]), _joined(tables[2]), unfused)
        tensors = [cut(matrix) for cut, matrix in zip(self._layout.cuts, matrices, strict=True)]
        result = self._layout.contraction(
            tensors if state is None else [state, *tensors], recompute
        )
        return move(result) if move else result

    def _as_one_step(self, kinds: Sequence[Kind], state: Array, move: Move | None) -> Array:
        arrays, parts = self._arguments(kinds)

        def traced(given: Sequence[Array]) -> Array:
            stacks = [
                given[span.start]
                if rotations is None
                else self._rows(kind._replace(numbers=list(given[span])), table)
                for kind, table, (span, rotations) in zip(kinds, self._tables, parts, strict=True)
            ]
            return self._from_rows(stacks, None if state is None else given[-1], move)

        in_numpy = NumpyNetwork(self._layout, parts, move)
        return as_one_step(in_numpy, traced, arrays if state is None else [*arrays, state])

    def _arguments(self, kinds: Sequence[Kind]) -> tuple[list[Array], list[Part]]:
        """For a `NumpyNetwork`: each rotation's angles, and the rows of every other kind."""
        arrays: list[Array] = []
        parts = []
        for kind, table in zip(kinds, self._tables, strict=True):
            rotations = RotationRows.of(kind, self._space)
            own = [self._rows(kind, table)] if rotations is None else kind.numbers
            parts.append((slice(len(arrays), len(arrays) + len(own)), rotations))
            arrays += own
        return arrays, parts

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


def _of_angles(
    network: NumpyNetwork,
    constants: Sequence[Any],
    sources: dict[int, int],
    values: list[np.ndarray],
    wanted: list[bool],
) -> tuple[np.ndarray, PullBack]:
    """`sources` says which of the `values` fills each gap among the network's `constants`."""
    arguments, needed = list(constants), [False] * len(constants)
    for place, source in sources.items():
        arguments[place], needed[place] = values[source], wanted[source]
    result, to_arguments = network(arguments, needed)

    def pull_back(gradient: np.ndarray) -> list[Any]:
        of_arguments, found = to_arguments(gradient), [None] * len(values)
        for place, source in sources.items():
            found[source] = of_arguments[place]
        return found

    return result, pull_back


def _suits_layers(step: Any, wires: Wires) -> bool:
    """A layer is undone by its adjoint, which a state lacks."""
    return type(step) is qml.CNOT or (len(wires) == 1 and not isinstance(step, qml.StatePrep))


def _joined(stacks: Sequence[Array]) -> Array:
    constants = len(list(itertools.takewhile(lambda stack: type(stack) is np.ndarray, stacks)))
    return joined([joined(stacks[:constants]), *stacks[constants:]])
