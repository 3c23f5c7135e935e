"""Tapes and their derivatives on matrix product states, for the backend `default.tensor`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP, StateMP, VarianceMP
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.matrix_product import along_chain
from pl_uhlmann.circuits.record import Recorder, is_noise
from pl_uhlmann.circuits.routine import Routine, Step
from pl_uhlmann.closed_forms.circuit_value import spectrum_value, spectrum_weights
from pl_uhlmann.engines.lowering import is_transform
from pl_uhlmann.engines.measuring import frequencies, read_others
from pl_uhlmann.engines.mps.circuits import MPSCircuit
from pl_uhlmann.engines.mps.observables import applied, product_terms
from pl_uhlmann.engines.mps.pair import MPSPair, reduced_factor, warn_of_truncation
from pl_uhlmann.engines.select import runs_in_framework
from pl_uhlmann.engines.statevector.state import PureState
from pl_uhlmann.gradients.jacobians import (
    SideBySide,
    as_operations,
    by_measurement,
    stack_jacobian,
    through_angles,
)
from pl_uhlmann.math.mps import MPS, Truncation, overlap
from pl_uhlmann.measurements.overlap_circuit import BODY, recorded_body
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.results import Table, nest_results
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.overlap import is_all_zero

_VECTOR_UP_TO = 20  # wires


def runs_as_mps(tape: QuantumScript) -> bool:
    """Whether its state is pure and comes from plain gates. Other tapes need a state vector."""
    special = (qml.Snapshot, qml.Projector)
    if any(is_transform(op) or is_noise(op) or isinstance(op, special) for op in tape.operations):
        return False
    if not tape.wires or any(getattr(op, "copies", 0) for op in tape.operations):
        return False
    if len(tape.wires) > _VECTOR_UP_TO and not runs_in_framework(tape):
        return False
    return not any(type(m) is StateMP for m in tape.measurements)


def require_short(tape: QuantumScript) -> None:
    if len(tape.wires) > _VECTOR_UP_TO:
        raise qml.exceptions.DeviceError(
            f"A gradient from shots needs state vectors, and this chain has {len(tape.wires)} "
            f'wires. "default.tensor" takes one on up to {_VECTOR_UP_TO}. Use shots=None.'
        )


class MPSRuns:
    """`bound` is the most that truncation may have changed a fidelity since it was last cleared."""

    def __init__(self, truncation: Truncation, wires: Any, rng: np.random.Generator) -> None:
        self.truncation, self._wires, self._rng, self.bound = truncation, wires, rng, 0.0
        self._latest: dict[Hashable, tuple[MPSPair, np.ndarray]] = {}

    def sites(self, wires: Sequence[Hashable], used: Sequence[Hashable] = ()) -> dict[Any, int]:
        """The place of each wire. Labels that are not numbers go by the device, or by first use."""
        own = set(wires)
        order = [wire for wire in dict.fromkeys([*(self._wires or used), *wires]) if wire in own]
        return {wire: site for site, wire in enumerate(along_chain(order))}

    def _circuit(self, routine: Routine, sites: Sequence[int], length: int) -> MPSCircuit:
        """Any wires beyond `sites` lie at the end."""
        taken = set(sites)
        spare = [site for site in range(length) if site not in taken]
        return MPSCircuit.of([routine()], [*sites, *spare], self.truncation)

    def _read(self, ops: Sequence[Any], sites: dict[Any, int], trainable: Any = ()) -> Any:
        """The circuit, and the key of each operation whose id is `trainable`."""
        recorder, keys = Recorder(BODY, sorted(sites, key=sites.__getitem__), False), {}
        steps: list[Step] = []
        for op in ops:
            steps += recorder.steps(op)
            if id(op) in trainable:
                keys[id(op)] = id(steps[-1])
        return MPSCircuit.of(steps, range(len(sites)), self.truncation, set(keys.values())), keys

    def _pair(self, rho: MPS, sigma: MPS, system: Sequence[int]) -> MPSPair:
        return self._noted(MPSPair(rho, sigma, np.isin(range(len(rho.tensors)), system).tolist()))

    def _noted(self, pair: MPSPair) -> MPSPair:
        self.bound = max(self.bound, pair.truncation_bound())
        warn_of_truncation(pair.truncation_bound())
        return pair

    @qml.QueuingManager.stop_recording()
    def spectrum(self, exchange: Any, wires: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """M's singular values and ρ's weight on each, for states on the first of these wires.

        An estimator runs dozens of circuits on one pair, in either order, so the latest is kept.
        """
        wires = wires[: exchange.width]
        sites = tuple(map(self.sites(wires).__getitem__, wires))
        system = sites[: exchange.width - exchange.purifying]
        routines = exchange.rho.preparation, exchange.sigma.preparation
        first, second = (hash(Subcircuit(routine, range(routine.size))) for routine in routines)
        if (key := (first, second, sites, system)) not in self._latest:
            length = max(routine.size for routine in routines)
            rho, sigma = [self._circuit(routine, sites, length) for routine in routines]
            pair = self._pair(rho.state, sigma.state, system)
            self._latest = {
                (second, first, sites, system): (pair, pair.populations(1)),
                key: (pair, pair.populations(0)),
            }
        pair, weights = self._latest[key]
        return self._noted(pair).values, weights

    def result(self, tape: QuantumScript) -> Any:
        sites = self.sites(tape.wires.labels, tape.op_wires.labels)
        for measured in fidelities(tape):
            for _ in range(measured.layout.targets[0].width - len(sites)):
                sites[object()] = len(sites)
        columns: dict[int, list[Any]] = {}
        body = self._read(tape.operations, sites)[0]
        for k, measured in enumerate(tape.measurements):
            if isinstance(measured, FidelityMP):
                value = self._fidelity(body, measured, sites)
                columns[k] = frequencies(value, tape.shots, self._rng)
            elif is_all_zero(measured) or (not tape.shots and _terms(measured) is not None):
                columns[k] = frequencies(
                    self._mean(body, measured, sites)[0], tape.shots, self._rng
                )
        rest = [k for k in range(len(tape.measurements)) if k not in columns]
        if rest:
            others = QuantumScript([], [tape.measurements[k] for k in rest], tape.shots)
            rows = read_others(others, _few_wires(body.state, others.wires, sites), rng=self._rng)
            columns |= dict(zip(rest, map(list, zip(*rows, strict=True)), strict=True))
        return nest_results(
            [list(row) for row in zip(*map(columns.get, sorted(columns)), strict=True)]
        )

    def _fidelity(self, body: MPSCircuit, measured: FidelityMP, sites: dict[Any, int]) -> Any:
        comparison: Any = measured.comparison
        places = [sites[wire] for wire in measured.wires]
        (target,) = comparison.targets
        sigma = self._circuit(target.preparation, places, body.length)
        pair = self._pair(body.state, sigma.state, places[: comparison.system])
        return spectrum_value(pair.values, comparison.accuracy)

    def _mean(self, body: MPSCircuit, measured: Any, sites: dict[Any, int]) -> tuple[Any, Any]:
        """The value, and each circuit that it depends on with a maker of its cotangent."""
        if is_all_zero(measured) and len(measured.wires) == body.length:
            halves = body.halves()
            pair = self._pair(halves[0].state, halves[1].state, range(body.length))
            return pair.values[0] ** 2, _cotangents(halves, pair, 2 * pair.values)
        terms, state = _terms(measured), body.state
        warn_of_truncation(2 * state.angle * sum(abs(weight) for weight, _ in terms), "a mean")
        image = applied(terms, sites, state.tensors)
        value = overlap(state.tensors, image)[0, 0].real
        return value, [(body, lambda: [2 * image[0], *image[1:]])]

    def jacobian(self, tape: QuantumScript) -> Any:
        return by_measurement(tape, self._of_fidelity, self._of_others)

    def _of_fidelity(self, tape: QuantumScript) -> Table:
        states, wires = SideBySide(tape), tape.measurements[0].wires
        labels = list(dict.fromkeys([*wires, *tape.op_wires]))
        places = list(map(self.sites(labels, tape.op_wires.labels).__getitem__, labels))

        def slopes(gates: QuantumScript) -> Table:
            parts, owners = states.parts(gates), _owners(gates)
            length = max(len(own) for _, own in parts)
            order, circuits, keys = [*places, *range(len(places), length)], [], []
            for ops, own in parts:
                sites = dict(zip(range(own.start, own.start + length), order, strict=True))
                circuit, found = self._read(ops, sites, set(owners))
                circuits.append(circuit)
                keys.append(found)
            layout = states.layout
            pair = self._pair(circuits[0].state, circuits[1].state, places[: layout.system])
            weights = spectrum_weights(pair.values, layout.accuracy)
            total: dict[int, float] = {}
            for k, circuit in enumerate(circuits):
                if circuit.moves:
                    found = circuit.slopes(pair.cotangent(k, weights))
                    total |= {owner: found[key] for owner, key in keys[k].items()}
            return [[np.array([total[owner] for owner in owners])]]

        return through_angles(tape, states.tape, slopes)

    def _of_others(self, tape: QuantumScript) -> Table:
        sites = self.sites(tape.wires.labels, tape.op_wires.labels)

        def opened(moved: QuantumScript) -> QuantumScript:
            body, wires = recorded_body(moved.operations, list(sites))
            return QuantumScript(as_operations(body, wires), moved.measurements, moved.shots)

        def slopes(gates: QuantumScript) -> Table:
            if gates.shots or any(_terms(m) is None for m in gates.measurements):
                return self._shifted(gates)
            owners, row = _owners(gates), []
            body, keys = self._read(gates.operations, sites, set(owners))
            for measured in gates.measurements:
                found: dict[Any, float] = {}
                for circuit, cotangent in self._mean(body, measured, sites)[1]:
                    found |= circuit.slopes(cotangent()) if circuit.moves else {}
                row.append(np.array([found[keys[owner]] for owner in owners]))
            return [row]

        return through_angles(tape, opened, slopes)

    def _shifted(self, tape: QuantumScript) -> Table:
        for measured in tape.measurements:
            if not isinstance(measured, (ExpectationMP, ProbabilityMP, VarianceMP)):
                raise qml.exceptions.DeviceError(
                    f'The backend "default.tensor" does not differentiate {measured}. Measure a '
                    'fidelity, a mean, a variance or probabilities, or use diff_method="backprop".'
                )
        tapes, combine = qml.gradients.param_shift(tape)
        return stack_jacobian(tape, combine(list(map(self.result, tapes))))


def _owners(tape: QuantumScript) -> list[int]:
    return [id(tape.par_info[k]["op"]) for k in tape.trainable_params]


def _cotangents(circuits: Sequence[MPSCircuit], pair: MPSPair, weights: np.ndarray) -> Any:
    return [(c, lambda own=own: pair.cotangent(own, weights)) for own, c in enumerate(circuits)]


def _terms(measured: Any) -> Any:
    return product_terms(measured.obs) if isinstance(measured, ExpectationMP) else None


def _few_wires(state: MPS, wires: Sequence[Hashable], sites: dict[Any, int]) -> PureState:
    """A short vector with the same reduced state on these wires."""
    warn_of_truncation(state.angle, "a probability")
    kept = sorted(wires, key=sites.__getitem__)
    factor = reduced_factor(state, np.isin(range(len(sites)), [sites[w] for w in kept]).tolist())
    others = (factor.shape[1] - 1).bit_length()
    factor = np.pad(factor, [(0, 0), (0, 2**others - factor.shape[1])])
    return PureState.holding(factor.ravel(), [*kept, *(object() for _ in range(others))])
