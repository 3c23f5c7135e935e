"""The Uhlmann transformation's circuits, on the wires B, Â, B̂ and scratch."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann.access.models import Access, Oracle, Sampler
from pl_uhlmann.circuits.control import controlled
from pl_uhlmann.circuits.exponentiation import Copy, Exponentiation, repeats_at
from pl_uhlmann.circuits.gates import GENERAL_ANGLE
from pl_uhlmann.circuits.kets import rounding_error
from pl_uhlmann.circuits.layers import swaps
from pl_uhlmann.circuits.qsvt import SignSequence
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, inlined, split_wires
from pl_uhlmann.circuits.simplify import merged
from pl_uhlmann.qsp import Phases, SignPolynomial
from pl_uhlmann.qsp.phases import Solver

UPSILON_TIME = 2.0


@dataclass(frozen=True)
class Exchange(Routine):
    """J, which takes |σ⟩ on ÂB̂ to |ρ⟩ while it applies the polynomial of Tr_A |σ⟩⟨ρ| to B.

    Without a polynomial it stands for the exact sign function, which only a simulator can apply.
    `rate` is the number of copies for each unit of evolution time.
    """

    rho: Access
    sigma: Access
    purifying: int
    polynomial: SignPolynomial | None
    solver: Solver = "nlft"
    rate: float = 0.0
    spare: int = 0

    @property
    def width(self) -> int:
        return self.rho.width

    @property
    def scratch(self) -> int:
        return max(self.rho.scratch, self.sigma.scratch, self.spare)

    @property
    def size(self) -> int:
        return self.purifying + self.width + self.scratch

    @property
    def registers(self) -> list[tuple[int, ...]]:
        """B, Â, B̂ and scratch."""
        system = self.width - self.purifying
        return split_wires(self.purifying, system, self.purifying, self.scratch)

    @property
    def phases(self) -> Phases:
        if self.polynomial is None:
            raise ValueError(
                "delta=0 asks for the exact transformation, which no finite circuit gives. Use "
                'qml.device("uhlmann.qubit") or "uhlmann.mixed", with the default backend and '
                "diff_method, outside any target, and with no transform that decomposes it. Or "
                "give a positive delta."
            )
        return self.polynomial.phases(self.solver)

    @property
    def rounding(self) -> float:
        """The singular values that a simulator of the exact transformation takes for zero."""
        accesses = () if self.polynomial else (self.rho, self.sigma)
        return sum(rounding_error(access.preparation) for access in accesses)

    def response(self, values: np.ndarray) -> np.ndarray:
        """What the block does to each singular value."""
        return np.sign(values) if self.polynomial is None else self.phases.response(values)

    def evolutions(self) -> list[tuple[Sampler, float]]:
        """Each stretch of time for which a sampled state is exponentiated."""
        turns = zip(
            [self.rho, self.sigma] * len(self.phases.times), self.phases.times, strict=False
        )
        return [(access, abs(float(time))) for access, time in turns if isinstance(access, Sampler)]

    def sampling_error(self) -> float:
        """A bound on the diamond distance from the circuit with exact reflections."""
        return sum(
            Exponentiation(s.preparation, t, repeats_at(self.rate, t)).error_bound + t * s.impurity
            for s, t in self.evolutions()
        )

    def build(self) -> Iterator[Step]:
        return self._reflections(self.phases.times.tolist())

    def _reflections(self, times: Sequence[float]) -> Iterator[Step]:
        yield from self.turns(times)
        yield from swaps(self.registers[0], self.registers[2])

    def turns(self, times: Sequence[Any]) -> Iterator[Step]:
        """An even number of reflections, about ρ and σ in turn."""
        b, a_hat, b_hat, scratch = self.registers
        # Reflecting about ρ on ÂB in place leaves one swap of B and B̂ where the paper has many.
        sides = [(self.rho, a_hat + b + scratch), (self.sigma, a_hat + b_hat + scratch)]
        if times:
            frames = [access.frame(wires) for access, wires in sides]
            to_rho, to_sigma = (
                Block(self.size, tuple(merged(inlined([frames[1 - k], frames[k].inverse()]))))()
                for k in (0, 1)
            )
            for k, time in enumerate(times):
                access, wires = sides[k % 2]
                yield to_sigma if k % 2 else to_rho if k else frames[0].inverse()
                yield access.core(time, self.rate, max(self.spare, min(1, self.scratch)))(wires)
            yield frames[1]

    def count(self) -> Counter[Any]:
        sampled = isinstance(self.rho, Sampler) or isinstance(self.sigma, Sampler)
        if sampled or self.polynomial is None or self.polynomial.degree == 1:
            return super().count()
        # Every further pair of reflections adds the same gates, so no angle is needed.
        one, two = (
            Block(self.size, tuple(self._reflections([GENERAL_ANGLE] * n))).counts for n in (2, 4)
        )
        pairs = (self.polynomial.degree - 3) // 2
        return +Counter({kind: one[kind] + pairs * (two[kind] - one[kind]) for kind in two})


class UpsilonExchange(Exchange):
    """The paper's route: exponentiating Υ block-encodes |ρ⟩⟨σ| ⊗ sin M, flagged by scratch[0]."""

    rho: Sampler
    sigma: Sampler

    @cached_property
    def evolution(self) -> Exponentiation:
        system = self.width - self.purifying
        extra = max(access.preparation.size for access in (self.rho, self.sigma)) - self.width
        (sign,), (flag,), first, b_2, a_2, rest = split_wires(
            1, 1, self.width, self.purifying, system, extra
        )
        steps = (
            self.sigma.preparation(first, rest),
            self.rho.preparation(a_2, b_2, rest),
            Gate(qml.H, (flag,)),
            *controlled(swaps(first, a_2 + b_2), (flag,)),
            Gate(qml.H, (sign,)),
            Gate(qml.CZ, (sign, flag)),
        )
        kept = 2 + self.width + self.purifying
        upsilon = Copy(Block(kept + system + extra, steps), kept, given=False)
        return Exponentiation(upsilon, UPSILON_TIME, repeats_at(self.rate, UPSILON_TIME), True)

    @property
    def scratch(self) -> int:
        return 1 + self.evolution.scratch

    def evolutions(self) -> list[tuple[Sampler, float]]:
        pair = Sampler(self.evolution.copy, self.rho.impurity + self.sigma.impurity)
        return [(pair, UPSILON_TIME)] * (len(self.phases.times) + 1)

    def build(self) -> Iterator[Step]:
        b, a_hat, b_hat, scratch = self.registers
        flag = scratch[:1]
        block = self.evolution(flag, a_hat, b_hat, b, scratch[1:]), Gate(qml.X, flag)
        if self.polynomial is not None:
            yield SignSequence(Block(self.size, block), flag, flag, self.polynomial, self.solver)()


