"""Turning fidelities into plain circuits, for any device."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_uhlmann._internals.tools import asked_by
from pl_uhlmann._internals.views import Stage, view_with
from pl_uhlmann._tapes import Batch, gather_results, in_turn, rebuild_tape, wrap_tape
from pl_uhlmann.circuits.portable import portable_gates
from pl_uhlmann.circuits.record import is_noise, recorded_body
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.measurements.batches import has_undeclared_batch, reveal_batches, split_batches
from pl_uhlmann.measurements.hosts import ANY_HOST, Host
from pl_uhlmann.measurements.mid_circuit import with_plain_labels
from pl_uhlmann.measurements.overlap_circuit import OverlapCircuit, overlap_circuit, spell_out_wires
from pl_uhlmann.measurements.process import BodyAlone, FidelityMP, fidelities
from pl_uhlmann.measurements.snapshots import (
    has_fidelity_anywhere,
    holds_snapshots,
    split_snapshots,
)
from pl_uhlmann.measurements.workload import check_width, check_workload
from pl_uhlmann.services.clifford import for_clifford
from pl_uhlmann.services.rules import for_service
from pl_uhlmann.templates.broadcasting import broadcasts_wrongly
from pl_uhlmann.templates.overlap import DiagonalExpectation, Overlap, UhlmannFidelity
from pl_uhlmann.templates.registers import further_wires


@qml.transform
def expand_fidelity(tape: QuantumScript) -> Batch:
    """Measures each `fidelity` by a circuit of its own, in plain one- and two-qubit gates.

    Apply it to a QNode, a tape or a device. Other measurements share one more circuit. A QNode on
    another device than ours does this by itself, as its last step, unless it can read F from the
    state. Apply it yourself to let later transforms see the gates one by one, or to execute tapes
    by hand.

    The order of transforms says what noise means. A channel that is on the tape before this
    transform is part of the state, and is purified on further wires. A channel added after it, or
    by the device, is the hardware's.

    Args:
        tape: A QNode, a tape or a device.

    Returns:
        The transformed QNode or device. For a tape, the new tapes and the function that combines
        their results.

    >>> @pu.expand_fidelity
    ... @qml.qnode(qml.device("lightning.qubit"))
    ... def both(theta):
    ...     qml.RY(theta, 0)
    ...     qml.CNOT([0, 1])
    ...     return qml.expval(qml.Z(0)), pu.fidelity(np.eye(2) / 2, [0], delta=0.01)
    >>> print(np.round(both(1.0), 2))
    [0.54 0.92]
    """
    return _expanded(tape, ANY_HOST)


@qml.QueuingManager.stop_recording()
def _expanded(tape: QuantumScript, host: Host) -> Batch:
    if any(isinstance(op, UhlmannFidelity) for op in tape.operations):
        opened = [
            OverlapCircuit(op.routine, op.wires.labels).gates(host)
            if isinstance(op, UhlmannFidelity)
            else [op]
            for op in tape.operations
        ]
        tape = rebuild_tape(tape, operations=[gate for gates in opened for gate in gates])
    if any(isinstance(m, BodyAlone) for m in tape.measurements) and _is_noisy(tape):
        # The metric tensor drops a gate whose object stands twice.
        gates = map(copy.copy, body_gates(tape, Host(host.wires)))
        return wrap_tape(rebuild_tape(tape, operations=list(gates)))
    if holds_snapshots(tape) and has_fidelity_anywhere(tape):
        return in_turn(tape, split_snapshots(wires=host.wires), _expand_onto(host=host))
    if not fidelities(tape):
        return wrap_tape(tape)
    host, fixed = replace(host, samples=bool(tape.shots)), fidelities(tape)[0].layout.device_wires
    if host.wires is None and fixed and tape.wires.toset() <= set(fixed):
        host = replace(host, wires=fixed)
    if _needs_single_entries(tape, host):
        return in_turn(tape, split_batches, _expand_onto(host=host))

    tapes, places = [], []
    explicit = tape.copy(measurements=spell_out_wires(tape, host.wires, _is_noisy(tape)))
    if others := [m for m in explicit.measurements if not isinstance(m, FidelityMP)]:
        tapes.append(rebuild_tape(tape, operations=body_gates(explicit, host), measurements=others))
    positions = iter(range(len(others)))
    for measurement in tape.measurements:
        if isinstance(measurement, FidelityMP):
            circuit = overlap_circuit(tape.operations, measurement, host)
            if isinstance(circuit.routine, Overlap) and asked_by("qml.execute"):
                check_width(circuit, host)
            gates = circuit.gates(host)  # which show a batch that a layer does not
            if broadcasts_wrongly(gates, len(circuit.wires)):
                return in_turn(tape, split_batches, _expand_onto(host=host))
            places.append((len(tapes), 0))
            tapes.append(rebuild_tape(tape, operations=gates, measurements=[circuit.measurement()]))
        else:
            places.append((0, next(positions)))
    return gather_results(_all_trainable(tapes), places)


def _needs_single_entries(tape: QuantumScript, host: Host) -> bool:
    """Whether a batch must be split, since one broadcast circuit would not do.

    Left whole, a batch of targets and one of the body's density matrices would meet in every pair.
    PennyLane has no shift rule for a batch.
    """
    if any(m.batch_size for m in fidelities(tape)) or has_undeclared_batch(tape.operations):
        return True
    return host.shifts and any(map(is_traced, tape.data)) and bool(reveal_batches(tape).batch_size)


def _all_trainable(tapes: list[QuantumScript]) -> list[QuantumScript]:
    """Lightning's adjoint method fails on a constant tape among trainable ones.

    Such a tape gets a rotation by zero, unless its shifts would cost shots.
    """
    traced = [p for tape in tapes for p in tape.get_parameters() if is_traced(p)]
    if not traced or tapes[0].shots or all(tape.trainable_params for tape in tapes):
        return tapes
    zero = 0 * qml.math.sum(traced[0])
    return [
        t
        if t.trainable_params
        else rebuild_tape(t, operations=[*t.operations, qml.RZ(zero, t.wires[0])])
        for t in tapes
    ]


@qml.transform
def _expand_onto(tape: QuantumScript, host: Host) -> Batch:
    return _expanded(tape, host)


@qml.transform
def _expand_to_run(tape: QuantumScript, host: Host) -> Batch:
    """As the host's last step. Circuits that are only to be drawn or counted may be of any size."""
    tapes, combine = _expanded(tape, host)
    ours = [t for t in tapes if any(isinstance(m, DiagonalExpectation) for m in t.measurements)]
    if ours and asked_by("qml.execute"):
        check_workload(ours, host)
    return tapes, combine


