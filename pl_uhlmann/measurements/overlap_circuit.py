"""The circuit that measures one fidelity, from the body and the measurement, and back again."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pennylane as qml
from pennylane.measurements import DensityMatrixMP, ExpectationMP, StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.workflow import under_catalyst_gradient
from pl_uhlmann._tapes import rebuild_tape
from pl_uhlmann.access.models import Oracle, Sampler, Unpurified, widened
from pl_uhlmann.circuits.fused import fused
from pl_uhlmann.circuits.noise import leaves, with_channels
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.circuits.portable import portable_gates
from pl_uhlmann.circuits.record import recorded_body
from pl_uhlmann.circuits.routine import (
    Block,
    Routine,
    operations,
    param_ranks,
    require_buildable,
    split_params,
)
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.measurements.hosts import ANY_HOST, Host
from pl_uhlmann.measurements.process import Comparison, FidelityMP
from pl_uhlmann.measurements.pure_states import is_overlap, is_pure_target
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.base import plan_of
from pl_uhlmann.templates.overlap import AllZero, DiagonalExpectation, Overlap, Undone, all_zero
from pl_uhlmann.templates.planning import GivenState, plan_transform
from pl_uhlmann.templates.registers import Labels, count_given, further_wires
from pl_uhlmann.templates.sequence import Exchange, Transform

NO_EXACT_CIRCUIT = (
    "delta=0 asks for the exact fidelity of two mixed states, which no finite circuit gives, and "
    "here a circuit must run. Use a positive delta. Or read F from the state: on default.qubit, "
    "default.mixed, Lightning or Braket's local simulator, or on Aer with "
    'backend="aer_simulator_statevector", all without shots or errors of readout; or on '
    "uhlmann.qubit or uhlmann.mixed, which take shots too. Leave out pu.expand_fidelity and "
    "gradient transforms there."
)


class OverlapCircuit(NamedTuple):
    routine: Overlap | Undone
    wires: Labels

    def measurement(self) -> DiagonalExpectation:
        routine = self.routine
        if isinstance(routine, Undone) or not isinstance(routine.transform.exchange.sigma, Sampler):
            return DiagonalExpectation(all_zero(self.wires[: routine.measured]))
        transform, wire = routine.transform, self.wires[2 * routine.width]
        sigma = cast(Sampler, transform.exchange.sigma)
        # A purified copy can be nearer to ρ than σ is; taking that off keeps the value below F.
        slack = transform.sigma_angle + sigma.impurity
        shifted = np.diag([1 - slack, -1 - slack])
        return DiagonalExpectation(qml.Hermitian(shifted, wire) if slack else qml.Z(wire))

    def gates(self, host: Host = ANY_HOST) -> list[qml.operation.Operator]:
        """Plain gates, or for a host that takes them the long circuit's blocks as matrices."""
        routine: Routine = self.routine
        if isinstance(routine, Overlap) and (widest := host.widest_matrix(len(self.wires))):
            require_buildable(routine)
            routine = fused(routine, widest)
        return portable_gates(routine, self.wires)


@qml.QueuingManager.stop_recording()
def overlap_circuit(
    ops: Sequence[Any], measurement: FidelityMP, host: Host = ANY_HOST
) -> OverlapCircuit:
    """The shortest circuit that measures the fidelity: one overlap, or else the long circuit.

    It works on the host's free wires, if the measurement names no work wires.
    """
    routine, wires = (_one_overlap if is_overlap(ops, measurement) else _long_circuit)(
        ops, measurement, host
    )
    if under_catalyst_gradient():
        _refuse_for_catalyst(routine)
    given = measurement.layout.work_wires
    more = further_wires(wires, routine.size - len(wires), given, host.wires)
    return OverlapCircuit(routine, wires + more)


def _one_overlap(ops: Sequence[Any], measurement: FidelityMP, host: Host) -> tuple[Undone, Labels]:
    """One state is prepared and the other, a pure one, is undone. Also gives the wires in use."""
    comparison = measurement.comparison
    (target,), system = comparison.targets, comparison.system
    if isinstance(target, Oracle) and is_pure_target(target, system):
        body, wires = recorded_body(ops, measurement.wires, host.takes)
        return Undone(body, Block(system, tuple(leaves(target.preparation)))), wires
    body, wires = recorded_body(ops, measurement.wires)
    prepared = _prepared_once(target, system, len(measurement.wires), host)
    return Undone(prepared, Block(system, body.items)), wires[: prepared.size]


def _prepared_once(target: GivenState, system: int, named: int, host: Host) -> Routine:
    """A target that need not be undone, so one copy will do. Its first `named` wires stay put."""
    if isinstance(target, Unpurified):
        return target.copy.circuit
    if isinstance(target, Sampler) or not host.noise:
        return target.preparation
    ops = with_channels(target.preparation, range(system))
    return recorded_body(ops, range(named), host.takes)[0]


def _long_circuit(
    ops: Sequence[Any], measurement: FidelityMP, host: Host
) -> tuple[Overlap, Labels]:
    """The Uhlmann transformation between both purified states. Also gives the wires in use."""
    comparison = measurement.comparison
    body, wires = recorded_body(ops, measurement.wires)
    (target,), accuracy = comparison.targets, comparison.accuracy
    if accuracy.exact:
        raise ValueError(NO_EXACT_CIRCUIT)
    width = max(body.size, target.width)
    rho, sigma = Oracle(body.beside_idle(width), width), widened(target, width)
    purifying = width - comparison.system
    if isinstance(sigma, Oracle) and (polynomial := accuracy.polynomial) is not None:
        spare = spare_taken(width, count_given(comparison.work_wires) - 2 * width + len(wires))
        exchange = Exchange(rho, sigma, purifying, polynomial, spare=spare)
        transform = Transform(exchange, polynomial.error_bound)
    else:
        budget = accuracy.delta, accuracy.promise, accuracy.degree
        transform = plan_transform((rho, sigma), purifying, *budget)
    return Overlap(transform, accuracy.envelope), wires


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


def is_sealed(tape: QuantumScript) -> bool:
    """Whether the tape is an overlap circuit under query access, and its usual measurement."""
    if len(tape.operations) != 1 or len(tape.measurements) != 1:
        return False
    layout, (measured,) = plan_of(tape[0]), tape.measurements
    return (
        isinstance(layout, (Overlap, Undone))
        and layout is tape[0].hyperparameters["layout"]
        and not layout.takes_copies
        and isinstance(measured, ExpectationMP)
        and isinstance(measured.obs, AllZero)
        and measured.wires.toset() == tape[0].wires[: layout.measured].toset()
    )


@qml.QueuingManager.stop_recording()
def unseal_tape(tape: QuantumScript) -> QuantumScript:
    """The body and the measurement that such a tape was made from."""
    routine, wires = tape[0].routine, tape[0].wires.labels
    if isinstance(routine, Undone):
        body, target = routine.body, Oracle(routine.target.beside_idle(len(wires)), len(wires))
        comparison = Comparison((target,), routine.measured, Accuracy())
    else:
        exchange = routine.transform.exchange
        body, wires, work = exchange.rho.preparation, wires[: routine.width], wires[routine.width :]
        accuracy = Accuracy(envelope=routine.envelope, chosen=exchange.polynomial)
        comparison = Comparison((exchange.sigma,), routine.system, accuracy, work_wires=work)
    ops = operations(body, wires, native=True, first=True)
    return rebuild_tape(tape, operations=ops, measurements=[FidelityMP.of(comparison, wires)])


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
