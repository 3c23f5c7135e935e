"""Measurements in mid-circuit, as gates and channels."""

from numbers import Integral
from typing import Any

import pennylane as qml
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import rebuild_tape
from pl_uhlmann.circuits.gates import Reset, any_of_kind
from pl_uhlmann.circuits.postselection import Postselection, is_projector, postselects


def _measures(tape: QuantumScript) -> bool:
    return any_of_kind(tape.operations, MidMeasure)


@qml.QueuingManager.stop_recording()
def with_plain_labels(tape: QuantumScript) -> QuantumScript:
    """The same tape, with Python's integers for NumPy's if it measures in mid-circuit.

    `qml.defer_measurements` numbers its new wires after the labels of type `int`, and so would
    take a wire that is in use.
    """
    if not _measures(tape):
        return tape
    plain = {wire: int(wire) for wire in tape.wires if isinstance(wire, Integral)}
    items = [*tape.operations, *tape.measurements]
    if all(type(wire) is int for item in items for wire in item.wires if wire in plain):
        return tape
    ops, measurements = (
        [item.map_wires(plain) for item in part] for part in (tape.operations, tape.measurements)
    )
    return QuantumScript(ops, measurements, tape.shots, tape.trainable_params)


@qml.QueuingManager.stop_recording()
def defer_as_channels(tape: QuantumScript) -> QuantumScript:
    """Mid-circuit measurements as gates. Each new wire is reset at its end, to be dropped."""
    if not (_measures(tape) or postselects(tape.operations)):
        return tape
    tape = with_plain_labels(tape)
    steps = [step for op in tape.operations for step in _projected_first(op)]
    (gates,), _ = qml.defer_measurements(tape.copy(operations=steps))
    kept = {wire for item in [*tape.operations, *gates.measurements] for wire in item.wires}
    last = {wire: op for op in gates.operations for wire in op.wires if wire not in kept}
    ops: list[Any] = []
    for op in gates.operations:
        ops += [op, *(Reset(wire) for wire in op.wires if last.get(wire) is op)]
    return rebuild_tape(gates, operations=ops)


def _projected_first(op: Any) -> list[Any]:
    """A measurement that postselects, as the projection and then a plain measurement."""
    if is_projector(op):
        return list(map(Postselection, op.data[0], op.wires))
    if not isinstance(op, MidMeasure) or op.postselect is None:
        return [op]
    plain = MidMeasure(op.wires, reset=op.reset, meas_uid=op.meas_uid)
    return [Postselection(op.postselect, op.wires), plain]