@dataclass(frozen=True)
class Transform(Routine):
    """Puts |σ⟩ on the work register, runs the exchange, and clears |ρ⟩ if a circuit makes it.

    `sigma_angle` bounds the angle between σ's copies and the purification that they stand for.
    """

    exchange: Exchange
    error_bound: float
    sigma_angle: float = 0.0

    @property
    def size(self) -> int:
        return self.exchange.size

    @property
    def work(self) -> range:
        """The wires ÂB̂, and then scratch."""
        return range(self.exchange.purifying, self.size)

    @property
    def ending(self) -> list[Step]:
        rho = self.exchange.rho
        return [rho.preparation.inverse(self.work)] if isinstance(rho, Oracle) else []

    @property
    def body(self) -> tuple[Step, ...]:
        """Its steps up to a global phase, which needs the angles."""
        return self.exchange.sigma.preparation(self.work), self.exchange(), *self.ending

    def build(self) -> Iterator[Step]:
        yield from self.body
        if not self.takes_copies:
            yield Gate(qml.GlobalPhase, (), (-self.exchange.phases.global_phase,))

    def count(self) -> Counter[Any]:
        phase = Counter({qml.GlobalPhase: int(not self.takes_copies)})
        return Block(self.size, self.body).counts + phase


@dataclass(frozen=True)
class Staged(Routine):
    """A transformation on the wires `where`, and the steps that finish a protocol."""

    transform: Transform
    where: tuple[int, ...]
    after: Block
    error_bound: float

    @property
    def size(self) -> int:
        return self.after.size

    def build(self) -> Iterator[Step]:
        yield from (self.transform(self.where), *self.after.items)
