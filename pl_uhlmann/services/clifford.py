"""Running our circuits on `default.clifford`, which knows its gates by their names alone.

Our circuits are written in rotations, so there an S has become a quarter turn about Z.
"""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_uhlmann._internals.views import Stage, view_with
from pl_uhlmann._tapes import Batch, in_turn, wrap_tape
from pl_uhlmann.linalg.arrays import concrete
from pl_uhlmann.templates.overlap import is_all_zero

CLIFFORD = "default.clifford"
PAULI_CHANNELS = frozenset({"BitFlip", "PhaseFlip", "DepolarizingChannel", "PauliError"})
"""The noise that it takes, with shots."""

# Up to a global phase, and in the order in which they are applied.
_QUARTER_TURNS = {
    "RX": (qml.H, qml.S, qml.H),
    "RY": (qml.Z, qml.H),
    "RZ": (qml.S,),
    "PhaseShift": (qml.S,),
}


def for_clifford(device: Any) -> Any:
    """The device, or for `default.clifford` a view that takes our gates and our projector."""
    if device.name != CLIFFORD:
        return device
    return view_with(device, "clifford", Stage(lambda _: BoundTransform(_in_its_terms)))


@qml.transform
def _in_its_terms(tape: QuantumScript) -> Batch:
    if tape.batch_size:
        return in_turn(tape, qml.transforms.broadcast_expand, _in_its_terms)
    with qml.QueuingManager.stop_recording():
        gates = [gate for op in tape.operations for gate in _named_gates(op)]
        measurements = [
            qml.expval(qml.Projector([0] * len(m.wires), m.wires)) if is_all_zero(m) else m
            for m in tape.measurements
        ]
        return wrap_tape(QuantumScript(gates, measurements, tape.shots, []))


def _named_gates(op: Operator) -> list[Operator]:
    if op.name in _QUARTER_TURNS:
        angle = concrete(op.data[0])
        quarters = np.nan if angle is None else float(angle) / (np.pi / 2)
        if not abs(quarters - np.rint(quarters)) < 1e-9:
            raise qml.exceptions.DeviceError(
                f"{CLIFFORD} runs only Clifford gates, and this circuit needs {op}. It measures a "
                "fidelity if both states are Clifford circuits and one of them is pure. Noise must "
                "be Pauli channels, with shots. For anything else, use uhlmann.qubit."
            )
        return [gate(op.wires) for gate in _QUARTER_TURNS[op.name] * (round(quarters) % 4)]
    is_gate = not isinstance(op, (Channel, StatePrepBase, qml.GlobalPhase))
    if is_gate and op.data and op.has_decomposition:
        return [gate for part in op.decomposition() for gate in _named_gates(part)]
    return [op]
