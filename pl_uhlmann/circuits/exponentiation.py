"""Copies of states, and density matrix exponentiation: exp(itω) from partial swaps with them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pennylane as qml

from pl_uhlmann._report import readable
from pl_uhlmann.circuits.layers import bell_pairs, resets
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.circuits.phase import SIGNED_TOFFOLI
from pl_uhlmann.circuits.routine import COPIES, Block, Gate, Routine, Step, inverted, split_wires
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.purifications import smooth_purification


@dataclass(frozen=True)
class Density(Routine):
    """Leaves the density matrix `params[0]` on the first half of its wires."""

    width: int
    params: tuple[Array]
    param_rank = 2

    @property
    def size(self) -> int:
        return 2 * self.width

    def build(self) -> Iterator[Step]:
        yield Amplitudes(self.size, (smooth_purification(self.params[0], 2**self.width),))()


@dataclass(frozen=True)
class Copy(Routine):
    """Delivers one copy of a state on the first `kept` wires, and leaves the others clean.

    `given` tells a copy that the user supplies from one that is made out of other copies.
    """

    circuit: Routine
    kept: int
    given: bool = True

    @property
    def size(self) -> int:
        return self.circuit.size

    @property
    def takes_copies(self) -> bool:
        return True

    @property
    def pure(self) -> bool:
        return self.size == self.kept and _is_unitary(self.circuit)

    @cached_property
    def inverse(self) -> Routine:
        raise qml.exceptions.AdjointUndefinedError(
            "A circuit that keeps a copy of a state has no inverse. To undo an Uhlmann "
            "transformation from copies, build another with rho and sigma exchanged."
        )

    def build(self) -> Sequence[Step]:
        return [self.circuit(), *resets(range(self.kept, self.size))]

    def count(self) -> Counter[Any]:
        return super().count() + Counter({COPIES: int(self.given)})


def _is_unitary(circuit: Routine) -> bool:
    """Whether it only delivers pure copies and applies gates."""
    if isinstance(circuit, Copy):
        return circuit.pure
    if isinstance(circuit, Block):
        return all(isinstance(s, Gate) or _is_unitary(s.routine) for s in circuit.items)
    return not circuit.takes_copies


def swap_parity(first: Sequence[int], second: Sequence[int], ancilla: int) -> list[Step]:
    """Adds to the ancilla the eigenvalue of the swap of two registers: each singlet flips it."""
    toffolis = [SIGNED_TOFFOLI(pair, [ancilla]) for pair in zip(first, second, strict=True)]
    return [*inverted(bell_pairs(first, second)), *toffolis]


@dataclass(frozen=True)
class Exponentiation(Routine):
    """exp(i · time · ω) from `repeats` copies, on [control], register, scratch.

    If `signed`, each copy is |0⟩⟨0| ⊗ ξ₀ + |1⟩⟨1| ⊗ ξ₁, and ω stands for ξ₀ − ξ₁.
    """

    copy: Copy
    time: float
    repeats: int
    signed: bool = False
    controlled: bool = False

    @property
    def width(self) -> int:
        return self.copy.kept - self.signed

    @property
    def scratch(self) -> int:
        return self.copy.size + (not self.signed)

    @property
    def size(self) -> int:
        return self.controlled + self.width + self.scratch

    @property
    def _projector(self) -> bool:
        return self.copy.pure and not self.signed and not self.controlled

    @property
    def error_bound(self) -> float:
        step = abs(self.time) / self.repeats
        return abs(self.time) * step * (error_constant(self._projector) + step)

    def within(self, error: float) -> "Exponentiation":
        """The same on as many copies as this error takes."""
        rate = copies_per_time(abs(self.time), error, self._projector)
        return replace(self, repeats=repeats_at(rate, self.time))

    @cached_property
    def inverse(self) -> Routine:
        return replace(self, time=-self.time)

    def build(self) -> Iterator[Step]:
        control, register, scratch = split_wires(self.controlled, self.width, self.scratch)
        # A sign qubit doubles as the parity ancilla, and so reverses the rotation.
        ancilla, held = scratch[0], scratch[1 : 1 + self.width]
        parity = swap_parity(register, held, ancilla)
        turn = qml.CRZ if self.controlled else qml.RZ
        step = (
            self.copy(scratch if self.signed else scratch[1:]),
            *parity,
            Gate(turn, (*control, ancilla), (-2 * self.time / self.repeats,)),
            *inverted(parity),
            *resets((ancilla, *held) if self.signed else held),
        )
        yield from resets(scratch)
        yield Block(self.size, step)(repeats=self.repeats)


def error_constant(pure: bool) -> float:
    """c in the diamond distance Δ²(c + Δ) of one step of length Δ; see docs/derivations.md."""
    return 1.0 if pure else 1.25


def copies_per_time(total_time: float, error: float, pure: bool = False) -> float:
    """The rate at which evolutions of this total length must use copies to stay within `error`."""
    constant = error_constant(pure)
    return constant * total_time / error + 1 / constant


def require_copies(copies: int, least: int) -> None:
    if copies < least:
        raise ValueError(
            f"copies={copies:,} is too few: this circuit takes at least {readable(least)}. Raise "
            "copies, or lower degree."
        )


def repeats_at(rate: float, time: float) -> int:
    return max(1, math.ceil(rate * abs(time)))


@dataclass(frozen=True)
class SwapTest(Routine):
    """On ancilla, register, scratch: ⟨Z⟩ of the ancilla becomes the overlap with a copy."""

    copy: Copy

    @property
    def size(self) -> int:
        return 1 + self.copy.kept + self.copy.size

    def build(self) -> Sequence[Step]:
        (ancilla,), register, scratch = split_wires(1, self.copy.kept, self.copy.size)
        held = scratch[: self.copy.kept]
        test = swap_parity(register, held, ancilla)
        return [*resets((ancilla, *scratch)), self.copy(scratch), *test, *resets(register + held)]


def membership_flag(copy: Copy, rate: float) -> Routine:
    """On flag, register, scratch: flips the flag where the register holds the (pure) state."""
    reflection = Exponentiation(copy, math.pi, repeats_at(rate, math.pi), controlled=True)
    return Block(reflection.size, (Gate(qml.H, (0,)), reflection(), Gate(qml.H, (0,))))
