"""The fidelity of a QNode's state with a target, as something that the QNode returns."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess

from pl_uhlmann._checks import one_of
from pl_uhlmann.access.models import Oracle, Sampler
from pl_uhlmann.access.states import read_access
from pl_uhlmann.circuits.record import record, withdraw
from pl_uhlmann.templates.overlap import DiagonalExpectation, Overlap, UhlmannFidelity, all_zero
from pl_uhlmann.templates.registers import read_parties, read_work_wires
from pl_uhlmann.templates.uhlmann import UhlmannTransform


def fidelity(
    target: Any,
    system_wires: Any,
    purifying_wires: Any,
    *,
    work_wires: Any = None,
    delta: float = 0.05,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | None = None,
    gradient: str = "circuit",
) -> MeasurementProcess:
    """Measures the squared fidelity F between the state on `system_wires` and a target.

    The analytic value lies in [F − delta, F]. With a fixed `degree`, or a false promise, it is
    still at most F. The gates before it must be unitary and stay on the declared wires, and it must
    be the QNode's only measurement. It is differentiable in the body and in the target.

    Args:
        target: A state, in any form that `UhlmannTransform` takes.
        system_wires: The wires whose reduced state is compared.
        purifying_wires: The other wires that the body or the target acts on.
        work_wires: As for `UhlmannTransform`. None picks unused labels, numbers if yours are.
        delta: The error allowed. 0 gives the exact F, on `uhlmann.qubit` only.
        rank: A promise on the rank of √σ √ρ. The default, min(d_A, d_B), is always true.
        s_min: A promise on the least non-zero singular value of √σ √ρ.
        degree: An odd degree to use in place of the one that `delta` gives.
        gradient: "circuit" differentiates the value returned. "envelope" holds the transformation
            fixed, which needs two shifted circuits a parameter at any degree, and tends to the
            gradient of F as the degree grows. It gives first derivatives only.

    >>> @qml.qnode(qml.device("lightning.qubit"))
    ... def overlap(theta):
    ...     qml.RY(theta, 0)
    ...     qml.CNOT([0, 1])
    ...     return pu.fidelity(np.eye(2) / 2, [0], [1], delta=0.01)
    >>> theta = qml.numpy.array(1.0)
    >>> print(f"{overlap(theta):.2f}, with slope {qml.grad(overlap)(theta):.1f}")
    0.92, with slope 0.3
    """
    queue = qml.QueuingManager.active_context()
    if queue is None:
        raise ValueError(
            "pu.fidelity is a measurement, so call it inside a QNode. For two states that you "
            "hold as arrays, use pu.math.fidelity."
        )
    envelope = one_of("gradient", gradient, ("circuit", "envelope")) == "envelope"
    system, purifying = read_parties(system_wires, purifying_wires)
    state = system + purifying
    withdraw(target)
    body = queue.queue
    if any(isinstance(item, MeasurementProcess) for item in body):
        raise ValueError(DiagonalExpectation.refusal)

    with qml.QueuingManager.stop_recording():
        rho = Oracle(record("The QNode's body", body, state), len(state))
        sigma = read_access("target", target, system, purifying)
        transform = UhlmannTransform(
            rho, sigma, system, purifying,
            work_wires=work_wires, delta=delta, rank=rank, s_min=s_min, degree=degree,
        ).routine  # fmt: skip
        routine = Overlap(transform, envelope)
        work = read_work_wires(work_wires, routine.size - len(state), state, last=True)
        observable = _observable(routine, state + work)
    for item in body:
        queue.remove(item)
    UhlmannFidelity(routine, state + work)
    return DiagonalExpectation(observable)


def _observable(routine: Overlap, wires: tuple[Any, ...]) -> qml.operation.Operator:
    sigma = routine.transform.exchange.sigma
    if not isinstance(sigma, Sampler):
        return all_zero(wires[: 2 * routine.width])
    wire = wires[2 * routine.width]
    # A purified copy can be nearer to ρ than σ is; taking that off keeps the value below F.
    slack = routine.transform.sigma_angle + sigma.impurity
    return qml.Hermitian(np.diag([1 - slack, -1 - slack]), wire) if slack else qml.Z(wire)
