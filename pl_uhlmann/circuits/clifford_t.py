"""A routine's gates for a count of T gates, with each rotation by a multiple of π/4 made exact.

`qml.estimator` prices every rotation alike, at some 44 T gates, whatever its angle.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pennylane as qml

from pl_uhlmann._internals.operators import gate
from pl_uhlmann.circuits.gates import GENERAL_ANGLE, Reset, eighth_turns
from pl_uhlmann.circuits.routine import Routine

# A turn about Z by k·π/4, for k from 0 to 7, up to a phase.
_ABOUT_Z = (
    (),
    (qml.T,),
    (qml.S,),
    (qml.S, qml.T),
    (qml.Z,),
    (qml.Z, qml.T),
    (qml.Z, qml.S),
    (qml.Z, qml.S, qml.T),
)
# What turns each axis into Z and back again. Only the number of each gate matters here.
_BASES = {qml.RZ: (), qml.PhaseShift: (), qml.RX: (qml.H,) * 2, qml.RY: (qml.H, qml.S) * 2}


def priced_gates(routine: Routine) -> Iterator[tuple[qml.operation.Operator, int]]:
    """One example of each gate, and how often it occurs. Resets are left out."""
    general = Counter(routine.gate_counts)
    for key, count in routine.counts.items():
        if isinstance(key, tuple):
            kind, turns = key
            general[kind] -= count
            yield from ((part, count) for part in _exactly(_example(kind, turns * math.pi / 4)))
    for kind, count in general.items():
        if count and kind is not Reset:
            yield _example(kind, GENERAL_ANGLE), count


def _example(kind: Any, angle: float) -> qml.operation.Operator:
    return gate(kind, [angle] * kind.num_params, range(kind.num_wires or 0))


def _exactly(op: Any) -> list[qml.operation.Operator]:
    """The gate as Clifford and T gates, and any rotation by a smaller angle that is left."""
    if not op.data or isinstance(op, qml.GlobalPhase):
        return [op]
    if type(op) not in _BASES:
        return [part for simpler in op.decomposition() for part in _exactly(simpler)]
    if (turns := eighth_turns(op.data[0])) is None:
        return [op]
    kinds = _ABOUT_Z[turns % 8]
    return [kind(0) for kind in (*kinds, *_BASES[type(op)])] if kinds else []
