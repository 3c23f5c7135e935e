"""Finding a circuit's batches, and a fault that `default.qubit` has with them in PennyLane 0.45.

Under autograd and from 12 wires on, it pairs each entry of a batched rotation with every entry of a
batched state. The gradient is then wrong, with no error. Our work wires reach that size from six.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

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


def warn_of_broadcasting(ops: Sequence[Any], qnode: Any, transforms: Sequence[Any]) -> None:
    """For a circuit with a template, which cannot split the batch as an expansion does."""
    if qnode is None or qnode.device.name != "default.qubit":
        return
    if any(t.tape_transform is qml.transforms.broadcast_expand.tape_transform for t in transforms):
        return
    ops = [part for op in ops for part in revealed(op)]
    if broadcasts_wrongly(ops, len({wire for op in ops for wire in op.wires})):
        warn(
            f"This circuit has a batch, and with its work wires at least {_WIRES} wires. Under "
            "autograd, PennyLane's default.qubit can then give a wrong gradient. Apply "
            'qml.transforms.broadcast_expand to the QNode, or use "uhlmann.qubit".'
        )
