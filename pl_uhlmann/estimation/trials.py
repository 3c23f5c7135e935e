"""The circuits that the estimators run, in each access model.

Each has the amplitude Σ s P(s), and starts with the wires A, B, Â and B̂. One overlap has the
amplitude √F, on A and B alone.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import unitary_group

from pl_uhlmann.access.models import Oracle, Sampler, product
from pl_uhlmann.circuits.exponentiation import (
    Copy,
    Exponentiation,
    copies_per_time,
    membership_flag,
    repeats_at,
)
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.circuits.routine import Block, Routine, split_wires
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.templates.amplification import Amplified, PhaseEstimation, TwoReflections
from pl_uhlmann.templates.overlap import Overlap, Undone
from pl_uhlmann.templates.planning import Roots, plan_exchange
from pl_uhlmann.templates.sequence import Exchange, Transform


class Trial(NamedTuple):
    """A circuit that scores a hit when all the wires `watched` show 0, or one shows `value`."""

    routine: Routine
    watched: range
    value: int = 0


@dataclass(frozen=True)
class QueryCircuits:
    exchange: Exchange

    def _step(self, controlled: bool) -> TwoReflections:
        width = 2 * self.exchange.width
        source = Oracle(Overlap(Transform(self.exchange, 0.0)), width)
        return TwoReflections(source, Oracle(Block(width), width), controlled=controlled)

    def amplified(self, rounds: int) -> Trial:
        return Trial(Amplified(self._step(False), rounds), range(2 * self.exchange.width))

    def phase_estimation(self, bits: int) -> Routine:
        return PhaseEstimation(self._step(True), bits)


@dataclass(frozen=True)
class OverlapCircuits:
    """For a `pure` state of the system. Undone after `state`, it leaves zeros there with chance F.

    So there is no transformation and no work wire, and each run takes two queries.
    """

    state: Oracle
    pure: Oracle
    spare: int = 0

    def _step(self, controlled: bool) -> TwoReflections:
        source = Oracle(Undone(self.state.preparation, self.pure.preparation), self.state.width)
        zeros = Oracle(Block(self.pure.width), self.pure.width)
        return TwoReflections(source, zeros, spare=self.spare, controlled=controlled)

    def amplified(self, rounds: int) -> Trial:
        return Trial(Amplified(self._step(False), rounds), range(self.pure.width))

    def phase_estimation(self, bits: int) -> Routine:
        return PhaseEstimation(self._step(True), bits)


@dataclass(frozen=True)
class SampleCircuits:
    """Copies used one at a time. No circuit is further than `bias` from its ideal."""

    roots: Roots
    purifying: int
    polynomial: SignPolynomial
    bias: float

    def _parts(self, error: float) -> tuple[Exchange, Sampler, Sampler]:
        exchange = plan_exchange(self.roots, self.purifying, self.polynomial, error)
        rho, sigma = (a for a in (exchange.rho, exchange.sigma) if isinstance(a, Sampler))
        return exchange, product(rho, sigma), product(sigma, rho)

    def amplified(self, rounds: int) -> Trial:
        """Reflects about |ρ⟩|σ⟩ and |σ⟩|ρ⟩ between J and its inverse, so nothing is nested."""
        uses = 2 * rounds + 1
        exchange, start, goal = self._parts(self.bias / 3 / uses)
        rate = copies_per_time(math.pi * uses, self.bias / 3)
        system = exchange.width - self.purifying
        a, rest, flag, scratch = split_wires(system, start.width - system, 1, start.scratch)
        size = start.width + 1 + start.scratch
        forward = exchange(rest, scratch)
        about_goal, about_start = (
            s.core(math.pi, rate, 0)(a, rest, scratch) for s in (goal, start)
        )
        step = Block(size, (about_goal, forward.inverse(), about_start, forward))
        steps = (
            start.preparation(a, rest, scratch),
            forward,
            *([step(repeats=rounds)] if rounds else []),
            membership_flag(goal.preparation, rate)(flag, a, rest, scratch),
        )
        return Trial(Block(size, steps), range(start.width, start.width + 1), 1)

    def phase_estimation(self, bits: int) -> Routine:
        """The paper's: it exponentiates copies of J's output, each made from copies in turn."""
        time = math.pi * 2**bits
        # The purified copies' own errors, in the source and in the target, add at most as much.
        exchange, start, goal = self._parts(self.bias / 4 / time)
        system = exchange.width - self.purifying
        size = start.width + max(start.scratch - 1 - start.width, exchange.scratch)
        steps = start.preparation(), exchange(range(system, size))
        output = Sampler(Copy(Block(size, steps), start.width, given=False))
        rate = copies_per_time(2 * time, self.bias / 2)
        return PhaseEstimation(TwoReflections(output, goal, rate, controlled=True), bits)


def random_phase_state(purification: np.ndarray, rng: np.random.Generator, mixed: bool) -> Copy:
    """What random purification and the random phase make of all the copies together.

    Their output is the average over one Haar unitary and one phase, so drawing those once and
    making copies of the result gives the same statistics.
    """
    if mixed:
        purification = purification @ unitary_group.rvs(purification.shape[1], random_state=rng)
    ket = np.zeros((purification.size, 2), dtype=complex)
    ket[0, 0], ket[:, 1] = np.exp(2j * np.pi * rng.random()), purification.ravel()
    width = ket.size.bit_length() - 1
    return Copy(Amplitudes(width, (ket.ravel() / np.sqrt(2),)), width)


@dataclass(frozen=True)
class CollectiveCircuits:
    """The query circuits, each query being a reflection about a `random_phase_state`."""

    states: tuple[Copy, Copy]
    purifying: int
    polynomial: SignPolynomial
    bias: float

    def _queries(self, uses: int) -> QueryCircuits:
        time = math.pi * uses * (2 * self.polynomial.degree + 2)
        repeats = repeats_at(copies_per_time(time, self.bias, pure=True), math.pi)
        rho, sigma = (Oracle(Exponentiation(c, math.pi, repeats), c.kept) for c in self.states)
        return QueryCircuits(Exchange(rho, sigma, self.purifying + 1, self.polynomial))

    def amplified(self, rounds: int) -> Trial:
        return self._queries(2 * rounds + 1).amplified(rounds)

    def phase_estimation(self, bits: int) -> Routine:
        return self._queries(2 ** (bits + 1) - 1).phase_estimation(bits)
