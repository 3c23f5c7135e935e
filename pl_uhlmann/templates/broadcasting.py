"""Finding a circuit's batches, and a fault that `default.qubit` has with them in PennyLane 0.45.

Under autograd and from 12 wires on, it pairs each entry of a batched rotation with every entry of a
batched state. The gradient is then wrong, with no error. Our work wires reach that size from six.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.operators import NonlinearMeasurement
from pl_uhlmann._warnings import warn

_WIRES = 12


@qml.QueuingManager.stop_recording()
def revealed(op: Operator) -> list[Operator]:
    """The operation, or its parts if they have a batch that it does not declare."""
    base = op
    while isinstance(base, (qml.ops.Adjoint, qml.ops.Controlled)):
        base = base.base
    # The default reads the number of axes off the parameters, and so never sees a batch.
    silent = type(base).ndim_params is Operator.ndim_params
    module = type(base).__module__
    silent &= module.startswith("pennylane.templates.layers") or not module.startswith("pennylane")
    if not (silent and any(getattr(p, "ndim", 0) for p in op.data) and op.has_decomposition):
        return [op]
    ops = [part for inner in op.decomposition() for part in revealed(inner)]
    return ops if any(part.batch_size for part in ops) else [op]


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
    qnode = workflow.caller().qnode  # which `qml.adjoint` and `qml.ctrl` hide from their insides
    if qnode is not None and not _is_at_risk(qnode):
        return
    for queue in workflow.open_queues():
        if not isinstance(queue, qml.tape.QuantumScript):  # which is no QNode's queue
            workflow.watch_queue(queue, "append", _warn_when_measured)


def _is_at_risk(qnode: Any) -> bool:
    return qnode is not None and qnode.device.name == "default.qubit"


def _warn_when_measured(queue: Any, item: Any) -> None:
    if not isinstance(item, MeasurementProcess) or isinstance(item, NonlinearMeasurement):
        return
    qnode, transforms = workflow.caller()
    split = qml.transforms.broadcast_expand.tape_transform
    if not _is_at_risk(qnode) or any(each.tape_transform is split for each in transforms):
        return
    if any(isinstance(earlier, MeasurementProcess) for earlier in queue.queue):
        return
    ops = [part for op in queue.queue if isinstance(op, Operator) for part in revealed(op)]
    if broadcasts_wrongly(ops, len({wire for op in ops for wire in op.wires})):
        warn(
            f"This circuit has a batch, and with its work wires at least {_WIRES} wires. Under "
            "autograd, PennyLane's default.qubit can then give a wrong gradient. Apply "
            'qml.transforms.broadcast_expand to the QNode, or use "uhlmann.qubit".'
        )
