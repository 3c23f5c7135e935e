"""The engine for pure states with little entanglement along a chain of any length."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
from pennylane.operation import Operator

from pl_uhlmann.circuits.record import BODY, Recorder
from pl_uhlmann.circuits.routine import Step
from pl_uhlmann.engines.base import Engine, Gradient, PreparedState
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.mps.circuits import MPSCircuit
from pl_uhlmann.engines.mps.observables import applied, product_terms
from pl_uhlmann.engines.mps.pair import MPSPair, reduced_factor
from pl_uhlmann.engines.task import Context, Preparation, fill_sites
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.mps import overlap, warn_of_truncation
from pl_uhlmann.linalg.padding import padded, qubits_for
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
        assert self.context.truncation is not None
        sites = fill_sites(preparation.sites, self._length)
        circuit = MPSCircuit.of(steps, sites, self.context.truncation, keys)
        return MPSState(circuit, preparation, self.context.note_error)

    @cached_property
    def _length(self) -> int:
        return 1 + max(max(preparation.sites) for preparation in self.task.preparations)

    def compare(self, rho: "MPSState", sigma: "MPSState", system: Labels) -> MPSPair:
        marked = np.isin(range(rho.circuit.length), [rho.sites[wire] for wire in system])
        return MPSPair(rho.circuit.state, sigma.circuit.state, marked.tolist())

    def has_vjp(self, observable: Operator) -> bool:
        return product_terms(observable) is not None


class MPSState(PreparedState):
    """Its gates run when the state is first needed."""

    def __init__(
        self,
        circuit: MPSCircuit,
        preparation: Preparation,
        note_error: Callable[[float, float], None],
    ) -> None:
        self.circuit, self._note_error = circuit, note_error
        self.sites = dict(zip(preparation.wires, preparation.sites, strict=False))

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
