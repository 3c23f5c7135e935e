"""A fault of `default.qubit` in PennyLane 0.45, which our work wires reach at half the usual size.

Under autograd and from 12 wires on, it pairs each entry of a batched rotation with every entry of a
batched state. The gradient is then wrong, with no error.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann._internals import workflow
from pl_uhlmann._warnings import warn

_WIRES = 12


def broadcasts_wrongly(ops: Sequence[Any]) -> bool:
    if len({wire for op in ops for wire in op.wires}) < _WIRES:
        return False
    batched = [number for op in ops if getattr(op, "batch_size", None) for number in op.data]
    return bool(batched) and qml.math.get_interface(*batched) == "autograd"


def warn_of_broadcasting(queued: Sequence[Any]) -> None:
    """For a template, which cannot split the batch as the expansion of a fidelity does."""
    if not broadcasts_wrongly(queued):
        return
    qnode, transforms = workflow.caller()
    split = any(
        each.tape_transform is qml.transforms.broadcast_expand.tape_transform for each in transforms
    )
    if qnode is not None and qnode.device.name == "default.qubit" and not split:
        warn(
            f"This circuit has a batch, and with its work wires at least {_WIRES} wires. Under "
            "autograd, PennyLane's default.qubit can then give a wrong gradient. Apply "
            'qml.transforms.broadcast_expand to the QNode, or use "uhlmann.qubit".'
        )
