"""The circuit of the spectral method, which reads each singular value of √σ √ρ once.

It uses the paper's two reflections, about |ρ⟩ and about |σ⟩, with no polynomial between them.
docs/derivations.md has the proof.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pennylane as qml

from pl_uhlmann.access.models import Oracle, reflection
from pl_uhlmann.circuits.antisymmetric import Antisymmetric
from pl_uhlmann.circuits.fourier import controlled_addition, fourier
from pl_uhlmann.circuits.layers import flips
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, inverted, split_wires
from pl_uhlmann.closed_forms.clock import Clock

Wires = tuple[int, ...]


@dataclass(frozen=True)
class Selection(Routine):
    """Gives each state |m⟩ of a clock the angle mφ. On the wires state, register, clock, spare.

    It prepares `start` on the state's wires, and reflects about that and about `other`, which lies
    on the first `system` of them and the register. If the register holds a singular vector, the
    state makes the angle φ with the plane orthogonal to `other`, where sin φ is its singular value.
    Both reflections together turn it by 2φ, and the one about `other` alone reverses the angle.

    The clock's first wire is the sign of m, and the others count j = (|m| − 1)/2 turns. The highest
    of those controls only as many turns as the largest j needs, so that no size wastes a query.
    """

    start: Oracle
    other: Oracle
    system: int
    clock: Clock
    spare: int = 0

    @property
    def registers(self) -> list[Wires]:
        register = self.other.width - self.system
        return split_wires(self.start.width, register, self.clock.bits, self.spare)

    @property
    def size(self) -> int:
        return sum(map(len, self.registers))

    def wires_for(self, readings: int, reuse: bool) -> int:
        """The wires of so many readings. With `reuse`, they share a state's and a clock's."""
        state, register, clock, _ = map(len, self.registers)
        return self.size + (readings - 1) * (register if reuse else state + register + clock)

    def _reflection(self, about_start: bool, control: int) -> list[Step]:
        state, register, _, spare = self.registers
        wires = state if about_start else state[: self.system] + register
        access = self.start if about_start else self.other
        return reflection(access, math.pi, 0.0, ((control,), wires, spare), self.spare)

    @cached_property
    def turn(self) -> Routine:
        """−R_start R_other, on the same wires and controlled by the clock's first."""
        sign = self.registers[2][0]
        steps = *self._reflection(False, sign), *self._reflection(True, sign), Gate(qml.Z, (sign,))
        return Block(self.size, steps)

    def build(self) -> Iterator[Step]:
        state, register, (sign, *count), spare = self.registers
        half, low = self.clock.size // 2, 2 ** (len(count) - 1)
        highest = half - low
        # From `low` on, j is stored as the highest bit and j − `highest` on the other wires.
        stored = np.arange(half) + (np.arange(half) >= low) * (low - highest)
        amplitudes = np.zeros(2 * low)
        amplitudes[stored] = math.sqrt(2) * self.clock.window[half:]
        yield self.start.preparation(state)
        yield Gate(qml.H, (sign,))
        yield Amplitudes(len(count), (amplitudes,))(count)
        for place, wire in enumerate(count):
            turns = low >> place if place else highest
            others = [own for own in (sign, *count) if own != wire]
            yield self.turn(state, register, [wire, *others], spare, repeats=turns)
        yield from controlled_addition(highest, count[0], count[1:])
        # Where m is negative, reverse the angle, and count down so that the clock rises with m.
        yield from flips([sign])
        yield from self._reflection(False, sign)
        yield from (Gate(qml.CNOT, (sign, wire)) for wire in count)
        yield from flips([sign])


@dataclass(frozen=True)
class SpectralReadings(Routine):
    """One clock for each of `offsets`, which reads one singular value.

    The registers are first put in the antisymmetric state, so each holds another singular vector.
    A pure state has no register, and there is one value to read.

    The wires are a state's, the registers', a clock's and the spare ones, which are all that a
    device with resets needs. Then come a state's and a clock's for each further reading.
    """

    selection: Selection
    offsets: tuple[float, ...]

    @property
    def fewest_wires(self) -> int:
        return self.selection.wires_for(len(self.offsets), reuse=True)

    @property
    def size(self) -> int:
        return self.selection.wires_for(len(self.offsets), reuse=False)

    def wires_of(self, reading: int, reuse: bool = False) -> list[Wires]:
        """Its state's, register's, clock's and spare wires. With `reuse`, all share the first's."""
        state, register, clock, spare = map(len, self.selection.registers)
        first_clock = state + len(self.offsets) * register
        starts = [0, state + reading * register, first_clock, first_clock + clock]
        if reading and not reuse:
            starts[0] = self.fewest_wires + (reading - 1) * (state + clock)
            starts[2] = starts[0] + state
        pairs = zip(starts, (state, register, clock, spare), strict=True)
        return [tuple(range(start, start + count)) for start, count in pairs]

    @property
    def opening(self) -> list[Step]:
        """The antisymmetric state, which borrows clean wires from the first state."""
        state, register, _, _ = self.wires_of(0)
        if not register:
            return []
        registers = range(len(state), len(state) + len(self.offsets) * len(register))
        return [Antisymmetric(len(register), len(self.offsets))(registers, state)]

    def reading(self, index: int, reuse: bool = False) -> list[Step]:
        """The steps after which that reading's clock is measured."""
        wires = self.wires_of(index, reuse)
        clock, offset = wires[2], self.offsets[index]
        shifts = [
            Gate(qml.PhaseShift, (wire,), (-2 * offset * 2**place,))
            for place, wire in enumerate(reversed(clock))
        ]
        return [self.selection(*wires), *shifts, *inverted(fourier(clock))]

    def build(self) -> Iterator[Step]:
        yield from self.opening
        for index in range(len(self.offsets)):
            yield from self.reading(index)

    @property
    def clock_wires(self) -> Wires:
        return tuple(wire for k in range(len(self.offsets)) for wire in self.wires_of(k)[2])
