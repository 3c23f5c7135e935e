"""One kind of gate across whole registers."""

from collections.abc import Iterable, Sequence

import pennylane as qml

from pl_uhlmann.circuits.gates import Reset
from pl_uhlmann.circuits.routine import Gate, Step


def flips(wires: Iterable[int]) -> list[Step]:
    return [Gate(qml.X, (wire,)) for wire in wires]


def resets(wires: Iterable[int]) -> list[Step]:
    return [Gate(Reset, (wire,)) for wire in wires]


def swaps(first: Sequence[int], second: Sequence[int]) -> list[Step]:
    return [Gate(qml.SWAP, pair) for pair in zip(first, second, strict=True)]


def bell_pairs(first: Sequence[int], second: Sequence[int]) -> list[Step]:
    """From |0…0⟩, the maximally entangled state of two registers."""
    pairs = zip(first, second, strict=True)
    return [gate for pair in pairs for gate in (Gate(qml.H, pair[:1]), Gate(qml.CNOT, pair))]
