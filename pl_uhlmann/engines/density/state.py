"""A density matrix that holds only the wires in use."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann.closed_forms.density_matrix import require_density
from pl_uhlmann.closed_forms.superoperators import (
    WIDEST_SUPEROPERATOR,
    conjugation_superoperator,
    superoperator,
)
from pl_uhlmann.closed_forms.tensor import Tensor
from pl_uhlmann.engines.lowering import gate_matrices, simple_steps
from pl_uhlmann.engines.memory import require_room
from pl_uhlmann.engines.statevector.state import apply_transformation, read_ket
from pl_uhlmann.math.arrays import Array, as_complex, dagger, like, namespace
from pl_uhlmann.math.factored_fidelity import Reduced
from pl_uhlmann.math.readers.states import read_density
from pl_uhlmann.measurements.overlap_circuit import BODY

_TRACE = np.array([[1.0, 0, 0, 1]])
_ROW, _COLUMN = 0, 1


def _axes(wires: Sequence[Hashable], *sides: int) -> list[tuple[Hashable, int]]:
    return [(wire, side) for side in sides or (_ROW, _COLUMN) for wire in wires]


def _last_uses(ops: Sequence[Any], kept: Collection[Hashable]) -> list[list[Hashable]]:
    """For each operation, the wires that can be traced out after it."""
    last = {wire: k for k, op in enumerate(ops) for wire in op.wires if wire not in kept}
    return [[wire for wire in op.wires if last.get(wire) == k] for k, op in enumerate(ops)]


def most_wires_held(
    ops: Sequence[Any], kept: Collection[Hashable], start: Iterable[Hashable] = ()
) -> int:
    """The size of the density matrix, if each wire is held from its first use to its last."""
    held, most = set(start), 0
    for op, finished in zip(ops, _last_uses(ops, kept), strict=True):
        most = max(most, len(held := held.union(op.wires)))
        held.difference_update(finished)
    return most


class DensityMatrix:
    """Wires that it does not hold are |0⟩. `template` is any array of the framework to use."""

    def __init__(self, template: Array = None) -> None:
        self.tensor = Tensor(None if template is None else like(np.ones(1), template))

    @property
    def wires(self) -> list[Hashable]:
        return [wire for wire, side in self.tensor.labels if side == _ROW]

    def cast(self, array: Array) -> Array:
        return as_complex(array, like(np.ones(1), self.tensor.array))[0]

    def run(
        self,
        ops: Sequence[Operator],
        kept: Collection[Hashable],
        twins: Sequence[Operator] | None = None,
    ) -> Self:
        """Applies gates and channels, and traces out each wire not `kept` after its last use.

        With `twins`, those act on the right of the matrix, and `ops` only on its left.
        """
        steps = simple_steps(ops, self.wires)
        most = most_wires_held(steps, kept, self.wires)
        require_room(steps, 2 * most, f"A density matrix on {most} wires")
        others, left = steps if twins is None else simple_steps(twins), gate_matrices(steps)
        right = left if twins is None else gate_matrices(others)
        for k, finished in enumerate(_last_uses(steps, kept)):
            if left[k] is None:
                self._apply_step(steps[k], others[k])
            else:
                self.conjugate(steps[k].wires, left[k], right[k])
            self.discard(finished)
        return self

    def _apply_step(self, op: Any, twin: Any) -> None:
        axes = _axes(op.wires)
        if isinstance(op, qml.StatePrep):
            self.add(op.wires, read_ket(op) @ dagger(read_ket(twin)))
        elif isinstance(op, qml.QubitDensityMatrix):
            self.add(op.wires, read_density(f"{op.name} in {BODY}", op.data[0]))
        elif isinstance(op, qml.operation.Channel) and len(op.wires) <= WIDEST_SUPEROPERATOR:
            self.tensor.apply(superoperator(op), axes, axes)
        elif isinstance(op, qml.operation.Channel):
            before, total = self.tensor, 0
            for kraus in op.kraus_matrices():
                self.tensor = copy.copy(before)
                self.conjugate(op.wires, kraus)
                total = total + self.tensor.array
            self.tensor.array = total
        elif not isinstance(op, qml.GlobalPhase):
            apply_transformation(self.tensor, op.routine, _axes(op.wires, _ROW))
            apply_transformation(self.tensor, twin.routine, _axes(op.wires, _COLUMN), True)

    def conjugate(self, wires: Sequence[Hashable], left: Array, right: Array = None) -> None:
        """ρ → left · ρ · right†, where `right` is `left` unless it is given."""
        right = left if right is None else right
        if len(wires) <= 2:
            self.tensor.apply(conjugation_superoperator(left, right), _axes(wires), _axes(wires))
        else:
            for matrix, side in (left, _ROW), (namespace(right).conj(right), _COLUMN):
                self.tensor.apply(matrix, _axes(wires, side), _axes(wires, side))

    def apply(
        self,
        wires: Sequence[Hashable],
        channel: Callable[[Array], Array],
        outputs: Sequence[Hashable] | None = None,
    ) -> None:
        """Replaces the block of `wires` by `channel(block)`, which is one of `outputs` if given."""
        others = [wire for wire in self.wires if wire not in wires]
        outputs = wires if outputs is None else outputs
        require_density(len(others) + max(len(wires), len(outputs)))
        before, after = (
            _axes([*own, *others], _ROW) + _axes([*others, *own], _COLUMN)
            for own in (wires, outputs)
        )
        entries, size = self.tensor.matrix(before), 2 ** len(wires)
        block = channel(namespace(entries).reshape(entries, (size, -1, size)))
        self.tensor = Tensor(namespace(block).reshape(block, (-1,)), after)

    def add(self, wires: Sequence[Hashable], matrix: Array) -> None:
        """Replaces whatever is on `wires` by this state."""
        self.discard(wires)
        require_density(len(self.wires) + len(wires))
        column = namespace(matrix).reshape(matrix, (*matrix.shape[:-2], -1, 1))
        self.tensor.apply(column, [], _axes(wires))

    def discard(self, wires: Iterable[Hashable]) -> None:
        for wire in wires:
            if (wire, _ROW) in self.tensor.labels:
                self.tensor.apply(_TRACE, _axes([wire]), [])

    def matrix(self, wires: Sequence[Hashable]) -> Array:
        """The state of these wires."""
        require_density(len(wires))
        part = DensityMatrix()
        part.tensor = copy.copy(self.tensor)
        part.discard([wire for wire in self.wires if wire not in wires])
        entries = part.tensor.matrix(_axes(wires))
        return namespace(entries).reshape(entries, (*entries.shape[:-2], 2 ** len(wires), -1))

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        return Reduced(self.matrix(wires), False)
