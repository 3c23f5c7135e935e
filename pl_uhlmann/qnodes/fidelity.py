"""The fidelity of a QNode's state with a target, as something that the QNode returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import pennylane as qml
from pennylane.measurements import MeasurementProcess

from pl_uhlmann._checks import fraction, one_of
from pl_uhlmann.access.states import reconcile_subsystem_order
from pl_uhlmann.circuits.listing import withdraw
from pl_uhlmann.circuits.record import BODY
from pl_uhlmann.measurements.default_delta import DEFAULT_DELTA
from pl_uhlmann.measurements.process import Comparison, FidelityMP
from pl_uhlmann.measurements.pure_states import is_overlap
from pl_uhlmann.measurements.targets import is_list_of_targets, read_targets, withdraw_targets
from pl_uhlmann.qnodes.given_unitary import refuse_with_unitary, turned_back
from pl_uhlmann.qnodes.routing import queue_fidelity
from pl_uhlmann.qnodes.sealing import MUST_BE_ALONE
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.qsp.certificate import read_promise
from pl_uhlmann.qsp.sign import read_degree
from pl_uhlmann.readers.states import read_array
from pl_uhlmann.templates.overlap import DiagonalExpectation
from pl_uhlmann.templates.registers import Labels, read_parties, read_work_wires
from pl_uhlmann.typing import State, UnitaryLike, WiresLike


def fidelity(
    target: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike | None = None,
    *,
    work_wires: WiresLike | None = None,
    delta: float = DEFAULT_DELTA,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | None = None,
    gradient: Literal["circuit", "envelope"] = "circuit",
    unitary: UnitaryLike | None = None,
) -> MeasurementProcess:
    """Measures the squared fidelity F between the state on `system_wires` and a target.

    The analytic value lies in [F − delta, F]. With a fixed `degree`, or a false promise, it is
    still at most F. It is differentiable in the body, which is the gates before it, and in the
    target.

    It stands beside any other measurement, and transforms act on your own gates. If either
    state is pure by its form, such as a ket or a circuit without noise on the system alone, any
    device measures F exactly, as one overlap. For two mixed states, a simulator gives F from its
    state at `delta=0`. Otherwise the value is that of the long circuit, which our own two devices
    compute without running it.

    Args:
        target: A density matrix or a ket on the system, a state vector on the system and purifying
            wires, a circuit with or without noise, or `Copies` or `MixedCopies` of one. A leading
            axis, or a list of circuits, is a batch. A plain list of operators is one circuit.
        system_wires: The wires whose reduced state is compared.
        purifying_wires: The other wires that the body or the target acts on. None finds them, and
            adds idle ones if the target's rank needs more.
        work_wires: For the circuit: first any idle wires and those that purify noise, and then as
            for `UhlmannTransform`. None picks unused labels, numbers if yours are.
        delta: The error allowed, 0.05 by default. 0 gives the exact F. Use that to simulate: for
            two mixed states a positive delta gives the long circuit's own value, whose error can
            move an optimum. If you leave delta out for those on our devices, with no shots,
            `degree` or `unitary`, a warning says so once.
        rank: A promise on the rank of √σ √ρ. The default is always true: it is the smaller of
            the system's dimension and that of the purifying wires.
        s_min: A promise on the least non-zero singular value of √σ √ρ.
        degree: An odd degree to use in place of the one that `delta` gives. It asks for the long
            circuit, even if a state is pure.
        gradient: "circuit" differentiates the value returned. "envelope" holds the transformation
            fixed, which needs two shifted circuits a parameter at any degree, and tends to the
            gradient of F as the degree grows. It gives first derivatives only.
        unitary: A matrix or a circuit on `purifying_wires` to stand in for the transformation, such
            as the `.unitary` of `learn_transform`. The circuit is then the body, this unitary and
            the target undone, with no work wire. The value is at most F, and is differentiable in
            the unitary too. The options from `work_wires` on then do not apply, and are
            refused unless they are the defaults or `delta=0`.

    Returns:
        A measurement for the QNode to return. Its result is a scalar, or a vector for a batch.

    Raises:
        ValueError: If the target does not fit the wires, or `delta=0` is asked for two mixed
            states on a device that must run a circuit.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def overlap(theta):
    ...     qml.RY(theta, 0)
    ...     qml.CNOT([0, 1])
    ...     return pu.fidelity(np.eye(2) / 2, [0], delta=0)
    >>> theta = qml.numpy.array(1.0)
    >>> print(f"{overlap(theta):.4f}, with slope {qml.grad(overlap)(theta):.4f}")
    0.9207, with slope 0.2702
    """
    if qml.capture.enabled():
        raise ValueError(
            "pu.fidelity needs the gates before it on a tape, and program capture keeps none. Call "
            "qml.capture.disable() first; qml.qjit works without capture."
        )
    envelope = one_of("gradient", gradient, ("circuit", "envelope")) == "envelope"
    system, declared = _read_wires(system_wires, purifying_wires)
    withdraw_targets(target)
    withdraw(unitary)
    if unitary is not None:
        unused = {"work_wires": work_wires, "rank": rank, "s_min": s_min, "degree": degree}
        unused |= {"delta": None if delta in (0, 0.05) else delta, "gradient": envelope or None}
        refuse_with_unitary(declared, unused)
        target, unitary = reconcile_subsystem_order({"target": target, "unitary": unitary}).values()
    queue = qml.QueuingManager.active_context()
    items = [] if queue is None else queue.queue
    if any(isinstance(item, DiagonalExpectation) for item in items):  # of a sealed body
        raise ValueError(MUST_BE_ALONE)
    body = [item for item in items if not isinstance(item, MeasurementProcess)]
    _check_body(body, None if declared is None else system + declared)

    with qml.QueuingManager.stop_recording():
        targets, purifying = read_targets(
            target, body, system, declared, unitary is None, queue is not None
        )
        wires, width = system + purifying, targets[0].width
        listed = is_list_of_targets(target)
        if unitary is None:
            most = 2 ** min(len(system), width - len(system))
            promise = read_promise(rank, s_min, "fidelity", most)
            accuracy = Accuracy(fraction("delta", delta, zero=True), promise, degree, envelope)
            work = None
            if work_wires is not None:
                read_work_wires(work_wires, 0, wires)
                work = qml.wires.Wires(work_wires).labels
            comparison = Comparison(targets, len(system), accuracy, listed, work)
            if delta is DEFAULT_DELTA and degree is None and not comparison.sampled:
                comparison = replace(comparison, default_delta=True)
        else:
            turned = turned_back(targets, unitary, purifying)
            comparison = Comparison(turned, width, Accuracy(), listed, direct=True)
        measurement = FidelityMP.of(comparison, wires)
        _check_long_circuit(measurement, body)
    return measurement if queue is None else queue_fidelity(measurement, queue)


def _read_wires(
    system_wires: WiresLike, purifying_wires: WiresLike
) -> tuple[Labels, Labels | None]:
    try:
        system, purifying = read_parties(
            system_wires, () if purifying_wires is None else purifying_wires
        )
        two_states = any(isinstance(wire, (float, complex)) for wire in system)
    except ValueError:
        if qml.QueuingManager.recording():
            raise
        two_states = True
    if two_states and not qml.QueuingManager.recording():
        raise ValueError(
            "pu.fidelity is a measurement: call it inside a QNode, with a target and distinct "
            "system_wires and purifying_wires. For two states that you hold, use pu.math.fidelity."
        )
    return system, None if purifying_wires is None else purifying


def _check_body(body: Sequence[Any], wires: Labels | None) -> None:
    for op in body:
        if wires is not None and (stray := [wire for wire in op.wires if wire not in wires]):
            raise ValueError(
                f"{BODY} applies {op.name} to wire {stray[0]!r}, which is not among its wires "
                f"{list(wires)}. Declare that wire, or leave purifying_wires out."
            )
        for param in op.data:
            if hasattr(param, "dtype") or isinstance(param, float):
                read_array(f"The parameter of {op.name} in the QNode's body", param)


def _check_long_circuit(measurement: FidelityMP, body: Sequence[Any]) -> None:
    """The polynomial waits until it is needed, since an engine of bounds has no use for one."""
    layout, wires = measurement.layout, measurement.wires.labels
    if layout.accuracy.degree is not None:
        read_degree(layout.accuracy.degree)
    if (layout.work_wires is None and not layout.sampled) or is_overlap(body, measurement):
        return
    if layout.work_wires is not None:
        read_work_wires(layout.work_wires, 2 * layout.targets[0].width - len(wires), wires)
    if layout.sampled and layout.accuracy.delta == 0:
        raise ValueError("delta=0 would take infinitely many copies. Use a positive delta.")
