"""The gates that every circuit here is made of.

Each has at most one parameter, and is inverted without an `Adjoint` wrapper. Wrappers and gates
of several parameters give silently wrong adjoint gradients on Lightning and `default.qubit`.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._internals.operators import AdmittedChannel
from pl_uhlmann.linalg.arrays import Array, concrete, is_trainable

ROTATIONS = frozenset(
    {qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.GlobalPhase}
    | {qml.CRX, qml.CRY, qml.CRZ, qml.ControlledPhaseShift}
    | {qml.IsingXX, qml.IsingYY, qml.IsingZZ}
)
SELF_INVERSE = frozenset({qml.H, qml.X, qml.Y, qml.Z, qml.CNOT, qml.CY, qml.CZ, qml.SWAP})
ELEMENTARY = ROTATIONS | SELF_INVERSE


GENERAL_ANGLE = 1.0
"""Stands for an angle that is not known, where gates are only counted."""


def eighth_turns(angle: Array) -> int | None:
    """The k from 0 to 15 with angle = k·π/4, if it is such a constant. CRZ has the period 4π."""
    if angle is None or is_trainable(angle):
        return None
    if (known := concrete(angle)) is None or known.ndim:
        return None
    turns = float(known) / (np.pi / 4)
    return round(turns) % 16 if abs(turns - round(turns)) < 1e-12 else None


def is_two_qubit(kind: Any) -> bool:
    return kind.num_wires == 2


class Verbatim:
    """A kind of gate that stands for one given operation, which a device is to get as it is."""

    def __init__(self, op: qml.operation.Operator) -> None:
        self.op = op

    def __call__(self, wires: Sequence[Hashable]) -> qml.operation.Operator:
        return self.op.map_wires(dict(zip(self.op.wires, wires, strict=True)))


class Reset(AdmittedChannel):
    """Return a wire to |0⟩: a channel on mixed-state devices, and a measurement elsewhere."""

    num_wires = 1
    num_params = 0
    grad_method = None

    @staticmethod
    def compute_kraus_matrices() -> list[np.ndarray]:
        return [np.array([[1.0, 0], [0, 0]]), np.array([[0, 1.0], [0, 0]])]

    @staticmethod
    def compute_decomposition(wires: Any) -> list[qml.operation.Operator]:
        return qml.measure(wires, reset=True).measurements


def any_of_kind(ops: Iterable[Any], *kinds: type) -> bool:
    """Whether any operation is of one of these classes. A circuit has few classes to ask."""
    return _any_subclass(frozenset(map(type, ops)), kinds)


@lru_cache(maxsize=256)
def _any_subclass(classes: frozenset[type], kinds: tuple[type, ...]) -> bool:
    return any(issubclass(own, kinds) for own in classes)
