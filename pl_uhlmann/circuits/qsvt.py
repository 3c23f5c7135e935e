"""The quantum singular value transformation with a sign polynomial."""

from collections.abc import Iterator
from dataclasses import dataclass

import pennylane as qml

from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.routine import Gate, Routine, Step
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.phases import Solver


@dataclass(frozen=True)
class SignSequence(Routine):
    """Applies the polynomial to the block of `encoding` between two sets of wires at |0…0⟩."""

    encoding: Routine
    zero_before: tuple[int, ...]
    zero_after: tuple[int, ...]
    polynomial: SignPolynomial
    solver: Solver = "nlft"
    spare: int = 0

    @property
    def size(self) -> int:
        return self.encoding.size + self.spare

    def build(self) -> Iterator[Step]:
        phases = self.polynomial.phases(self.solver)
        spare = range(self.encoding.size, self.size)
        yield self.encoding()
        for k, time in enumerate(phases.times.tolist()):
            flags = self.zero_before if k % 2 else self.zero_after
            yield PhaseOnZero(len(flags), time, self.spare)(flags, spare)
            yield self.encoding() if k % 2 else self.encoding.inverse()
        yield Gate(qml.GlobalPhase, (), (-phases.global_phase,))
