"""A phase on |0…0⟩, the heart of every reflection under query access."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.gates import GENERAL_ANGLE, eighth_turns
from pl_uhlmann.circuits.layers import flips
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, inverted
from pl_uhlmann.linalg.arrays import Array

_GRAY_UP_TO = 5  # wires; past this the quadratic circuit has fewer two-qubit gates
_GRAY_UP_TO_WITH_SPARE = 4


def _turn(sign: int) -> Gate:
    return Gate(qml.RY, (2,), (sign * math.pi / 4,))


_FLIP_0, _FLIP_1 = Gate(qml.CNOT, (0, 2)), Gate(qml.CNOT, (1, 2))
SIGNED_TOFFOLI = Block(3, (_turn(1), _FLIP_1, _turn(1), _FLIP_0, _turn(-1), _FLIP_1, _turn(-1)))
"""A Toffoli gate up to signs, which cancel when it is undone around a diagonal gate."""


def spare_taken(width: int, offered: int) -> int:
    """How many of the clean wires `offered` a phase on `width` wires has a use for."""
    if offered >= 2 and width >= 2:
        return 2
    return int(offered >= 1 and width > _GRAY_UP_TO_WITH_SPARE)


@dataclass(frozen=True)
class PhaseOnZero(Routine):
    """exp(i · angle · |0…0⟩⟨0…0|) on `width` wires, followed by `spare` clean wires.

    One spare wire makes the number of gates linear in the width; without it, it is quadratic.
    A second one holds the AND of all the wires, so that a single rotation is left.
    """

    width: int
    angle: Array
    spare: int = 0

    @property
    def size(self) -> int:
        return self.width + self.spare

    def build(self) -> Iterator[Step]:
        wires = list(range(self.width))
        is_sign = eighth_turns(self.angle) in (0, 4, 8, 12)  # which has no rotation to save
        if spare := spare_taken(self.width, min(1, self.spare) if is_sign else self.spare):
            flag = self.width
            compute: list[Step] = [*flips(wires), SIGNED_TOFFOLI(wires[:2], [flag])]
            yield from compute
            if self.width == 2:
                yield Gate(qml.PhaseShift, (flag,), (self.angle,))
            else:
                yield from _phase_with_ladder(
                    flag, wires, self.angle, flag + 1 if spare > 1 else None
                )
            yield from inverted(compute)
            return
        angle = self.angle
        while len(wires) > _GRAY_UP_TO:
            target, angle = wires.pop(), angle / 2
            yield from _rotation_on_zero(wires, target, angle)
        yield from _gray_code_phase(wires, angle)

    def count(self) -> Counter[Any]:
        angle = GENERAL_ANGLE if eighth_turns(self.angle) is None else float(self.angle)
        return _shape(self.width, self.spare, angle).counts

    def measure_depth(self) -> int:
        return _shape(self.width, self.spare, GENERAL_ANGLE).depth


@lru_cache(maxsize=16)
def _shape(width: int, spare: int, angle: float) -> Routine:
    """The gates, shared among all general angles so that they are counted once."""
    return Block(width + spare, PhaseOnZero(width, angle, spare).steps)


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


def _phase_with_ladder(
    flag: int, wires: Sequence[int], angle: Array, clean: int | None = None
) -> list[Step]:
    """A phase on flag AND wires[2:], right wherever the flag implies the first two wires.

    Wires known to be 1 serve as clean ones (Khattar and Gidney's conditionally clean ancillae).
    A `clean` wire takes the last AND, which turns a controlled phase into a plain one.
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
    if clean is None:
        phase = Gate(qml.ControlledPhaseShift, (flag, results[0]), (angle,))
    else:
        compute.append(SIGNED_TOFFOLI([flag, results[0], clean]))
        phase = Gate(qml.PhaseShift, (clean,), (angle,))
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
