"""A fault of `default.qubit` in PennyLane 0.45, which our work wires reach at half the usual size.

Under autograd and from 12 wires on, it pairs each entry of a batched rotation with every entry of a
batched state. The gradient is then wrong, with no error.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.operators import NonlinearMeasurement
from pl_uhlmann._warnings import warn

_WIRES = 12


def broadcasts_wrongly(ops: Sequence[Any], width: int) -> bool:
    """Whether a circuit on `width` wires that holds these operations would meet the fault."""
    if width < _WIRES:
        return False
    batched = [number for op in ops if getattr(op, "batch_size", None) for number in op.data]
    return bool(batched) and qml.math.get_interface(*batched) == "autograd"


def watch_for_broadcasting() -> None:
    """For a template, which cannot split the batch as the expansion of a fidelity does.

    A batch may come after the template, so the circuit is looked at when it is measured.
    """
    qnode, outermost = workflow.caller().qnode, workflow.open_queues()[0]
    # The QNode is hidden from inside `qml.adjoint` and `qml.ctrl`. A tape is no QNode's queue.
    if (qnode is None or _is_at_risk(qnode)) and not isinstance(outermost, qml.tape.QuantumScript):
        workflow.watch_queue(outermost, "append", _warn_when_measured)


def _is_at_risk(qnode: Any) -> bool:
    return qnode is not None and qnode.device.name == "default.qubit"


def _warn_when_measured(queue: Any, item: Any) -> None:
    if not isinstance(item, MeasurementProcess) or isinstance(item, NonlinearMeasurement):
        return
    qnode, transforms = workflow.caller()
    split = qml.transforms.broadcast_expand.tape_transform
    if not _is_at_risk(qnode) or any(each.tape_transform is split for each in transforms):
        return
    ops = [op for op in queue.queue if not isinstance(op, MeasurementProcess)]
    if broadcasts_wrongly(ops, len({wire for op in ops for wire in op.wires})):
        warn(
            f"This circuit has a batch, and with its work wires at least {_WIRES} wires. Under "
            "autograd, PennyLane's default.qubit can then give a wrong gradient. Apply "
            'qml.transforms.broadcast_expand to the QNode, or use "uhlmann.qubit".'
        )
