"""The circuit that measures one fidelity, from the body and the measurement, and back again."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import DensityMatrixMP, ExpectationMP, StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.workflow import under_catalyst_gradient
from pl_uhlmann.access.models import Oracle, Sampler, widened
from pl_uhlmann.circuits.phase import spare_wanted
from pl_uhlmann.circuits.portable import portable_gates
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import Block, operations, param_ranks, split_params
from pl_uhlmann.math.arrays import is_traced
from pl_uhlmann.measurements.process import Comparison, FidelityMP
from pl_uhlmann.measurements.results import rebuild_tape
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.base import plan_of
from pl_uhlmann.templates.overlap import AllZero, DiagonalExpectation, Overlap, Undone, all_zero
from pl_uhlmann.templates.planning import plan_transform
from pl_uhlmann.templates.registers import Labels, count_given, read_work_wires
from pl_uhlmann.templates.sequence import Exchange, Transform

BODY = "The QNode's body"


class OverlapCircuit(NamedTuple):
    routine: Overlap | Undone
    wires: Labels

    def measurement(self) -> DiagonalExpectation:
        if isinstance(self.routine, Undone):
            return DiagonalExpectation(all_zero(self.wires[: self.routine.target.size]))
        width, transform = self.routine.width, self.routine.transform
        if not isinstance(sigma := transform.exchange.sigma, Sampler):
            return DiagonalExpectation(all_zero(self.wires[: 2 * width]))
        wire = self.wires[2 * width]
        # A purified copy can be nearer to ρ than σ is; taking that off keeps the value below F.
        slack = transform.sigma_angle + sigma.impurity
        shifted = np.diag([1 - slack, -1 - slack])
        return DiagonalExpectation(qml.Hermitian(shifted, wire) if slack else qml.Z(wire))

    def gates(self) -> list[qml.operation.Operator]:
        return portable_gates(self.routine, self.wires)


def recorded_body(ops: Sequence[Any], first: Sequence[Hashable]) -> tuple[Block, Labels]:
    """The body on the wires `first`, its other wires, and an environment that has no labels."""
    ops = [op for op in ops if not isinstance(op, qml.Snapshot)]
    wires = tuple(dict.fromkeys([*first, *(wire for op in ops for wire in op.wires)]))
    return record(BODY, ops, wires, noisy=True), wires


@qml.QueuingManager.stop_recording()
def overlap_circuit(
    ops: Sequence[Any], measurement: FidelityMP, free: Sequence[Hashable] | None = None
) -> OverlapCircuit:
    """Any noise is purified. `free` are the wires to work on, if the measurement names none."""
    comparison = measurement.comparison
    body, wires = recorded_body(ops, measurement.wires)
    (target,), accuracy = comparison.targets, comparison.accuracy
    if comparison.direct and isinstance(target, Oracle):
        undone = Undone(body, target.preparation)
        if under_catalyst_gradient():
            _refuse_for_catalyst(undone)
        return OverlapCircuit(
            undone, wires + further_wires(wires, body.size - len(wires), None, free)
        )
    width = max(body.size, target.width)
    rho, sigma = Oracle(body.beside_idle(width), width), widened(target, width)
    purifying, given = width - comparison.system, comparison.work_wires
    if not isinstance(sigma, Oracle):
        budget = accuracy.delta, accuracy.promise, accuracy.degree
        transform = plan_transform((rho, sigma), purifying, *budget)
    elif (polynomial := accuracy.polynomial) is None:
        raise ValueError(
            "delta=0 asks for the exact fidelity, which no finite circuit gives, and a circuit was "
            'asked for. Use a positive delta, or qml.device("uhlmann.qubit") or "uhlmann.mixed" '
            "without pu.expand_fidelity or a gradient transform."
        )
    else:
        spare = spare_wanted(width) * (count_given(given) > 2 * width - len(wires))
        exchange = Exchange(rho, sigma, purifying, polynomial, spare=spare)
        transform = Transform(exchange, polynomial.error_bound)
    routine = Overlap(transform, accuracy.envelope)
    if under_catalyst_gradient():
        _refuse_for_catalyst(routine)
    more = further_wires(wires, routine.size - len(wires), given, free)
    return OverlapCircuit(routine, wires + more)


def _refuse_for_catalyst(routine: Overlap | Undone) -> None:
    """It differentiates the compiled program, in which nothing is marked as a constant."""
    if isinstance(routine, Overlap) and routine.envelope:
        raise ValueError(
            'gradient="envelope" holds part of the circuit fixed, which Catalyst cannot do. Use '
            'gradient="circuit".'
        )
    numbers = zip(split_params(routine)[0], param_ranks(routine), strict=True)
    if any(rank and is_traced(number) for number, rank in numbers):
        raise ValueError(
            "Catalyst cannot differentiate the gates that a traced state vector or matrix becomes. "
            "Give it as a circuit, or as a NumPy array if it is constant."
        )


def further_wires(
    taken: Labels, needed: int, given: Labels | None, free: Sequence[Hashable] | None
) -> Labels:
    if given is None and free is not None:
        given = tuple(wire for wire in free if wire not in taken)
        if len(given) < needed:
            raise qml.exceptions.WireError(
                f"The device has {len(free)} wires, and the circuit of pu.fidelity needs "
                f"{len(taken) + needed}. Make the device with more wires."
            )
    return read_work_wires(given, needed, taken, last=True)


def is_sealed(tape: QuantumScript) -> bool:
    """Whether the tape is an overlap circuit under query access, and its usual measurement."""
    if len(tape.operations) != 1 or len(tape.measurements) != 1:
        return False
    layout, (measured,) = plan_of(tape[0]), tape.measurements
    return (
        isinstance(layout, Overlap)
        and layout is tape[0].hyperparameters["layout"]
        and not layout.takes_copies
        and isinstance(measured, ExpectationMP)
        and isinstance(measured.obs, AllZero)
        and measured.wires.toset() == tape[0].wires[: 2 * layout.width].toset()
    )


@qml.QueuingManager.stop_recording()
def unseal_tape(tape: QuantumScript) -> QuantumScript:
    """The body and the measurement that such a tape was made from."""
    routine = tape[0].routine
    exchange, wires = routine.transform.exchange, tape[0].wires
    state, work = wires[: routine.width], wires.labels[routine.width :]
    accuracy = Accuracy(envelope=routine.envelope, chosen=exchange.polynomial)
    comparison = Comparison((exchange.sigma,), routine.system, accuracy, work_wires=work)
    body = operations(exchange.rho.preparation, state, native=True, first=True)
    return rebuild_tape(tape, operations=body, measurements=[FidelityMP.of(comparison, state)])


def spell_out_wires(tape: QuantumScript, wires: Any = None, mixed: bool = False) -> list[Any]:
    """The measurements, with "all wires" spelled out. If `mixed`, a state is a density matrix."""
    if wires is None:
        numbered = all(w.toset() == set(range(len(w))) for w in (tape.op_wires, tape.wires))
        wires = qml.wires.Wires(range(len(tape.wires))) if numbered else tape.wires
    (explicit,), _ = qml.devices.preprocess.validate_device_wires(tape, wires)
    with qml.QueuingManager.stop_recording():
        return [
            DensityMatrixMP(m.wires) if mixed and type(m) is StateMP else m
            for m in explicit.measurements
        ]
