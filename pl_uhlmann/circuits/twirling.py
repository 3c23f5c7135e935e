"""Pauli twirling, which turns a coherent error of a two-qubit gate into a random one.

A random Pauli matrix goes on both wires before each CNOT or CZ, and the one that undoes it after.
Without noise the circuit stays the same, up to a global phase.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

_PAULIS = {(1, 0): qml.X, (1, 1): qml.Y, (0, 1): qml.Z}  # by their bits (x, z)


@qml.QueuingManager.stop_recording()
def in_clifford_pairs(ops: Sequence[Any]) -> list[Any]:
    """The same gates, with CNOT and CZ as the only ones on two wires, as hardware has them."""

    def parts(op: Any) -> Iterator[Any]:
        if len(op.wires) == 1 or isinstance(op, (qml.CNOT, qml.CZ)):
            yield op
        elif not isinstance(op, qml.GlobalPhase):
            yield from (gate for part in op.decomposition() for gate in parts(part))

    return [gate for op in ops for gate in parts(op)]


@qml.QueuingManager.stop_recording()
def twirled(
    ops: Sequence[Any], rng: np.random.Generator, fence: Callable[[Sequence[Hashable]], list[Any]]
) -> list[Any]:
    """One random frame. A `fence` keeps a compiler from cancelling the Pauli matrices again."""
    result = []
    for op in ops:
        if not isinstance(op, (qml.CNOT, qml.CZ)):
            result.append(op)
            continue
        (x0, z0), (x1, z1) = before = rng.integers(2, size=(2, 2)).tolist()
        after = (
            [(x0, z0 ^ z1), (x1 ^ x0, z1)]
            if isinstance(op, qml.CNOT)
            else [(x0, z0 ^ x1), (x1, z1 ^ x0)]
        )
        first, last = (
            [_PAULIS[x, z](wire) for (x, z), wire in zip(bits, op.wires, strict=True) if x or z]
            for bits in (before, after)
        )
        result += [*first, *fence(op.wires), op, *fence(op.wires), *last]
    return result
