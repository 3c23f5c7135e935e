"""Two noisy chains: their fidelity or a lower bound on it, its gradient, and both bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann._warnings import warn
from pl_uhlmann.closed_forms.circuit_value import pure_circuit_value
from pl_uhlmann.engines.base import Bounds, Enough, StatePair
from pl_uhlmann.engines.purified_mps.circuits import NoisyCircuit
from pl_uhlmann.engines.purified_mps.gradient import Gradients, OnSystem, mixed_gradients
from pl_uhlmann.engines.purified_mps.prepared import NoisyState
from pl_uhlmann.engines.purified_mps.reading import arrange
from pl_uhlmann.engines.purified_mps.search import BoundSearch
from pl_uhlmann.engines.purified_mps.state import Sites, density_tensor
from pl_uhlmann.engines.task import Context
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.mps import fidelity_error, warn_of_truncation
from pl_uhlmann.linalg.tangents import with_own_gradient
from pl_uhlmann.qsp.accuracy import Accuracy


class BoundedPair(StatePair):
    """Its value is F where that can be had, and else a lower bound that is shown to be near it."""

    def __init__(
        self, rho: NoisyState, sigma: NoisyState, system: tuple[int, ...], context: Context
    ) -> None:
        self._states, self._systems = (rho, sigma), (system, sigma.reading.kept)
        self._context, self._error = context, (0.0, 1.0)

    @property
    def error(self) -> tuple[float, float]:
        """Known once there is a `value`. A gap above `delta` counts too."""
        return self._error

    def value(self, accuracy: Accuracy) -> Array:
        rho, sigma = self._states
        count = len(rho.numbers)
        pure = [
            s.reading.is_pure_on(own) for s, own in zip(self._states, self._systems, strict=True)
        ]
        if accuracy.degree is not None and not any(pure):
            raise ValueError(
                "degree asks for the value of a circuit, which takes every singular value, and two "
                "mixed states of a long chain have too many. Give a positive delta alone."
            )

        def compute(numbers: list[Any], wanted: list[int]) -> tuple[float, dict[int, Any]]:
            first = rho.circuit(numbers[:count], {k for k in wanted if k < count})
            second = sigma.circuit(numbers[count:], {k - count for k in wanted if k >= count})
            sides = list(zip((first, second), self._systems, strict=True))
            if any(pure):
                order = 1 if pure[1] else -1
                value, found = self._against_pure(*sides[::order])
                found = found[::order]
            else:
                value, found = self._between_mixed(sides, accuracy.delta)
            return value, found[0] | {count + k: gradient for k, gradient in found[1].items()}

        value = with_own_gradient(compute, rho.numbers + sigma.numbers)
        circuits_own = any(pure) and (accuracy.degree or not self._context.exact_values)
        return pure_circuit_value(value, accuracy) if circuits_own else value

    def _note_truncation(self, value: float, angle: float) -> None:
        self._error = fidelity_error(value**0.5, angle), value
        self._context.note_error(*self._error)

    def _against_pure(self, mixed: OnSystem, pure: OnSystem) -> tuple[float, Gradients]:
        """F = Tr ρσ. A trainable σ is undone after ρ, so that one sum gives both gradients."""
        (rho, system), (sigma, _) = mixed, pure
        end = sigma.start if sigma.wanted else sigma.state
        observable = rho.on_sites(list(map(density_tensor, end.sites())), system)
        sites = sorted(rho.sites[wire] for wire in system)
        undone = [
            mpo.adjoint()._replace(sites=tuple(sites[k] for k in mpo.sites))
            for mpo in reversed(sigma.superoperators if sigma.wanted else [])
        ]
        value, found = rho.mean(observable, undone)
        value = min(1.0, max(0.0, value))
        self._note_truncation(value, rho.angle + end.angle)
        flipped = [
            (mpo.adjoint(), around.conj().swapaxes(1, 2))
            if cast(Any, mpo.key)[0] is sigma
            else (mpo, around)
            for mpo, around in found
        ]
        return value, [rho.gradients(flipped), sigma.gradients(flipped)]

    def _between_mixed(self, sides: list[OnSystem], delta: float) -> tuple[float, Gradients]:
        rho, sigma = (circuit.reduced(system) for circuit, system in sides)
        search = BoundSearch(rho, sigma)
        if delta == 0 and not search.make_exact():
            raise TooLargeError(
                f"delta=0 asks for the exact fidelity of two mixed states on {len(rho.dims)} "
                "wires. Neither has a low rank, and their matrix in this layout is too large to "
                "hold. Give a positive delta, for a lower bound within it, or use "
                "pu.fidelity_bounds."
            )
        if search.exact is None:
            search.raise_the_lower()
            search.run(lambda log_lower: math.log(math.exp(log_lower) + delta))
        value, upper = math.exp(search.log_lower), math.exp(search.log_upper)
        if search.exact is not None and (delta == 0 or not search.angle):
            value = min(1.0, math.exp(2 * search.exact.log_root))
            self._note_truncation(value, search.angle)
        elif upper - value > delta:
            self._error = upper - value, value
            warn(
                f"F is shown to lie in [{value:.4g}, {upper:.4g}], a gap of "
                f"{upper - value:.2g}, and not within delta={delta:g} of the lower bound that "
                "is returned. Raise delta, or any max_bond_dim."
            )
        if not any(circuit.wanted for circuit, _ in sides):
            return value, [{}, {}]
        warn_of_truncation(search.angle, "the gradient")
        return value, mixed_gradients(sides, search, value, self._context.caches["unchecked"])

    def has_purifying_qubits(self, count: int) -> bool:
        readings, wires = [state.reading for state in self._states], len(self._systems[0]) + count
        return count > 0 and all(r.is_pure_on(range(wires)) for r in readings)

    def bounds(
        self, enough: Enough, purifying: int, gate_wires: int | None, tick: Callable[[], object]
    ) -> Bounds:
        system = self._systems[0]
        circuits, qubits = [state.ordered(state.order) for state in self._states], None
        if self.has_purifying_qubits(purifying):  # a unitary on them needs one order for both
            order = arrange([s.reading for s in self._states], range(len(system) + purifying))
            circuits = [state.ordered(order) for state in self._states]
        rho, sigma = (circuit.reduced(system) for circuit in circuits)
        if rho.dims != sigma.dims:
            raise ValueError(
                f"rho has sites of dimensions {sorted(set(rho.dims))} on system_wires, and "
                f"sigma {sorted(set(sigma.dims))}. They must be states of one system."
            )
        if self.has_purifying_qubits(purifying):
            qubits = _qubits_as_legs(circuits[0], system), _qubits_as_legs(circuits[1], system)
        search = BoundSearch(rho, sigma, qubits, gate_wires)
        close = search.run(enough, tick)
        low, high = search.log_lower, search.log_upper
        orthogonal = search.exact is not None and gate_wires is None and low == -math.inf
        wires = list(circuits[0].sites)
        unitaries = search.unitaries and [
            (gate, [wires[k] for k in own]) for gate, own in search.unitaries
        ]
        return Bounds(low, high, close or (orthogonal and high < -40), search.angle, unitaries)


def _qubits_as_legs(circuit: NoisyCircuit, system: Sequence[int]) -> Sites:
    """A pure state with each purifying qubit as the leg of a site that has no system."""
    sites = zip(circuit.state.sites(), circuit.sites, strict=True)
    return [site if wire < len(system) else site.swapaxes(1, 2) for site, wire in sites]
