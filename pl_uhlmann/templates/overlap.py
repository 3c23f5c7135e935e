"""The circuits behind the fidelity measurement, on the wires A, B, Â, B̂ and scratch."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, SampleMP

from pl_uhlmann._internals.operators import FactoredProduct, NoArithmetic, named_as, no_array
from pl_uhlmann._internals.workflow import Guarded, OwnExpectation
from pl_uhlmann.access.models import Sampler
from pl_uhlmann.circuits.exponentiation import SwapTest
from pl_uhlmann.circuits.routine import Routine, Step, without_gradient
from pl_uhlmann.networks.density_matrix import marginal
from pl_uhlmann.templates.sequence import Transform
from pl_uhlmann.templates.uhlmann import Certified


@dataclass(frozen=True)
class Overlap(Routine):
    """Prepares |ρ⟩, transforms it, and compares it with |σ⟩.

    If a circuit makes σ, it is undone, and |0…0⟩ has the amplitude Σ s P(s). If σ comes in copies,
    a swap test leaves the overlap in ⟨Z⟩ of the first scratch wire.
    """

    transform: Transform
    envelope: bool = False

    @property
    def width(self) -> int:
        return self.transform.exchange.width

    @property
    def system(self) -> int:
        return self.width - self.transform.exchange.purifying

    @property
    def size(self) -> int:
        return self.system + self.transform.size

    @property
    def error_bound(self) -> float:
        return self.transform.error_bound

    @property
    def measured(self) -> int:
        """How many wires, from the first, are read as all zeros if a circuit makes σ."""
        return 2 * self.width

    def build(self) -> Iterator[Step]:
        rho, sigma = self.transform.exchange.rho, self.transform.exchange.sigma
        state, scratch = range(self.width), range(2 * self.width, self.size)
        yield rho.preparation(state, scratch)
        transform = without_gradient(self.transform) if self.envelope else self.transform
        yield transform(range(self.system, self.size))
        if isinstance(sigma, Sampler):
            work = range(self.width, 2 * self.width)
            yield SwapTest(sigma.preparation)(scratch[:1], state, work, scratch[1:])
        else:
            yield sigma.preparation.inverse(state, scratch)


@dataclass(frozen=True)
class Undone(Routine):
    """Runs a body, and undoes a pure target on its first wires. Any others purify the body.

    All zeros on those first wires then has the probability F, exactly.
    """

    body: Routine
    target: Routine

    @property
    def error_bound(self) -> float:
        return 0.0

    @property
    def measured(self) -> int:
        """How many wires, from the first, are read as all zeros."""
        return self.target.size

    @property
    def size(self) -> int:
        return self.body.size

    def build(self) -> Iterator[Step]:
        yield from (self.body(), self.target.inverse())


class UhlmannFidelity(Guarded, Certified):
    """The operation that `fidelity` seals a body in, for a device that cannot measure it."""

    refusal = (
        "This transform cannot reach the gates inside pu.fidelity, because the tape was recorded "
        "outside a QNode. To transform your own gates, build it as qml.tape.QuantumScript(gates, "
        "[pu.fidelity(...)]). To transform the whole circuit, apply pu.expand_fidelity first."
    )


class AllZero(FactoredProduct):
    """The projector onto |0…0⟩, one factor a wire: a single projector is dense on Lightning."""


@no_array
@named_as(ExpectationMP)
class DiagonalExpectation(OwnExpectation, NoArithmetic):
    """An overlap circuit's `qml.expval`, with a finite gradient on density matrices.

    PennyLane takes the square root of a density matrix's diagonal, which gives a NaN gradient as
    soon as any outcome is impossible.
    """

    def process_samples(
        self,
        samples: Any,
        wire_order: Any,
        shot_range: Any = None,
        bin_size: Any = None,
        **options: Any,
    ) -> Any:
        """PennyLane's own would list an eigenvalue for each of the 2ⁿ outcomes."""
        if not is_all_zero(self) or bin_size is not None:
            return super().process_samples(samples, wire_order, shot_range, bin_size, **options)
        with qml.QueuingManager.stop_recording():
            bits = SampleMP(wires=self.wires).process_samples(samples, wire_order, shot_range)
        return qml.math.mean(1.0 * (qml.math.sum(bits, axis=-1) == 0), axis=-1)

    def process_density_matrix(self, density_matrix: Any, wire_order: Any) -> Any:
        shares = marginal(density_matrix, [wire_order.index(wire) for wire in self.wires])
        return qml.math.dot(shares, qml.math.convert_like(qml.math.real(self.eigvals()), shares))


def is_all_zero(measurement: Any) -> bool:
    """Whether it is the probability of |0…0⟩, also after a transform has rebuilt the product."""
    if not isinstance(measurement, ExpectationMP) or not isinstance(measurement.obs, qml.ops.Prod):
        return False
    return isinstance(measurement.obs, AllZero) or isinstance(measurement, DiagonalExpectation)


def all_zero(wires: Sequence[Hashable]) -> AllZero:
    if qml.compiler.active():  # Catalyst takes no projector
        return AllZero(*(qml.Hermitian(np.diag([1, 0j]), [wire]) for wire in wires))
    return AllZero(*(qml.Projector([0], [wire]) for wire in wires))
