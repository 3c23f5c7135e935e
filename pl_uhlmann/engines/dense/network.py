"""A run of gates and channels as one tensor network: fused, ordered and contracted.

State vectors and density matrices both go through this, in whichever framework their numbers are.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from functools import cache, lru_cache, reduce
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
    legs, cuts = [tuple(current.values())] * bool(held), []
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
        [held] * bool(held) + fusion.wires,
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
        """Those of the result, in its order."""
        return self._layout.wires

    def stored_bytes(self, recompute: bool = False) -> int:
        """What backpropagation keeps of one state of a batch."""
        contraction = self._layout.contraction
        entries = (
            min(contraction.stored_by_segments, contraction.stored)
            if recompute
            else contraction.stored
        )
        return entries * COMPLEX_BYTES // (2 if self._space == "hermitian" else 1)

    def contract(self, state: Array = None) -> Array:
        """The result, from the `state` of the wires held. Each has two last axes, of any split."""
        size = 2 if self._space == "ket" else 4
        tables: dict[int, list[Array]] = {
            1: [np.eye(size)[None], *[_TRACE[None]] * self._traces],
            2: [np.eye(size**2)[None]],
            3: [],
        }
        for kind in self._kinds:
            tables[_table_of(kind)].append(self._stack(kind))
        wide = [matrix for stack in tables[3] for matrix in unstack(stack)]
        matrices = self._layout.fusion(_joined(tables[1]), _joined(tables[2]), wide)
        tensors = [] if state is None else [state]
        tensors += [_cut(m, *cut, size) for m, cut in zip(matrices, self._layout.cuts, strict=True)]
        return self._layout.contraction(tensors, self._require_room(tensors))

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

    def _require_room(self, tensors: Sequence[Array]) -> bool:
        """Refuses what would not fit, and says whether backpropagation is to recompute."""
        batch = max(math.prod(tensor.shape[:-2]) for tensor in tensors)
        traced, largest = any(map(is_traced, tensors)), self._layout.contraction.largest
        recompute = traced and batch * self.stored_bytes() > MOST_STORED and can_recompute(tensors)
        recompute = recompute and self.stored_bytes(True) < self.stored_bytes()
        count = largest.bit_length() - 1 >> (self._space != "ket")
        what = (
            f"Simulating {count} wires"
            if self._space == "ket"
            else f"A density matrix on {count} wires"
        )
        accelerator = accelerator_of(tensors)
        require_memory(
            batch
            * (WORKING_COPIES * COMPLEX_BYTES * largest + traced * self.stored_bytes(recompute)),
            what + " by backpropagation" * traced,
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
