"""How `uhlmann.qubit` readies a tape for derivatives, and takes those it has no formula for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import (
    Inverse,
    map_params,
    operations,
    without_gradient,
)
from pl_uhlmann.devices.backend import Backend
from pl_uhlmann.devices.fidelity_tapes import scalar_targets
from pl_uhlmann.devices.jacobians import moves, opened
from pl_uhlmann.devices.steps import is_transform
from pl_uhlmann.math.arrays import is_traced
from pl_uhlmann.measurements.results import alone, bare, retrained
from pl_uhlmann.templates.base import Subcircuit, Template


def _with_angles(routine: Any) -> Any:
    if isinstance(routine, Inverse):
        return _with_angles(routine.forward).inverse
    exchange = routine.exchange
    rho, sigma = (
        replace(a, preparation=opened(a.preparation)) for a in (exchange.rho, exchange.sigma)
    )
    return replace(routine, exchange=replace(exchange, rho=rho, sigma=sigma))


@qml.transform
def angles_only(tape: QuantumScript) -> Any:
    """Leaves gate angles as the only trainable parameters."""
    ops: list[Any] = []
    for op in tape.operations:
        if not any(qml.math.requires_grad(p) for p in op.data) or type(op) in ELEMENTARY:
            ops.append(op)
            continue
        whole = isinstance(op, Template)
        fresh = all(set(op.wires).isdisjoint(other.wires) for other in ops)
        routine = op.routine if whole else record("The circuit", [op], op.wires, fresh=fresh)
        # An autograd tensor that is not being traced calls itself trainable all the same.
        routine = map_params(lambda p, _: p if is_traced(p) else qml.math.to_numpy(p), routine)
        if is_transform(op):
            ops.append(Subcircuit(_with_angles(routine), op.wires))
        elif whole and not moves(routine):
            ops.append(Subcircuit(without_gradient(routine), op.wires))
        else:
            ops += operations(routine, op.wires, native=True, first=not ops and not moves(routine))
    return alone(retrained(tape, operations=ops, measurements=scalar_targets(tape)))


def _plain(ops: list[Any]) -> list[Any]:
    """The same circuit without the gates that spoil the adjoint method, constant ones included."""
    result: list[Any] = []
    for op in ops:
        leading = not result and isinstance(op, qml.operation.StatePrepBase)
        if leading or type(op) in ELEMENTARY or isinstance(op, Template):
            result.append(op)
        else:
            result += operations(record("The circuit", [op], op.wires, fresh=False), op.wires)
    return result


def general_jacobian(
    backend: Backend, tape: QuantumScript, run: Callable[[QuantumScript], Any]
) -> Any:
    """Parameter shifts around constant transformations, and else the backend on the gates.

    Neither is right for a measurement that is not linear in the state, so those backpropagate.
    """
    linear = all(isinstance(m, (ExpectationMP, ProbabilityMP)) for m in tape.measurements)
    owners = [tape.get_operation(k)[0] for k in range(len(tape.trainable_params))]
    if linear and any(map(is_transform, tape.operations)) and not any(map(is_transform, owners)):
        tapes, combine = qml.gradients.param_shift(tape)
        return combine(list(map(run, tapes)))

    simulator = backend if linear else Backend("default.qubit", np.random.default_rng())
    shapes: list[tuple[int, ...]] = []

    def outputs(angles: Any) -> Any:
        moved = tape.bind_new_parameters(list(angles), tape.trainable_params)
        moved = retrained(moved, operations=_plain(moved.operations))
        results = simulator.run(moved, tape.wires, diff_method="best", interface="autograd")
        results = results if len(tape.measurements) > 1 else [results]
        shapes[:] = map(qml.math.shape, results)
        return qml.numpy.concatenate([qml.numpy.ravel(result) for result in results])

    jacobian = qml.jacobian(outputs)(qml.numpy.array(tape.get_parameters(), requires_grad=True))
    rows = np.split(np.asarray(jacobian), np.cumsum([np.prod(s, dtype=int) for s in shapes])[:-1])
    nested = [
        bare([column.reshape(shape) for column in row.T])
        for row, shape in zip(rows, shapes, strict=True)
    ]
    return bare(nested)
