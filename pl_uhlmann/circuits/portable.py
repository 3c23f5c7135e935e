"""A routine in gates that every exporter and service has, OpenQASM 2's own library included."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.routine import Routine, operations


@qml.QueuingManager.stop_recording()
def portable_gates(
    routine: Routine, wires: Sequence[Hashable], keep_phase: bool = False
) -> list[qml.operation.Operator]:
    """Up to a global phase, which no measurement sees. A control would, so it can be kept."""
    ops = operations(routine, wires)
    rewritten = {key: _portable(op) for key, op in {id(op): op for op in ops}.items()}
    gates = [gate for op in ops for gate in rewritten[id(op)]]
    angles = [op.data[0] for op in ops if type(op) is qml.GlobalPhase]
    if batches := [angle for angle in angles if qml.math.ndim(angle)]:
        gates.append(qml.RZ(0 * batches[0], wires[0]))  # which may be the circuit's only batch
    if keep_phase and angles:
        gates += [qml.PhaseShift(-sum(angles), wires[0]), qml.X(wires[0])] * 2
    return gates


def _portable(op: Any) -> list[Any]:
    kind, wires = type(op), op.wires
    if kind is qml.GlobalPhase:
        return []
    if kind is qml.SWAP:
        return [qml.CNOT(wires), qml.CNOT(wires[::-1]), qml.CNOT(wires)]
    if kind is qml.CRX:
        return [qml.H(wires[1]), qml.CRZ(*op.data, wires), qml.H(wires[1])]
    if kind in _ABOUT_Y:
        turned = wires if kind is qml.IsingYY else wires[1:]
        before, after = ([qml.RX(sign * math.pi / 2, w) for w in turned] for sign in (1, -1))
        return [*before, _ABOUT_Y[kind](*op.data, wires), *after]
    return [op]


_ABOUT_Y = {qml.CY: qml.CZ, qml.CRY: qml.CRZ, qml.IsingYY: qml.IsingZZ}
