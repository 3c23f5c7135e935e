"""The engine for pure states with little entanglement along a chain of any length."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table
from pl_uhlmann.circuits.record import BODY, Recorder, is_noise
from pl_uhlmann.circuits.routine import Routine, Step
from pl_uhlmann.engines.base import Engine, Gradient, PreparedState, frequencies
from pl_uhlmann.engines.dense.base import DenseState
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.lowering import is_transform, runs_in_framework
from pl_uhlmann.engines.mps.circuits import MPSCircuit
from pl_uhlmann.engines.mps.observables import applied, expectation_terms
from pl_uhlmann.engines.mps.pair import MPSPair, reduced_factor
from pl_uhlmann.engines.task import VECTOR_UP_TO, Context, Preparation, Task, fill_sites
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.mps import MPS, overlap, warn_of_truncation
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.overlap import is_all_zero
from pl_uhlmann.templates.registers import Labels


class MPSEngine(Engine):
    holds_chains = True

    @classmethod
    def supports(cls, task: Task, context: Context) -> bool:
        """The state must be pure and come from plain gates. Other tapes need a state vector."""
        if context.truncation is None or context.backend is None or task.method == "backprop":
            return False
        if task.is_noisy:
            return False
        if (tape := task.tape) is None:
            return True
        special = (qml.Snapshot, qml.Projector)
        if any(
            is_transform(op) or is_noise(op) or isinstance(op, special) for op in tape.operations
        ):
            return False
        if not tape.wires or any(getattr(op, "copies", 0) for op in tape.operations):
            return False
        if len(tape.wires) > VECTOR_UP_TO and not runs_in_framework(tape):
            return False
        return not any(type(m) is StateMP for m in tape.measurements)

    def prepare(self, preparation: Preparation) -> "MPSState":
        steps: list[Step] = []
        keys = {}
        if isinstance(preparation.source, Routine):
            steps.append(preparation.source())
        else:
            recorder = Recorder(BODY, preparation.wires, False)
            for op in preparation.source:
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

    def has_vjp(self, measurement: MeasurementProcess) -> bool:
        return expectation_terms(measurement) is not None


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

    def measure(self, tape: QuantumScript, rng: np.random.Generator) -> Table:
        columns = {
            k: frequencies(self._expectation(measured)[0], tape.shots, rng)
            for k, measured in enumerate(tape.measurements)
            if is_all_zero(measured) or (not tape.shots and expectation_terms(measured) is not None)
        }
        if rest := [k for k in range(len(tape.measurements)) if k not in columns]:
            others = QuantumScript([], [tape.measurements[k] for k in rest], tape.shots)
            few = _few_wires(self.circuit.state, others.wires, self.sites)
            rows = DenseState(few, others.wires.labels).measure(others, rng)
            columns |= dict(zip(rest, map(list, zip(*rows, strict=True)), strict=True))
        return [list(row) for row in zip(*map(columns.get, sorted(columns)), strict=True)]

    def expectation_vjp(self, measurement: MeasurementProcess) -> Gradient:
        return self._expectation(measurement)[1]()

    def _expectation(self, measured: MeasurementProcess) -> tuple[Array, Callable[[], Gradient]]:
        """The value, and what works out its gradient."""
        if is_all_zero(measured) and len(measured.wires) == self.circuit.length:
            first, second = self.circuit.halves()
            pair, exact = MPSPair(first.state, second.state, [True] * first.length), Accuracy()
            self._note_error(*pair.error)
            return pair.value(
                exact
            ), lambda: first.vjp(pair.cotangent(0, exact)) | second.vjp(pair.cotangent(1, exact))
        terms, state = expectation_terms(measured) or [], self.circuit.state
        warn_of_truncation(2 * state.angle * sum(abs(weight) for weight, _ in terms), "a mean")
        image = applied(terms, self.sites, state.tensors)
        value = overlap(state.tensors, image)[0, 0].real
        return value, lambda: self.circuit.vjp([2 * image[0], *image[1:]])


def _few_wires(state: MPS, wires: Sequence[Hashable], sites: dict[Any, int]) -> PureState:
    """A short vector with the same reduced state on these wires."""
    warn_of_truncation(state.angle, "a probability")
    kept = sorted(wires, key=sites.__getitem__)
    factor = reduced_factor(
        state, np.isin(range(len(state.tensors)), [sites[w] for w in kept]).tolist()
    )
    others = (factor.shape[1] - 1).bit_length()
    factor = np.pad(factor, [(0, 0), (0, 2**others - factor.shape[1])])
    return PureState.holding(factor.ravel(), [*kept, *(object() for _ in range(others))])
