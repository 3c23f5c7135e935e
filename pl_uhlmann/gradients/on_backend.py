"""How `uhlmann.qubit` readies a tape for derivatives, and takes those it has no formula for."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table, rebuild_tape
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import operations
from pl_uhlmann.engines.lowering import is_transform
from pl_uhlmann.engines.task import Context
from pl_uhlmann.gradients.jacobians import Run, shifted_jacobian
from pl_uhlmann.measurements.simulation import run_tape
from pl_uhlmann.templates.base import Template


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


def general_jacobian(context: Context, tape: QuantumScript, run: Run) -> Table:
    """Parameter shifts around constant transformations, and else the backend on the gates.

    Neither is right for a measurement that is not linear in the state, so our own engines
    backpropagate those.
    """
    linear = all(isinstance(m, (ExpectationMP, ProbabilityMP)) for m in tape.measurements)
    owners = [tape.get_operation(k)[0] for k in range(len(tape.trainable_params))]
    if linear and any(map(is_transform, tape.operations)) and not any(map(is_transform, owners)):
        return shifted_jacobian(tape, run)

    shapes: list[tuple[int, ...]] = []

    def outputs(angles: Any) -> Any:
        moved = tape.bind_new_parameters(list(angles), tape.trainable_params)
        if linear and context.backend is not None and context.backend.can_measure(tape):
            moved = rebuild_tape(moved, operations=_plain(moved.operations))
            results = context.backend.run(
                moved, tape.wires, diff_method="best", interface="autograd"
            )
        else:
            results = run_tape(moved, Context(), "backprop")
        results = results if len(tape.measurements) > 1 else [results]
        shapes[:] = map(qml.math.shape, results)
        return qml.numpy.concatenate([qml.numpy.ravel(result) for result in results])

    jacobian = qml.jacobian(outputs)(qml.numpy.array(tape.get_parameters(), requires_grad=True))
    rows = np.split(np.asarray(jacobian), np.cumsum([np.prod(s, dtype=int) for s in shapes])[:-1])
    return [[row.T.reshape(-1, *shape) for row, shape in zip(rows, shapes, strict=True)]]
