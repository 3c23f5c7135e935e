"""The totally antisymmetric state of several registers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.control import controlled
from pl_uhlmann.circuits.layers import flips, swaps
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, split_wires


@dataclass(frozen=True)
class Antisymmetric(Routine):
    """Σ sgn(π) |π(0)⟩|π(1)⟩… over the permutations π of 0, 1, …, `registers` − 1.

    Each register has `width` wires. After them come an index of as many and a flag, which start and
    end in |0⟩. With 2^`width` registers, the state is the same in every basis, up to a phase.

    Register k is given the value k, and is then swapped with each earlier one, or with none, in a
    superposition over the index. Where the value k now lies shows the index, and so clears it.
    """

    width: int
    registers: int

    @property
    def size(self) -> int:
        return (self.registers + 1) * self.width + 1

    def build(self) -> Iterator[Step]:
        *registers, index, flag = split_wires(*[self.width] * (self.registers + 1), 1)
        for k in range(1, self.registers):
            yield from flips(_ones(k, registers[k]))
            signs = np.zeros(2**self.width)
            signs[:k], signs[k] = -1, 1
            yield Amplitudes(self.width, (signs / np.sqrt(k + 1),))(index)
            for j in range(k):
                swap = self.controlled_swap(flag, registers[j], registers[k])
                yield from self._if_holds(j, index, flag, [swap])
            for j in range(1, k + 1):
                clear = [Gate(qml.CNOT, (*flag, wire)) for wire in _ones(j, index)]
                yield from self._if_holds(k, registers[j], flag, clear)

    @cached_property
    def controlled_swap(self) -> Routine:
        """On a control and two registers."""
        control, first, second = split_wires(1, self.width, self.width)
        return Block(1 + 2 * self.width, tuple(controlled(swaps(first, second), control)))

    @cached_property
    def all_ones(self) -> Routine:
        """On a register and a flag, which it flips if every wire of the register is 1."""
        flip = Gate(qml.X, (self.width,))
        return Block(self.width + 1, tuple(controlled([flip], tuple(range(self.width)))))

    def _if_holds(
        self, value: int, register: Sequence[int], flag: Sequence[int], steps: Sequence[Step]
    ) -> list[Step]:
        """The steps, with the flag raised around them where the register holds this value."""
        zeros = flips(_ones(~value, register))
        mark = self.all_ones(register, flag)
        return [*zeros, mark, *steps, mark, *zeros]


def _ones(value: int, register: Sequence[int]) -> list[int]:
    """The wires of the register whose bit is 1 in this value. The first is the highest."""
    return [wire for place, wire in enumerate(reversed(register)) if value >> place & 1]
