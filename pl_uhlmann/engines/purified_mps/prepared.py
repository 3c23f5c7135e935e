"""A noisy circuit on a chain as a prepared state: its means, and the state of a few wires."""

from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann.engines.base import PreparedState
from pl_uhlmann.engines.dense.density.state import DensityMatrix
from pl_uhlmann.engines.mps.observables import Term, applied, product_terms
from pl_uhlmann.engines.purified_mps.circuits import NoisyCircuit
from pl_uhlmann.engines.purified_mps.reading import arrange, read_circuit_actions
from pl_uhlmann.engines.purified_mps.state import density_of_sites
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.linalg.arrays import Array, concrete, is_traced, real_if_possible
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.mps import Truncation, warn_of_truncation
from pl_uhlmann.linalg.tangents import with_own_gradient
from pl_uhlmann.networks.density_matrix import require_density
from pl_uhlmann.templates.registers import Labels


class NoisyState(PreparedState):
    """`places` gives the number that its reading has for each wire's label."""

    def __init__(self, preparation: Preparation, context: Context) -> None:
        self.reading = read_circuit_actions(preparation)
        self.truncation = context.truncation or Truncation()
        self.places = {wire: k for k, wire in enumerate(preparation.wires)}
        self.order, self.numbers = arrange([self.reading]), self.reading.numbers
        self._traced = any(map(is_traced, self.numbers))

    def circuit(self, numbers: Sequence[Any], wanted: Collection[int] = ()) -> NoisyCircuit:
        """The circuit at these NumPy values of its numbers. A constant one is simulated once."""
        if not self._traced:
            return self._constant
        return NoisyCircuit(self.reading, self.order, numbers, self.truncation, wanted)

    def ordered(self, order: Sequence[int]) -> NoisyCircuit:
        """The constant circuit with its wires in this order."""
        numbers = list(map(concrete, self.numbers))
        return NoisyCircuit(self.reading, order, numbers, self.truncation)

    @cached_property
    def _constant(self) -> NoisyCircuit:
        return self.ordered(self.order)

    def mean(self, observable: Operator) -> Array | None:
        if (terms := product_terms(observable)) is None:
            return None
        return with_own_gradient(partial(self._mean, terms), self.numbers)

    def _mean(
        self, terms: Sequence[Term], numbers: list[Any], wanted: list[int]
    ) -> tuple[float, dict[int, np.ndarray]]:
        circuit = self.circuit(numbers, set(wanted))
        sites = {wire: circuit.sites.get(place, 0) for wire, place in self.places.items()}
        observable = applied(terms, sites, [np.eye(2).reshape(1, 4, 1)] * circuit.length)
        value, environments = circuit.mean(list(map(real_if_possible, observable)))
        warn_of_truncation(2 * circuit.angle * sum(abs(weight) for weight, _ in terms), "a mean")
        return value, circuit.gradients(environments)

    def reduced(self, wires: Labels) -> Reduced:
        if self._traced:
            raise qml.exceptions.DeviceError(
                'On a long chain, backend="mps" does not differentiate or jit this measurement of '
                f"the wires {list(wires)}. Measure means of Pauli words, or of products of "
                "one-wire operators."
            )
        circuit = self._constant
        in_order = sorted(wires, key=lambda wire: circuit.sites[self.places[wire]])
        require_density(len(wires))
        state = circuit.reduced(map(self.places.__getitem__, wires))
        warn_of_truncation(state.angle, "a probability")
        density = DensityMatrix()
        density.add(in_order, density_of_sites(state.sites()))
        return density.reduced(wires)
