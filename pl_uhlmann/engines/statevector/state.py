"""Simulating a body in the user's own framework, so that autodiff, jit and batches pass through."""

from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.matrices import Amplitudes, amplitude_noise
from pl_uhlmann.circuits.routine import Inverse, Routine, operations, uninverted
from pl_uhlmann.closed_forms.smooth_exchange import exchanged
from pl_uhlmann.closed_forms.tensor import Tensor
from pl_uhlmann.engines.lowering import gate_matrices, simple_steps
from pl_uhlmann.engines.memory import WORKING_COPIES, require_room, require_vectors
from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    namespace,
)
from pl_uhlmann.math.factored_fidelity import Reduced
from pl_uhlmann.math.readers.states import read_state
from pl_uhlmann.measurements.overlap_circuit import BODY


def read_ket(op: qml.StatePrep) -> Array:
    ket = op.data[0]
    if hasattr(ket, "toarray"):
        ket = ket.toarray().ravel()
    return read_state(f"{op.name} in {BODY}", ket, kets=True).array[..., None]


class PureState:
    def __init__(self, ops: Sequence[Any]) -> None:
        steps = simple_steps(ops)
        count = len({wire for op in steps for wire in op.wires})
        require_room(steps, count, f"Simulating {count} wires")
        self.tensor = Tensor()
        for op, matrix in zip(steps, gate_matrices(steps), strict=True):
            if matrix is not None:
                self.tensor.apply(matrix, op.wires.labels, op.wires.labels)
            elif isinstance(op, qml.StatePrep):
                self.tensor.apply(read_ket(op), [], op.wires)
            elif isinstance(op, qml.GlobalPhase):
                (angle,) = as_complex(op.data[0])
                self.tensor.apply(namespace(angle).exp(-1j * angle)[..., None, None], [], [])
            else:
                apply_transformation(self.tensor, op.routine, op.wires.labels)

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        require_vectors(len({*wires, *self.tensor.labels}), WORKING_COPIES)
        return Reduced(self.tensor.matrix(wires), True)

    @classmethod
    def holding(cls, ket: Array, wires: Sequence[Hashable]) -> "PureState":
        state = cls([])
        state.tensor = Tensor(ket, wires)
        return state


def apply_transformation(
    tensor: Tensor, routine: Routine, wires: Sequence[Any], conjugate: bool = False
) -> None:
    exchange = uninverted(routine)
    states = exchange.rho.preparation, exchange.sigma.preparation
    rho, sigma = (prepare_ket(state, exchange.width - exchange.purifying) for state in states)
    noise = 0.0 if exchange.polynomial else sum(map(amplitude_noise, states))
    block = tensor.matrix(wires)
    xp = namespace(block, rho, sigma)
    block, rho, sigma = as_complex(block, rho, sigma)
    inverse = isinstance(routine, Inverse)
    block = exchanged(
        xp.conj(block) if conjugate else block, rho, sigma, exchange.polynomial, inverse, noise
    )
    tensor.array = xp.conj(block) if conjugate else block


def prepare_ket(routine: Routine, rows: int) -> Array:
    """The state that a routine makes, as a matrix with its first `rows` qubits as the rows."""
    if isinstance(routine, Amplitudes):
        ket = routine.params[0][..., None]
    else:
        wires = range(routine.size)
        ket = PureState(operations(routine, wires, native=True, first=True)).reduced(wires).array
    return namespace(ket).reshape(ket, (*ket.shape[:-2], 2**rows, -1))
