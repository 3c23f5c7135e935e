"""The circuit whose failures show whether a degree is high enough for two given states."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pennylane as qml

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step
from pl_uhlmann.templates.sequence import Exchange


class _Mirrored(Oracle):
    """Its reflections turn the other way where the wire after its register is 1."""

    def core(self, time: float, rate: float, spare: int, controlled: bool = False) -> Routine:
        both = PhaseOnZero(self.width, -time)(), PhaseOnZero(self.width + 1, 2 * time)()
        return Block(self.width + 1, both)


@dataclass(frozen=True)
class RealBlock(Routine):
    """Applies f(M) to |ρ⟩, where f is the polynomial's real part, if its `flags` all end in 0.

    The wires are A, B, Â, B̂ and one more, which averages the phase sequence with its mirror image.
    With M v = s u, it succeeds with probability Σ f(s)² ⟨v|ρ_B|v⟩.
    """

    exchange: Exchange

    @property
    def size(self) -> int:
        return 2 * self.exchange.width + 1

    @property
    def flags(self) -> range:
        return range(self.exchange.width, self.size)

    def build(self) -> Iterator[Step]:
        plain, sign = self.exchange, (self.size - 1,)
        rho, sigma = (_Mirrored(side.preparation, side.width) for side in (plain.rho, plain.sigma))
        mirrored = replace(plain, rho=rho, sigma=sigma, spare=1)
        yield from (rho.preparation(), sigma.preparation(self.flags), Gate(qml.H, sign))
        # As a block, so that no simulator takes it for the plain sequence.
        yield Block(mirrored.size, mirrored.steps)(range(plain.width - plain.purifying, self.size))
        yield Gate(qml.RZ, sign, (-2 * plain.phases.global_phase,))
        yield from (Gate(qml.H, sign), rho.preparation.inverse(self.flags))
