"""The batch that an operation holds, which several of PennyLane's do not declare."""

from typing import Any

import pennylane as qml

from pl_uhlmann.networks.superoperators import is_named

LAYERS = {qml.StronglyEntanglingLayers: 3, qml.BasicEntanglerLayers: 2, qml.AngleEmbedding: 1}
"""Templates whose rotations take their weights in order, and how many axes those weights have."""

# The axes of each number, without a batch. The rotations' own check is right, but slow.
_AXES = LAYERS | {qml.QubitDensityMatrix: 2} | dict.fromkeys([qml.RX, qml.RY, qml.RZ, qml.Rot], 0)


def batch_of(op: Any) -> int:
    """The size of an operation's batch, or 0 if it has none."""
    if not getattr(op, "data", ()):
        return 0
    if (axes := 0 if is_named(op) else _AXES.get(type(op))) is None:
        return op.batch_size or 0
    return max(len(number) if getattr(number, "ndim", 0) > axes else 0 for number in op.data)