def _is_noisy(tape: QuantumScript) -> bool:
    return any(map(is_noise, tape.operations))


def body_gates(tape: QuantumScript, host: Host) -> list[Any]:
    """The same gates that prepare the state in the other circuits."""
    if any(m.mv is not None for m in tape.measurements):
        # These results come from the middle of the user's own circuit.
        return with_plain_labels(tape).operations
    body, wires = recorded_body(tape.operations, tape.wires, host.takes)
    more = further_wires(wires, body.size - len(wires), None, host.wires)
    return portable_gates(body, wires + more)


def expanding_view(
    device: Device, asked: bool = True, extend: Callable[[type], type] | None = None
) -> Device:
    """The device, expanding each fidelity first.

    `asked` says that the user wanted it so, and `extend` is that of a `Stage`.
    """
    host = Host.of(device, plain=asked)

    def first(method: Any) -> BoundTransform:
        return BoundTransform(_expand_to_run, (replace(host, method=method),))

    marks = {"expands_fidelity": "asked" if asked else "unasked"}
    stage = Stage(first, marks, _without_fidelities, expanding_view if asked else None, extend)
    return view_with(for_clifford(for_service(device)), "expansion", stage)


@expand_fidelity.register
def _on_device(device: Device) -> Device:
    return expanding_view(device)


@qml.QueuingManager.stop_recording()
def _without_fidelities(tape: QuantumScript) -> QuantumScript:
    others = [m for m in tape.measurements if not isinstance(m, FidelityMP)]
    if len(others) == len(tape.measurements):
        return tape
    return QuantumScript([], others or [qml.expval(qml.Z(tape.wires[0]))], tape.shots)
