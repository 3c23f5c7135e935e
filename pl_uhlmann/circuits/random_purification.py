"""Random purification of n copies of a qubit, by a Schur transform that takes one at a time.

Three counters hold what is known of the copies so far: L singlets, W ones among the system's
qubits, and V ones among the purifying ones. A counter's first wire is its highest bit. The copies
are taken into L and W, the order in which the singlets came is forgotten, and the same steps are
run backwards for both sides, along one shared order.
"""

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.control import controlled
from pl_uhlmann.circuits.layers import resets
from pl_uhlmann.circuits.matrices import multiplexed
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, inverted, split_wires

Register = tuple[int, ...]


@dataclass(frozen=True)
class SchurPurification(Routine):
    """On the copies, then their purifying qubits, then L, W and V, which all end in |0…0⟩."""

    copies: int

    @property
    def size(self) -> int:
        return 2 * self.copies + (self.copies // 2).bit_length() + 2 * self.copies.bit_length()

    @property
    def takes_copies(self) -> bool:
        return True

    def build(self) -> Iterator[Step]:
        n, bits = self.copies, self.copies.bit_length()
        system, purifying, singlets, ones, others = split_wires(n, n, bits - 1, bits, bits)
        for k, wire in enumerate(system, 1):
            yield from _couple(k, singlets, ones, wire)
            yield from [*_add(wire, _up_to(k // 2, singlets)), *resets([wire])]
        # V is uniform on L … n − L, and dephased.
        low, value = np.ogrid[: 2 ** len(singlets), : 2**bits]
        allowed = (low <= value) & (value <= n - low)
        for place, wire in enumerate(others):
            counts = allowed.reshape(-1, 2, 2 ** (bits - place - 1)).sum(axis=-1)
            share = counts[:, 1] / np.maximum(1, counts.sum(axis=-1))
            yield from _turn(share, singlets + others[:place], wire)
            yield from [Gate(qml.CNOT, (wire, system[0])), *resets(system[:1])]
        for k in range(n, 0, -1):
            pair, held = (system[k - 1], purifying[k - 1]), _up_to(k // 2, singlets)
            count = np.arange(2 ** len(held))
            gap = np.maximum(1, k - 2 * count + 1)
            yield from _turn(count * (gap + 1) / (k * gap), held, pair[0])
            yield from [Gate(qml.CNOT, pair), *inverted(_add(pair[0], held))]
            for counter, wire in zip((ones, others), pair, strict=True):
                yield from inverted(_couple(k, singlets, counter, wire))


def _up_to(most: int, counter: Register) -> Register:
    """The bits that a value up to `most` uses."""
    return counter[len(counter) - most.bit_length() :]


def _add(wire: int, counter: Register) -> list[Step]:
    flips = (
        controlled([Gate(qml.X, (bit,))], (wire, *counter[k + 1 :]))
        for k, bit in enumerate(counter)
    )
    return [step for flip in flips for step in flip]


def _turn(shares: np.ndarray, controls: Sequence[int], wire: int) -> list[Step]:
    """From |0⟩ this gives |1⟩ with the share that the controls select."""
    angles = 2 * np.arcsin(np.sqrt(np.clip(shares, 0, 1))).ravel()
    return [step.on([*controls, wire]) for step in multiplexed("Y", angles, len(controls))]


def _couple(k: int, singlets: Register, counter: Register, wire: int) -> list[Step]:
    """Couples the k-th qubit by Clebsch–Gordan coefficients. It is then 1 if it made a singlet."""
    singlets, counter = _up_to((k - 1) // 2, singlets), _up_to(k, counter)
    low, ones = np.ogrid[: 2 ** len(singlets), : 2 ** len(counter)]
    turn = _turn((ones - low) / np.maximum(1, k - 2 * low), singlets + counter, wire)
    return [*_add(wire, counter), *inverted(turn)]


def purification_gates(copies: int) -> int:
    """The two-qubit gates of `SchurPurification`, for a number of copies that cannot be built."""

    @functools.cache
    def adder(bits: int) -> int:
        return Block(bits + 1, tuple(_add(bits, tuple(range(bits))))).two_qubit_gates

    bits = copies.bit_length()
    total = sum(_selections(bits - 1 + place) + 1 for place in range(bits))
    total -= _selections(bits - 1) * (copies + 1 == 2**bits)  # V's first bit then ignores L
    # Each k whose counters have the same sizes costs the same.
    steps: Counter[int] = Counter()
    for size in range(bits):
        steps[2**size] += 1
        steps[2**size + 1] += min(copies, 2 ** (size + 1) - 1) - 2**size
    for k, repeats in steps.items():
        own, held, before = (value.bit_length() for value in (k, k // 2, (k - 1) // 2))
        couple = adder(own) + _selections(before + own)
        total += repeats * (3 * couple + 2 * adder(held) + _selections(held) + 1)
    return total


def _selections(controls: int) -> int:
    return 2**controls * (controls > 0)
