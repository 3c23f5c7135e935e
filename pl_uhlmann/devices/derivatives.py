"""How `uhlmann.qubit` readies a tape for derivatives, and takes those it has no formula for."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import (
    Block,
    Gate,
    Routine,
    Step,
    map_params,
    operations,
    split_params,
    without_gradient,
)
from pl_uhlmann.devices.backend import Backend
from pl_uhlmann.devices.shortcuts import transform_of
from pl_uhlmann.math.arrays import is_traced
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.overlap import Overlap


def _moves(node: Any) -> bool:
    return any(map(is_traced, split_params(node)[0]))


def _gates(routine: Routine) -> Iterator[Step]:
    """The routine opened down to gates. Derived angles are not among a routine's parameters."""
    for step in routine.steps:
        if isinstance(step, Gate):
            yield step
        else:
            yield from [gate.on(step.wires) for gate in _gates(step.routine)] * step.repeats


def _opened(routine: Routine) -> Block:
    """The routine with every traced number as the angle of one of its own gates."""
    steps: list[Step] = []
    for step in routine.steps if isinstance(routine, Block) else [routine()]:
        steps += _gates(Block(routine.size, (step,))) if _moves(step) else [step]
    return Block(routine.size, tuple(steps))


def _with_angles(routine: Any) -> Any:
    if isinstance(routine, Overlap):
        return replace(routine, transform=_with_angles(routine.transform))
    if (forward := getattr(routine, "forward", None)) is not None:
        return _with_angles(forward).inverse
    exchange = routine.exchange
    rho, sigma = (
        replace(a, preparation=_opened(a.preparation)) for a in (exchange.rho, exchange.sigma)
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
        if transform_of(op) or (isinstance(routine, Overlap) and not routine.takes_copies):
            ops.append(op._of(_with_angles(routine), op.wires))
        elif whole and not _moves(routine):
            ops.append(op._of(without_gradient(routine), op.wires))
        else:
            ops += operations(routine, op.wires, native=True, first=not ops and not _moves(routine))
    result = tape.copy(operations=ops)
    result.trainable_params = qml.math.get_trainable_indices(result.get_parameters(False))
    return [result], lambda results: results[0]


def general_jacobian(
    backend: Backend, tape: QuantumScript, run: Callable[[QuantumScript], Any]
) -> Any:
    """Parameter shifts around constant transformations, and else the backend on the gates."""
    owners = [tape.get_operation(k)[0] for k in range(len(tape.trainable_params))]
    if any(map(transform_of, tape.operations)) and not any(map(transform_of, owners)):
        tapes, combine = qml.gradients.param_shift(tape)
        return combine(list(map(run, tapes)))

    shapes: list[tuple[int, ...]] = []

    def outputs(angles: Any) -> Any:
        moved = tape.bind_new_parameters(list(angles), tape.trainable_params)
        moved.trainable_params = tape.trainable_params
        results = backend.run(moved, tape.wires, diff_method="best", interface="autograd")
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


def bare(items: Any) -> Any:
    """PennyLane's results are tuples, unless there is only one."""
    return items[0] if len(items) == 1 else tuple(items)
