"""The access models as circuits see them: each prepares its state and reflects about it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from pl_uhlmann.circuits.exponentiation import Copy, Exponentiation, repeats_at
from pl_uhlmann.circuits.layers import flips
from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.purification import Purification, plan_purification
from pl_uhlmann.circuits.routine import Block, Node, Routine, Step, inlined
from pl_uhlmann.circuits.simplify import merged, up_to_phase
from pl_uhlmann.qsp.root import RootPolynomial


@dataclass(frozen=True)
class Oracle(Node):
    """Query access: a circuit that prepares the state on its first `width` wires."""

    preparation: Routine
    width: int

    @property
    def scratch(self) -> int:
        return self.preparation.size - self.width

    @cached_property
    def frame(self) -> Routine:
        """Conjugating `core` by this gives the reflection."""
        steps = merged(up_to_phase(inlined([self.preparation()])))
        return Block(self.preparation.size, tuple(steps))

    def core(self, time: float, rate: float, spare: int, controlled: bool = False) -> Routine:
        """On [control], register, scratch. The `rate` of copies does not concern a circuit."""
        phase = PhaseOnZero(self.width + controlled, time, spare)
        return Block(phase.size, (*flips([0]), phase(), *flips([0]))) if controlled else phase


@dataclass(frozen=True)
class Sampler(Node):
    """Sample access: copies that lie within `impurity` of a pure state, in trace distance."""

    preparation: Copy
    impurity: float = 0.0

    @property
    def width(self) -> int:
        return self.preparation.kept

    @property
    def scratch(self) -> int:
        return self.preparation.size + 1

    @property
    def frame(self) -> Routine:
        return Block(0)

    def core(self, time: float, rate: float, spare: int, controlled: bool = False) -> Routine:
        return Exponentiation(self.preparation, time, repeats_at(rate, time), controlled=controlled)


Access: TypeAlias = Oracle | Sampler


@dataclass(frozen=True)
class Unpurified(Node):
    """Copies of a mixed state, which become a `Sampler` once the accuracy needed is known.

    The canonical purification goes on the wires `placement`, and `finish` then acts on them all.
    With `polynomial` set, its owner accounts for the error of the square root.
    """

    copy: Copy
    eigenvalue_min: float
    placement: tuple[int, ...]
    finish: Routine
    polynomial: RootPolynomial | None = None

    @property
    def width(self) -> int:
        return self.finish.size

    @property
    def dimension(self) -> int:
        return 2**self.copy.kept

    def root_error(self, polynomial: RootPolynomial) -> float:
        return polynomial.error(self.dimension, self.eigenvalue_min)

    def purification(self, polynomial: RootPolynomial, impurity: float) -> Purification:
        return plan_purification(self.copy, polynomial, self.root_error(polynomial), impurity)

    def sampler(self, purification: Purification) -> Sampler:
        size = self.width + purification.size - len(self.placement)
        steps = purification.copy(self.placement, range(self.width, size)), self.finish()
        return Sampler(Copy(Block(size, steps), self.width, given=False), purification.impurity)


def widened(state: Access | Unpurified, width: int) -> Access | Unpurified:
    """The same state with further purifying wires in |0⟩."""
    if width == state.width:
        return state
    if isinstance(state, Unpurified):
        return replace(state, finish=state.finish.beside_idle(width))
    if isinstance(state, Oracle):
        return Oracle(state.preparation.beside_idle(width), width)
    return Sampler(Copy(state.preparation.beside_idle(width), width, given=False))


def reflection(
    access: Access,
    time: float,
    rate: float,
    wires: tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]],
    spare: int = 0,
) -> list[Step]:
    """exp(i · time · |ψ⟩⟨ψ|) on the wires (control or none, register, scratch).

    `spare` says how many of the scratch wires were given for the phase.
    """
    control, register, scratch = wires
    frame = access.frame(register, scratch)
    core = access.core(time, rate, max(spare, min(1, len(scratch))), bool(control))
    return [frame.inverse(), core(control, register, scratch), frame]


def product(first: Sampler, second: Sampler) -> Sampler:
    """Copies of the two states side by side."""
    width = first.width + second.width
    scratch = range(width, width + max(s.preparation.size - s.width for s in (first, second)))
    steps = (
        first.preparation(range(first.width), scratch),
        second.preparation(range(first.width, width), scratch),
    )
    copy = Copy(Block(width + len(scratch), steps), width, given=False)
    return Sampler(copy, first.impurity + second.impurity)
