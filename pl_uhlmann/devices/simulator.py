"""Simulating a body in the user's own framework, so that autodiff, jit and batches pass through."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.matrices import Amplitudes, amplitude_noise
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.circuits.routine import Inverse, Routine, operations, uninverted
from pl_uhlmann.closed_forms.density_matrix import require_density
from pl_uhlmann.closed_forms.noise_maps import WIDEST_MAP, noise_map, sandwich
from pl_uhlmann.closed_forms.smooth_exchange import exchanged
from pl_uhlmann.closed_forms.tensor import Tensor
from pl_uhlmann.devices.backend import require_vectors
from pl_uhlmann.devices.steps import gate_matrices, simple_steps
from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    dagger,
    is_traced,
    namespace,
)
from pl_uhlmann.math.pairs import Reduced
from pl_uhlmann.math.reader import read_density, read_state
from pl_uhlmann.measurements.overlap_circuit import BODY

_TRACE = np.array([[1.0, 0, 0, 1]])
_WORKING_COPIES = 4
_NEVER_LARGE = 6  # qubits; finding the batch size would take longer than simulating them


def _require(steps: Sequence[Any], qubits: int, what: str) -> None:
    if qubits <= _NEVER_LARGE:
        return
    batch = max((op.batch_size or 1 for op in steps if not is_noise(op)), default=1)
    stored = 2 * len(steps) * any(is_traced(p) for op in steps for p in op.data)
    require_memory(
        (_WORKING_COPIES + stored) * batch * COMPLEX_BYTES * 2**qubits,
        what + " by backpropagation" * bool(stored),
        "Use fewer wires, or a smaller batch.",
    )


def _ket_of(op: qml.StatePrep) -> Array:
    ket = op.data[0]
    if hasattr(ket, "toarray"):
        ket = ket.toarray().ravel()
    return read_state(f"{op.name} in {BODY}", ket, kets=True).array[..., None]


class PureState:
    def __init__(self, ops: Sequence[Any]) -> None:
        steps = simple_steps(ops)
        count = len({wire for op in steps for wire in op.wires})
        _require(steps, count, f"Simulating {count} wires")
        self.tensor = Tensor()
        for op, matrix in zip(steps, gate_matrices(steps), strict=True):
            if matrix is not None:
                self.tensor.apply(matrix, op.wires.labels, op.wires.labels)
            elif isinstance(op, qml.StatePrep):
                self.tensor.apply(_ket_of(op), [], op.wires)
            elif isinstance(op, qml.GlobalPhase):
                (angle,) = as_complex(op.data[0])
                self.tensor.apply(namespace(angle).exp(-1j * angle)[..., None, None], [], [])
            else:
                _exchange(self.tensor, op.routine, op.wires.labels)

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        require_vectors(len({*wires, *self.tensor.labels}), _WORKING_COPIES)
        return Reduced(self.tensor.matrix(wires), True)

    @classmethod
    def holding(cls, ket: Array, wires: Sequence[Hashable]) -> "PureState":
        state = cls([])
        state.tensor = Tensor(ket, wires)
        return state


def prepared(routine: Routine, rows: int) -> Array:
    """The state that a routine makes, as a matrix with its first `rows` qubits as the rows."""
    if isinstance(routine, Amplitudes):
        ket = routine.params[0][..., None]
    else:
        wires = range(routine.size)
        ket = PureState(operations(routine, wires, native=True, first=True)).reduced(wires).array
    return namespace(ket).reshape(ket, (*ket.shape[:-2], 2**rows, -1))


def _exchange(
    tensor: Tensor, routine: Routine, wires: Sequence[Any], conjugate: bool = False
) -> None:
    exchange = uninverted(routine)
    states = exchange.rho.preparation, exchange.sigma.preparation
    rho, sigma = (prepared(state, exchange.width - exchange.purifying) for state in states)
    noise = 0.0 if exchange.polynomial else sum(map(amplitude_noise, states))
    block = tensor.matrix(wires)
    xp = namespace(block, rho, sigma)
    block, rho, sigma = as_complex(block, rho, sigma)
    inverse = isinstance(routine, Inverse)
    block = exchanged(
        xp.conj(block) if conjugate else block, rho, sigma, exchange.polynomial, inverse, noise
    )
    tensor.array = xp.conj(block) if conjugate else block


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
        _require(steps, 2 * most, f"A density matrix on {most} wires")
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
                density = _ket_of(op) @ dagger(_ket_of(twin))
            else:
                density = read_density(f"{op.name} in {BODY}", op.data[0])
            _discard(self.tensor, op.wires)
            apply(namespace(density).reshape(density, (*density.shape[:-2], -1, 1)), [], sides)
        elif isinstance(op, qml.operation.Channel) and len(op.wires) <= WIDEST_MAP:
            apply(noise_map(op), sides, sides)
        elif isinstance(op, qml.operation.Channel):
            before, total = self.tensor, 0
            for kraus in op.kraus_matrices():
                self.tensor = copy.copy(before)
                self._conjugate(kraus, kraus, sides)
                total = total + self.tensor.array
            self.tensor.array = total
        elif not isinstance(op, qml.GlobalPhase):
            _exchange(self.tensor, op.routine, sides[: len(op.wires)])
            _exchange(self.tensor, twin.routine, sides[len(op.wires) :], conjugate=True)

    def _conjugate(self, left: Array, right: Array, sides: list[tuple[Hashable, int]]) -> None:
        if (count := len(sides) // 2) <= 2:
            self.tensor.apply(sandwich(left, right), sides, sides)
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
