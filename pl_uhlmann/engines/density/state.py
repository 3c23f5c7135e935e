"""A density matrix that holds only the wires in use."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann.closed_forms.density_matrix import require_density
from pl_uhlmann.closed_forms.superoperators import (
    WIDEST_SUPEROPERATOR,
    conjugation_superoperator,
    superoperator,
)
from pl_uhlmann.closed_forms.tensor import Tensor
from pl_uhlmann.engines.lowering import gate_matrices, simple_steps
from pl_uhlmann.engines.statevector.state import apply_transformation, read_ket, require_room
from pl_uhlmann.math.arrays import Array, dagger, namespace
from pl_uhlmann.math.factored_fidelity import Reduced
from pl_uhlmann.math.readers.states import read_density
from pl_uhlmann.measurements.overlap_circuit import BODY

_TRACE = np.array([[1.0, 0, 0, 1]])


def _sides(wires: Sequence[Hashable]) -> list[tuple[Hashable, int]]:
    return [(wire, side) for side in (0, 1) for wire in wires]


class MixedState:
    """The density matrix of the wires `kept`. Every other wire is dropped after its last use.

    With `twins`, the gates on the right of the matrix are those, and not `ops`.
    """

    def __init__(
        self, ops: Sequence[Any], kept: Sequence[Hashable], twins: Sequence[Any] | None = None
    ) -> None:
        steps = simple_steps(ops)
        last = {wire: k for k, op in enumerate(steps) for wire in op.wires if wire not in kept}
        held: set[Hashable] = set()
        most = len(kept)
        for k, op in enumerate(steps):
            most = max(most, len(held := held.union(op.wires)))
            held -= {wire for wire in op.wires if last.get(wire) == k}
        require_room(steps, 2 * most, f"A density matrix on {most} wires")
        self.tensor = Tensor()
        others, left = steps if twins is None else simple_steps(twins), gate_matrices(steps)
        right = left if twins is None else gate_matrices(others)
        for k, op in enumerate(steps):
            if left[k] is None:
                self._apply(op, others[k])
            else:
                self._conjugate(left[k], right[k], _sides(op.wires))
            _discard(self.tensor, [wire for wire in op.wires if last.get(wire) == k])

    def _apply(self, op: Any, twin: Any) -> None:
        sides, apply = _sides(op.wires), self.tensor.apply
        if isinstance(op, (qml.StatePrep, qml.QubitDensityMatrix)):
            if isinstance(op, qml.StatePrep):
                density = read_ket(op) @ dagger(read_ket(twin))
            else:
                density = read_density(f"{op.name} in {BODY}", op.data[0])
            _discard(self.tensor, op.wires)
            apply(namespace(density).reshape(density, (*density.shape[:-2], -1, 1)), [], sides)
        elif isinstance(op, qml.operation.Channel) and len(op.wires) <= WIDEST_SUPEROPERATOR:
            apply(superoperator(op), sides, sides)
        elif isinstance(op, qml.operation.Channel):
            before, total = self.tensor, 0
            for kraus in op.kraus_matrices():
                self.tensor = copy.copy(before)
                self._conjugate(kraus, kraus, sides)
                total = total + self.tensor.array
            self.tensor.array = total
        elif not isinstance(op, qml.GlobalPhase):
            apply_transformation(self.tensor, op.routine, sides[: len(op.wires)])
            apply_transformation(self.tensor, twin.routine, sides[len(op.wires) :], conjugate=True)

    def _conjugate(self, left: Array, right: Array, sides: list[tuple[Hashable, int]]) -> None:
        if (count := len(sides) // 2) <= 2:
            self.tensor.apply(conjugation_superoperator(left, right), sides, sides)
        else:
            self.tensor.apply(left, sides[:count], sides[:count])
            self.tensor.apply(namespace(right).conj(right), sides[count:], sides[count:])

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        require_density(len(wires))
        tensor = copy.copy(self.tensor)
        _discard(tensor, [wire for wire, side in tensor.labels if side and wire not in wires])
        entries = tensor.matrix(_sides(wires))
        shape = (*entries.shape[:-2], 2 ** len(wires), -1)
        return Reduced(namespace(entries).reshape(entries, shape), False)

    @classmethod
    def holding(cls, density: Array, wires: Sequence[Hashable]) -> "MixedState":
        state = cls([], wires)
        state.tensor.apply(namespace(density).reshape(density, (-1, 1)), [], _sides(wires))
        return state


def _discard(tensor: Tensor, wires: Sequence[Hashable]) -> None:
    for wire in wires:
        if (wire, 0) in tensor.labels:
            tensor.apply(_TRACE, _sides([wire]), [])
