"""A run of gates and channels as one tensor network: fused, ordered and contracted.

State vectors and density matrices both go through this, in whichever framework their numbers are.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from functools import cache, cached_property, lru_cache, reduce
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.matrix_product import along_chain
from pl_uhlmann.engines.dense.stacks import Kind, sorted_by_kind
from pl_uhlmann.engines.memory import WORKING_COPIES
from pl_uhlmann.linalg.arrays import (
    Array,
    accelerator_of,
    is_traced,
    like,
    matmul,
    namespace,
    unstack,
)
from pl_uhlmann.linalg.mps import ON_A_CHAIN
from pl_uhlmann.linalg.padding import qubits_for
from pl_uhlmann.linalg.tangents import can_recompute
from pl_uhlmann.networks.contraction import Contraction, cheapest_contraction
from pl_uhlmann.networks.fusion import Fusion, Wires, joined
from pl_uhlmann.networks.superoperators import conjugation_superoperator

Space: TypeAlias = Literal["ket", "matrix", "hermitian"]
"""What a wire holds: two amplitudes, the four entries of a matrix, or four real coordinates."""

# The columns are |0⟩⟨0|, X, Y and |1⟩⟨1|. As in the Pauli basis, states and channels are then real,
# which is four times fewer multiplications. Unlike I and Z, these keep a small population's digits.
_HERMITIAN = np.array([[1, 0, 0, 0], [0, 1, -1j, 0], [0, 1, 1j, 0], [0, 0, 0, 1]])
_TRACE = np.outer([1.0, 0, 0, 0], [1, 0, 0, 1])  # in either basis, into a wire's first entry

_ON_LIGHTNING = 'Without noise, backend="lightning.gpu" keeps only a few vectors at any depth.'

MOST_STORED = 2**31
"""The bytes that backpropagation may keep. Past this it recomputes most tensors."""

_MOST_IN_TABLES = 2**26  # bytes, for the gates of the part of a batch that is simulated at once
_TABLE_COPIES = 6  # of each gate's matrix, as the tables are joined, gathered and multiplied


class _Layout(NamedTuple):
    """All that follows from the wires alone, which training meets again at every step.

    `cuts` say of each fused matrix which of its outputs and inputs are legs. Any other input is a
    fresh wire, and any other output has been traced out; either way only its first entry counts.
    """

    fusion: Fusion
    cuts: list[tuple[tuple[bool, ...], tuple[bool, ...]]]
    contraction: Contraction
    wires: list[Hashable]


@lru_cache(maxsize=64)
def _layout(
    wires: tuple[Wires, ...], rows: tuple[int, ...], held: Wires, dropped: Wires, space: Space
) -> _Layout:
    fusion = Fusion(wires, rows)
    last = {wire: k for k, own in enumerate(fusion.wires) for wire in own if wire in dropped}
    current, count = {wire: leg for leg, wire in enumerate(held)}, len(held)
    legs, cuts = [tuple(current.values())] if held else [], []
    for k, own in enumerate(fusion.wires):
        outputs, inputs = [last.get(wire) != k for wire in own], [wire in current for wire in own]
        before = [current.pop(wire) for wire in own if wire in current]
        after = dict(
            zip((w for w in own if last.get(w) != k), range(count, count + len(own)), strict=False)
        )
        current, count = current | after, count + len(own)
        legs.append((*after.values(), *before))
        cuts.append((tuple(outputs), tuple(inputs)))
    order = list(dict.fromkeys(wire for own in (held, *wires) for wire in own))
    contraction = cheapest_contraction(
        legs,
        [held, *fusion.wires] if held else fusion.wires,
        tuple(current[wire] for wire in along_chain(order) if wire in current),
        2 if space == "ket" else 4,
        _HERMITIAN if space == "hermitian" else None,
    )
    on_leg = {leg: wire for wire, leg in current.items()}
    return _Layout(
        fusion, cuts, contraction, [on_leg[k] for k in contraction.legs[contraction.result]]
    )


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
        wires, self._kinds = sorted_by_kind(steps)
        self._space, self._twins = space, twins
        # Constants come first in a table, so that they are joined before any framework sees them.
        self._kinds.sort(key=lambda kind: any(map(is_traced, kind.numbers)))
        counts, rows = {1: 1 + bool(dropped), 2: 1, 3: 0}, [0] * len(wires)
        for kind in self._kinds:
            table = _table_of(kind)
            for k, place in enumerate(kind.places):
                rows[place] = counts[table] + k % kind.rows
            counts[table] += kind.rows
        last = {wire: k for k, own in enumerate(wires) for wire in own}
        for place, wire in sorted(((last[w], w) for w in dropped), key=lambda pair: -pair[0]):
            wires.insert(place + 1, (wire,))
            rows.insert(place + 1, 1)
        self._traces = bool(dropped)
        self._layout = _layout(tuple(wires), tuple(rows), held, dropped, space)

    @property
    def wires(self) -> list[Hashable]:
        """The wires of the result, in the order of its axes."""
        return self._layout.wires

    @property
    def multiplications(self) -> int:
        """The time of one state of a batch, as a number of complex multiplications."""
        return self._layout.contraction.cost // (2 if self._space == "hermitian" else 1)

    def working_bytes(self, batch: int) -> int:
        """What its largest tensors take at one time."""
        return batch * WORKING_COPIES * COMPLEX_BYTES * self._layout.contraction.largest

    def stored_bytes(self, recompute: bool = False) -> int:
        """What backpropagation keeps of one state of a batch, the tables of its gates included."""
        contraction = self._layout.contraction
        entries = contraction.stored
        if recompute:
            entries = min(entries, contraction.stored_by_segments)
        return entries * self._entry_bytes + self._table_bytes

    @property
    def _entry_bytes(self) -> int:
        return COMPLEX_BYTES // (2 if self._space == "hermitian" else 1)

    @cached_property
    def _table_bytes(self) -> int:
        """What making the fused matrices takes, for one state of a batch."""
        size = 2 if self._space == "ket" else 4
        entries = sum(
            len(kind.steps) * size ** (2 * min(2, len(kind.steps[0].wires))) for kind in self._kinds
        )
        return _TABLE_COPIES * entries * self._entry_bytes

    def contract(self, state: Array = None) -> Array:
        """The result, from the `state` of the wires held. Each has two last axes, of any split.

        A batch of gates is taken a part at a time, unless backpropagation would keep it all anyway.
        """
        numbers = [number for kind in self._kinds for number in kind.numbers]
        numbers += [] if state is None else [state]
        of_gates = max(kind.batch for kind in self._kinds)
        batch = max(of_gates, 1 if state is None else math.prod(state.shape[:-2]))
        traced = any(map(is_traced, numbers))
        recompute = self._require_room(batch, traced, numbers)
        part = max(1, _MOST_IN_TABLES // self._table_bytes)
        if traced or self._twins or of_gates <= part:
            return self._contract(self._kinds, state, recompute)
        results, has_batch = [], state is not None and state.ndim > 2 and len(state) > 1
        parts = zip(*(kind.in_parts(part) for kind in self._kinds), strict=False)
        for start, kinds in zip(range(0, batch, part), parts, strict=False):
            given = state[start : start + part] if has_batch else state
            results.append(self._contract(kinds, given, False))
        return namespace(*results).concatenate(results)

    def _contract(self, kinds: Sequence[Kind], state: Array, recompute: bool) -> Array:
        size = 2 if self._space == "ket" else 4
        tables: dict[int, list[Array]] = {
            1: [np.eye(size)[None], *[_TRACE[None]] * self._traces],
            2: [np.eye(size**2)[None]],
            3: [],
        }
        for kind in kinds:
            tables[_table_of(kind)].append(self._stack(kind))
        wide = [matrix for stack in tables[3] for matrix in unstack(stack)]
        matrices = self._layout.fusion(_joined(tables[1]), _joined(tables[2]), wide)
        tensors = [] if state is None else [state]
        tensors += [_cut(m, *cut, size) for m, cut in zip(matrices, self._layout.cuts, strict=True)]
        return self._layout.contraction(tensors, recompute)

    def _stack(self, kind: Kind) -> Array:
        stack = kind.stack()
        if self._space == "ket":  # a table needs a small state as a square matrix
            is_small_state = stack.shape[-1] == 1 and _table_of(kind) < 3
            return stack * like(np.eye(1, stack.shape[-2]), stack) if is_small_state else stack
        if not kind.is_channel:
            twins = self._twins and kind._replace(steps=[self._twins[k] for k in kind.places])
            stack = conjugation_superoperator(stack, twins.stack() if twins else stack)
        into, out_of = _change_of_basis(len(kind.steps[0].wires), self._space)
        if len(into) == 4:  # on one wire, both sides at once are still a small matrix
            stack = matmul(stack.reshape(-1, 16), np.kron(into.T, out_of)).reshape(
                tuple(stack.shape)
            )
        else:
            stack = matmul(matmul(into, stack), out_of)
        return namespace(stack).real(stack) if self._space == "hermitian" else stack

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


def _table_of(kind: Kind) -> int:
    """1 and 2 are the tables for as many wires, and 3 the list of matrices that are not fused."""
    return min(3, len(kind.steps[0].wires))


def _joined(stacks: Sequence[Array]) -> Array:
    constants = len(list(itertools.takewhile(lambda stack: type(stack) is np.ndarray, stacks)))
    return joined([joined(stacks[:constants]), *stacks[constants:]])


@cache
def _change_of_basis(count: int, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """From a matrix's (all rows, all columns) to the four coordinates of each wire, and back."""
    by_wire = reduce(np.kron, [_HERMITIAN if space == "hermitian" else np.eye(4)] * count)
    order = [*range(0, 2 * count, 2), *range(1, 2 * count, 2), 2 * count]
    out_of = by_wire.reshape((2,) * 2 * count + (-1,)).transpose(order).reshape(4**count, -1)
    return (out_of.conj() / np.sum(abs(out_of) ** 2, axis=0)).T, out_of


def _cut(matrix: Array, outputs: tuple[bool, ...], inputs: tuple[bool, ...], size: int) -> Array:
    """Keeps only the first entry of each wire that is no leg. A wide state has no other input."""
    inputs = inputs if matrix.shape[-1] > 1 else ()
    if all(outputs + inputs):
        return matrix
    batch, entries = (
        tuple(matrix.shape[:-2]),
        (slice(None) if leg else 0 for leg in outputs + inputs),
    )
    by_wire = matrix.reshape(batch + (size,) * len(outputs + inputs))
    return by_wire[..., *entries].reshape(*batch, size ** sum(outputs), -1)
