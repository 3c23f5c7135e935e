"""Every derivative of a state from one broadcast run, by exact shift rules on the state itself.

A gate's matrix is a series in its angle with the frequencies 0, 1/2 and 1, and so is the state: a
vector, or a density matrix. Its derivative is then a fixed sum of the state at shifted angles.
"""

from collections.abc import Callable, Sequence
from typing import Any

import autograd.core
import autograd.extend
import autograd.tracer
import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.batches import LAYERS
from pl_uhlmann.circuits.definitions import hides_parameters
from pl_uhlmann.engines.lowering import is_layers
from pl_uhlmann.linalg.arrays import concrete, is_traced
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.templates.base import Template

_OF_A_PAULI_WORD = frozenset(
    {qml.RX, qml.RY, qml.RZ, qml.Rot, qml.IsingXX, qml.IsingYY, qml.IsingZZ}
)
_OF_TWO_FREQUENCIES = frozenset(
    {qml.PhaseShift, qml.ControlledPhaseShift, qml.CRX, qml.CRY, qml.CRZ, qml.CRot, qml.U3}
)
# Each rule is its shifts and their weights.
_HALF_OF_A_TURN = np.array([np.pi]), np.array([0.5])  # exp(−itG/2), if G² = 1, on a vector
_TWO_TERMS = np.array([1, -1]) * np.pi / 2, np.array([0.5, -0.5])  # the same on a density matrix
_FOUR_TERMS = (
    np.array([1, -1, 3, -3]) * np.pi / 2,
    np.array([2**0.5 + 1, -(2**0.5) - 1, 1 - 2**0.5, 2**0.5 - 1]) / 32**0.5,
)
_ENTRIES_AT_ONCE = 2**21  # of all the states of one run


def shifted_tangents(
    circuit: Callable[[Any], Sequence[Any]],
    point: np.ndarray,
    simulate: Callable[[Sequence[Any]], Reduced],
    here: Reduced,
) -> np.ndarray | None:
    """The derivative of the state `here` in each entry of `point`, along a first axis.

    `circuit` gives the operations at a point, which autograd may trace, and `simulate` their state.
    None if a number that moves is no angle of such a gate, or if the circuit takes no batch.
    """
    start = autograd.extend.VJPNode.new_root()
    with autograd.tracer.trace_stack.new_trace() as trace:
        ops = list(circuit(autograd.tracer.new_box(point, trace, start)))
    moving = [(k, j) for k, op in enumerate(ops) for j, p in enumerate(op.data) if is_traced(p)]
    kinds = {_kind_of_angles(ops[k]) for k, _ in moving}
    if not moving or not kinds <= _OF_A_PAULI_WORD | _OF_TWO_FREQUENCIES:
        return None
    if any(isinstance(op, Template) or hides_parameters(op) for op in ops):
        return None
    shifts, weights = _FOUR_TERMS
    if kinds <= _OF_A_PAULI_WORD:
        shifts, weights = _HALF_OF_A_TURN if here.is_factor else _TWO_TERMS
    numbers = [ops[k].data[j] for k, j in moving]
    ends = np.cumsum([number.size for number in numbers])

    def shifted(angles: np.ndarray) -> np.ndarray:
        """The derivative in each of these angles, which are numbered through all the `numbers`."""
        offsets = np.zeros((len(angles), len(shifts), ends[-1]))
        offsets[np.arange(len(angles)), :, angles] = shifts
        data = {k: [concrete(p) for p in ops[k].data] for k, _ in moving}
        by_number = np.split(offsets.reshape(-1, ends[-1]), ends[:-1], axis=1)
        for (k, j), number, own in zip(moving, numbers, by_number, strict=True):
            data[k][j] = data[k][j] + own.reshape(-1, *number.shape)
        with qml.QueuingManager.stop_recording():
            batch = [
                qml.ops.functions.bind_new_parameters(op, data[k]) if k in data else op
                for k, op in enumerate(ops)
            ]
        states = simulate(batch).array
        return np.tensordot(
            weights, states.reshape(len(angles), len(shifts), *here.array.shape), (0, 1)
        )

    runs = -(-ends[-1] * len(shifts) * here.array.size // _ENTRIES_AT_ONCE)
    parts = np.array_split(np.arange(ends[-1]), min(runs, ends[-1]))
    return np.tensordot(_slopes(numbers).T, np.concatenate(list(map(shifted, parts))), 1)


def _kind_of_angles(op: Any) -> Any:
    """The class of the gates whose angles an operation's numbers are."""
    if type(op) not in LAYERS or not is_layers(op):
        return type(op)
    return op.hyperparameters.get("rotation", qml.Rot)


def _slopes(numbers: Sequence[Any]) -> np.ndarray:
    """Each angle's gradient in the point, as a row. Each pass visits only what made that angle."""
    units = ((number, unit) for number in numbers for unit in np.eye(number.size))
    return np.array(
        [np.ravel(autograd.core.backward_pass(u.reshape(n.shape), n._node)) for n, u in units]
    )
