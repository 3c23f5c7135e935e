"""The engine for pure states with little entanglement along a chain of any length."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, partial
from typing import get_args

import numpy as np
from pennylane.operation import Operator

from pl_uhlmann.circuits.record import BODY, Recorder
from pl_uhlmann.circuits.routine import Block, Gate, Step
from pl_uhlmann.circuits.trainable import expand_trainable
from pl_uhlmann.engines.base import Engine, Gradient, PreparedState, Side
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.mps.circuits import MPSCircuit
from pl_uhlmann.engines.mps.observables import applied, product_terms
from pl_uhlmann.engines.mps.pair import MPSPair, reduced_factor
from pl_uhlmann.engines.task import Context, Preparation, fill_sites
from pl_uhlmann.linalg.arrays import Array, concrete, is_traced
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.mps import overlap, warn_of_truncation
from pl_uhlmann.linalg.padding import padded, qubits_for
from pl_uhlmann.linalg.primitives import as_one_step
from pl_uhlmann.linalg.tangents import with_own_gradient
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.overlap import AllZero
from pl_uhlmann.templates.registers import Labels


class MPSEngine(Engine):
    holds_chains = True

    def prepare(self, preparation: Preparation) -> "MPSState":
        preparation = preparation.dilated
        steps: list[Step] = []
        keys, recorder = {}, Recorder(BODY, preparation.wires, False)
        for op in preparation.operations:
            steps += recorder.steps(op)
            if id(op) in preparation.trainable:
                keys[id(steps[-1])] = id(op)
        angles: dict[int, Array] = {}
        if self.task.method == "best":  # the numbers are still traced, and the value carries them
            steps, angles = _with_traced_angles(steps, len(preparation.wires))
            keys = {key: key for key in angles}
        assert self.context.truncation is not None
        sites = fill_sites(preparation.sites, self._length)
        circuit = MPSCircuit.of(steps, sites, self.context.truncation, keys)
        return MPSState(circuit, preparation, self.context.note_error, angles)

    @cached_property
    def _length(self) -> int:
        return 1 + max(max(preparation.sites) for preparation in self.task.preparations)

    def _keeps_as(self, preparation: Preparation) -> Hashable:
        return "MPS", self.context.truncation, self._length

    def compare(self, rho: "MPSState", sigma: "MPSState", system: Labels) -> MPSPair:
        marked = np.isin(range(rho.circuit.length), [rho.sites[wire] for wire in system])
        if rho.angles or sigma.angles:
            return _TracedPair(rho, sigma, marked.tolist())
        return MPSPair(rho.circuit.state, sigma.circuit.state, marked.tolist())

    def has_vjp(self, observable: Operator) -> bool:
        return product_terms(observable) is not None


def _with_traced_angles(steps: list[Step], width: int) -> tuple[list[Step], dict[int, Array]]:
    """The steps with a gate of its own for each traced angle, and those angles by the gate's id."""
    result, angles = list[Step](), {}
    for step in expand_trainable(Block(width, tuple(steps))).items:
        if isinstance(step, Gate) and step.wires and any(map(is_traced, step.params)):
            (angle,) = step.params
            step = Gate(step.kind, step.wires, (concrete(angle),))
            angles[id(step)] = angle
        result.append(step)
    return result, angles


class _TracedPair(MPSPair):
    """Its value is one step of the user's framework, whose backward pass is the adjoint method."""

    def __init__(self, rho: "MPSState", sigma: "MPSState", system: Sequence[bool]) -> None:
        super().__init__(rho.circuit.state, sigma.circuit.state, system)
        self._prepared = rho, sigma

    def value(self, accuracy: Accuracy) -> Array:
        value = np.asarray(super().value(accuracy))

        @cache
        def slopes() -> list[float]:
            found = []
            for side, state in zip(get_args(Side), self._prepared, strict=True):
                if state.angles:
                    gradient = state.vjp(self.cotangent(side, accuracy))
                    found += [gradient[key] for key in state.angles]
            return found

        def pull_back(weight: np.ndarray) -> list[np.ndarray]:
            return [weight * slope for slope in slopes()]

        # A backward pass may be differentiated in its weight, but not again in the angles.
        linear = partial(
            with_own_gradient, lambda *_: (float(value), dict(enumerate(np.array(slopes()))))
        )
        angles = [angle for state in self._prepared for angle in state.angles.values()]
        return as_one_step(lambda *_: (value, pull_back), linear, angles)


class MPSState(PreparedState):
    """Its gates run when the state is first needed. `angles` are the traced ones, by their keys."""

    def __init__(
        self,
        circuit: MPSCircuit,
        preparation: Preparation,
        note_error: Callable[[float, float], None],
        angles: dict[int, Array],
    ) -> None:
        self.circuit, self._note_error, self.angles = circuit, note_error, angles
        self.sites = preparation.site_of

    def detached(self) -> PreparedState:
        twin = copy.copy(self)
        twin.circuit, twin._note_error = self.circuit.finished(), Context().note_error
        return twin

    def vjp(self, cotangent: Array) -> Gradient:
        return self.circuit.vjp(cotangent)

    def reduced(self, wires: Labels) -> Reduced:
        state, in_order = self.circuit.state, sorted(wires, key=self.sites.__getitem__)
        warn_of_truncation(state.angle, "a probability")
        marked = np.isin(range(len(state.tensors)), [self.sites[wire] for wire in wires])
        factor = reduced_factor(state, marked.tolist())
        others = [object() for _ in range(qubits_for(factor.shape[1]))]
        ket = padded(factor, 2 ** len(others)).ravel()
        return PureState.holding(ket, [*in_order, *others]).reduced(wires)

    def mean(self, observable: Operator) -> Array | None:
        found = self._mean(observable)
        return None if found is None else found[0]

    def mean_vjp(self, observable: Operator) -> Gradient:
        found = self._mean(observable)
        assert found is not None
        return found[1]()

    def _mean(self, observable: Operator) -> tuple[Array, Callable[[], Gradient]] | None:
        """The value, and what works out its gradient. None for any but a sum of products."""
        if isinstance(observable, AllZero) and len(observable.wires) == self.circuit.length:
            first, second = self.circuit.halves()
            pair, exact = MPSPair(first.state, second.state, [True] * first.length), Accuracy()
            self._note_error(*pair.error)

            def of_both_halves() -> Gradient:
                return first.vjp(pair.cotangent(0, exact)) | second.vjp(pair.cotangent(1, exact))

            return pair.value(exact), of_both_halves
        if (terms := product_terms(observable)) is None:
            return None
        state = self.circuit.state
        warn_of_truncation(2 * state.angle * sum(abs(weight) for weight, _ in terms), "a mean")
        image = applied(terms, self.sites, state.tensors)
        value = overlap(state.tensors, image)[0, 0].real
        return value, lambda: self.circuit.vjp([2 * image[0], *image[1:]])
