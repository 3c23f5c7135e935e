"""A phase on |0…0⟩, the heart of every reflection under query access."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.layers import flips
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, inverted
from pl_uhlmann.math.arrays import Array

_GRAY_UP_TO = 5  # wires; past this the quadratic circuit has fewer two-qubit gates
_GRAY_UP_TO_WITH_SPARE = 4


def _turn(sign: int) -> Gate:
    return Gate(qml.RY, (2,), (sign * math.pi / 4,))


_FLIP_0, _FLIP_1 = Gate(qml.CNOT, (0, 2)), Gate(qml.CNOT, (1, 2))
SIGNED_TOFFOLI = Block(3, (_turn(1), _FLIP_1, _turn(1), _FLIP_0, _turn(-1), _FLIP_1, _turn(-1)))
"""A Toffoli gate up to signs, which cancel when it is undone around a diagonal gate."""


def spare_wanted(width: int) -> int:
    """How many further clean wires shorten a phase on `width` wires."""
    return int(width > _GRAY_UP_TO_WITH_SPARE)


@dataclass(frozen=True)
class PhaseOnZero(Routine):
    """exp(i · angle · |0…0⟩⟨0…0|) on `width` wires, followed by `spare` clean wires.

    One spare wire makes the number of gates linear in the width; without it, it is quadratic.
    """

    width: int
    angle: Array
    spare: int = 0

    @property
    def size(self) -> int:
        return self.width + self.spare

    def build(self) -> Iterator[Step]:
        wires = list(range(self.width))
        if self.spare and spare_wanted(self.width):
            compute: list[Step] = [*flips(wires), SIGNED_TOFFOLI(wires[:2], [self.width])]
            yield from compute
            yield from _phase_with_ladder(self.width, wires, self.angle)
            yield from inverted(compute)
            return
        angle = self.angle
        while len(wires) > _GRAY_UP_TO:
            target, angle = wires.pop(), angle / 2
            yield from _rotation_on_zero(wires, target, angle)
        yield from _gray_code_phase(wires, angle)

    def count(self) -> Counter[Any]:
        return _shape(self.width, self.spare).counts

    def measure_depth(self) -> int:
        return _shape(self.width, self.spare).depth


@lru_cache(maxsize=16)
def _shape(width: int, spare: int) -> Routine:
    """The gates at some angle, shared so that they are counted once."""
    return Block(width + spare, PhaseOnZero(width, 0.0, spare).steps)


def _gray_code_phase(wires: Sequence[int], angle: Array) -> Iterator[Gate]:
    """The OR of k bits is the sum of their 2^k − 1 parities over 2^(k − 1)."""
    *controls, target = wires
    yield from (Gate(qml.X, (target,)), Gate(qml.PhaseShift, (target,), (angle,)))
    share = -angle / 2 ** (len(controls) - 1)
    for top, holder in enumerate(controls):
        for k in range(1, 2**top + 1):
            yield Gate(qml.ControlledPhaseShift, (holder, target), (share,))
            if top:
                changed = min((k & -k).bit_length(), top) - 1
                yield Gate(qml.CNOT, (controls[changed], holder))
    yield Gate(qml.X, (target,))


def _phase_with_ladder(flag: int, wires: Sequence[int], angle: Array) -> list[Step]:
    """A phase on flag AND wires[2:], right wherever the flag implies the first two wires.

    Wires known to be 1 serve as clean ones (Khattar and Gidney's conditionally clean ancillae).
    """
    compute: list[Step] = []

    def store(first: int, second: int, known_one: int) -> int:
        compute.extend([Gate(qml.X, (known_one,)), SIGNED_TOFFOLI([first, second, known_one])])
        return known_one

    results = [store(wires[k], wires[k + 1], wires[k - 1]) for k in range(2, len(wires) - 1, 2)]
    if len(wires) % 2:
        results.append(wires[-1])
    while len(results) > 1:
        last, previous = results.pop(), results.pop()
        results.append(store(previous, last, wires[2 * len(results)]))
    phase = Gate(qml.ControlledPhaseShift, (flag, results[0]), (angle,))
    return [*compute, phase, *inverted(compute)]


def _rotation_on_zero(controls: Sequence[int], target: int, angle: Array) -> Iterator[Step]:
    """exp(i · angle · Z) on the target where the controls are 0, with the target as the flag."""
    toggle = SIGNED_TOFFOLI(controls[:2], [target])
    # The two ladders cancel unless the toggle fires, and then their order gives the sign of Z.
    yield from flips(controls)
    yield from _phase_with_ladder(target, controls, -angle)
    yield toggle
    yield from _phase_with_ladder(target, controls, angle)
    yield toggle.inverse()
    yield from flips(controls)
