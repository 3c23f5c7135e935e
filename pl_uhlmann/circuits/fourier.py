"""The quantum Fourier transform, and addition by it. A register's first wire is its highest bit."""

import math
from collections.abc import Iterator, Sequence

import pennylane as qml

from pl_uhlmann.circuits.layers import swaps
from pl_uhlmann.circuits.routine import Gate, Step, inverted


def _unswapped(wires: Sequence[int]) -> list[Step]:
    """The transform with its output in reverse: wire k gets the phase 2πx / 2^(n − k) of |x⟩."""
    steps: list[Step] = []
    for k, wire in enumerate(wires):
        steps.append(Gate(qml.H, (wire,)))
        for distance, later in enumerate(wires[k + 1 :], 1):
            steps.append(Gate(qml.ControlledPhaseShift, (later, wire), (math.pi / 2**distance,)))
    return steps


def fourier(wires: Sequence[int]) -> list[Step]:
    """|x⟩ → Σ exp(2πixy / 2ⁿ)|y⟩ / √2ⁿ."""
    half = len(wires) // 2
    return [*_unswapped(wires), *swaps(wires[:half], wires[::-1][:half])]


def controlled_addition(amount: int, control: int, wires: Sequence[int]) -> Iterator[Step]:
    """|x⟩ → |x + amount mod 2ⁿ⟩ where the control is 1, by Draper's phases between transforms."""
    if not amount % 2 ** len(wires):
        return
    yield from _unswapped(wires)
    for k, wire in enumerate(wires):
        period = 2 ** (len(wires) - k)
        if turns := amount % period / period:
            yield Gate(qml.ControlledPhaseShift, (control, wire), (2 * math.pi * turns,))
    yield from inverted(_unswapped(wires))
