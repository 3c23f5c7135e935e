"""Stinespring dilations of PennyLane's channels, differentiable in the noise parameters."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.routine import Block, Gate, Routine
from pl_uhlmann.math.arrays import Array, namespace
from pl_uhlmann.math.kraus import read_kraus, stinespring

_SMOOTHING = 1e-14  # as in PennyLane's Kraus matrices; it keeps the slope finite at p = 0 and 1


def _angle(probability: Array) -> tuple[Array]:
    """The RY angle that gives |1⟩ with this probability."""
    xp = namespace(probability)
    roots = (xp.sqrt(p + _SMOOTHING) for p in (probability, 1 - probability))
    return (2 * xp.arctan2(*roots),)


def _named(op: Any) -> Sequence[Gate] | None:
    kind = type(op)
    if kind in (qml.AmplitudeDamping, qml.PhaseDamping):
        leak = Gate(qml.CRY, (0, 1), _angle(op.data[0]))
        return [leak, Gate(qml.CNOT, (1, 0))] if kind is qml.AmplitudeDamping else [leak]
    if kind in (qml.BitFlip, qml.PhaseFlip):
        error = qml.CNOT if kind is qml.BitFlip else qml.CZ
        return [Gate(qml.RY, (1,), _angle(op.data[0])), Gate(error, (1, 0))]
    if kind is qml.DepolarizingChannel:
        # Wire 1 calls for an X and wire 2 for a Z; after an X, the Z has even odds.
        third = op.data[0] / 3
        (alone,), (even,) = _angle(third / (1 - 2 * third)), _angle(0.5)
        return [
            Gate(qml.RY, (1,), _angle(2 * third)),
            Gate(qml.RY, (2,), (alone,)),
            Gate(qml.CRY, (1, 2), (even - alone,)),
            Gate(qml.CNOT, (1, 0)),
            Gate(qml.CZ, (2, 0)),
        ]
    return None


def dilation(name: str, op: Any) -> Routine:
    """A unitary on the channel's wires and then on clean ones, which acts as the channel."""
    if (gates := _named(op)) is not None:
        return Block(1 + max(max(gate.wires) for gate in gates), tuple(gates))
    isometry = stinespring(read_kraus(f"{op.name} in {name}", op.kraus_matrices()))
    return Isometry(isometry.shape[0].bit_length() - 1, (isometry,))
