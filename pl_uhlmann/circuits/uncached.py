"""Circuits in the gates that `lightning.gpu` applies without storing their matrices.

It stores any other gate's matrix for good, under the gate's name and one number. So its store grows
at every step of training, and two gates can share an entry: in its adjoint method every
`QubitUnitary` has the number 0, and otherwise a hash that single precision cuts to 24 bits.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.record import is_noise, record
from pl_uhlmann.circuits.routine import operations

_KEPT = ELEMENTARY | {qml.Identity, qml.Barrier, qml.Snapshot, qml.S, qml.T, qml.Toffoli}


@qml.QueuingManager.stop_recording()
def uncached(ops: Sequence[Any]) -> list[Any]:
    """The same circuit, global phase included. A state that opens it stays whole."""
    opening = bool(ops) and isinstance(ops[0], (qml.StatePrep, qml.BasisState))
    return [*ops[:opening], *(gate for op in ops[opening:] for gate, _ in uncached_parts(op))]


def uncached_parts(op: Any) -> list[tuple[Any, float]]:
    """Each gate, and for an elementary `op` the slope of its angle in that of `op`, or 0."""
    if type(op) is qml.PhaseShift:
        (angle,) = op.data
        return [(qml.RZ(angle, op.wires), 1), (qml.GlobalPhase(-angle / 2), 0)]
    if type(op) is qml.ControlledPhaseShift:
        (angle,) = op.data
        turn, (phase, _) = uncached_parts(qml.PhaseShift(angle / 2, op.wires[:1]))
        return [(qml.CRZ(angle, op.wires), 1), (turn[0], 0.5), (phase, 0)]
    if isinstance(op, qml.ops.Conditional):
        return [(qml.ops.Conditional(op.meas_val, gate), 0) for gate, _ in uncached_parts(op.base)]
    if type(op) in _KEPT or is_noise(op):
        return [(op, 1)]
    if hasattr(op, "routine"):  # a template, which refuses if its gates are too many to build
        gates = op.decomposition()
    else:
        gates = operations(record("The circuit", [op], op.wires, fresh=False), op.wires)
    return [(part, 0) for gate in gates for part, _ in uncached_parts(gate)]
