"""Gradients from shots. Each shifted circuit is sampled as its gates would be."""

from collections.abc import Callable
from typing import Any, TypeAlias

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.circuits.routine import Block
from pl_uhlmann.closed_forms.circuit_value import frozen_amplitude
from pl_uhlmann.engines.density.state import DensityMatrix
from pl_uhlmann.engines.measuring import frequencies, measured_wires, read_all
from pl_uhlmann.engines.statevector.state import PureState
from pl_uhlmann.gradients.jacobians import (
    SideBySide,
    as_operations,
    by_measurement,
    stack_jacobian,
    through_angles,
)
from pl_uhlmann.math.arrays import dagger
from pl_uhlmann.math.factored_fidelity import PurifiedPair
from pl_uhlmann.math.factors import root_factor
from pl_uhlmann.measurements.overlap_circuit import further_wires, overlap_circuit, recorded_body
from pl_uhlmann.measurements.results import Table, unwrap_single

Run: TypeAlias = Callable[[QuantumScript], Any]


def sampled_jacobian(tape: QuantumScript, run: Run, rng: np.random.Generator) -> Any:
    """`run` executes a tape of gates."""
    noisy = any(map(is_noise, tape.operations))

    def of_fidelity(part: QuantumScript) -> Table:
        layout = part.measurements[0].layout
        frozen = layout.accuracy.envelope or layout.accuracy.exact
        if layout.sampled or not (frozen or noisy):
            return through_angles(part, _whole_circuit, lambda gates: _shifted(gates, run))
        sampled = held_fixed(part)
        if frozen:
            return sampled
        # The whole circuit would hold the purified noise twice over. So its exact gradient gets
        # the shot noise of the two shifted circuits.
        analytic = part.copy(shots=None)
        bias = _backpropagated(analytic, run) - held_fixed(analytic)[0][0]
        return [[slopes + bias] for (slopes,) in sampled]

    def held_fixed(part: QuantumScript) -> Table:
        states = SideBySide(part)
        return through_angles(
            part, states.tape, lambda gates: _shifted(gates, _frozen(states, gates, noisy, rng))
        )

    def run_body(gates: QuantumScript) -> Any:
        if noisy:  # the environment must be dropped as it goes
            return read_all(
                gates, DensityMatrix().run(gates.operations, measured_wires(gates)), rng
            )
        return run(gates)

    def of_others(part: QuantumScript) -> Table:
        return through_angles(part, _purified, lambda gates: _shifted(gates, run_body))

    return by_measurement(tape, of_fidelity, of_others)


def _shifted(tape: QuantumScript, run: Run) -> Table:
    tapes, combine = qml.gradients.param_shift(tape)
    return stack_jacobian(tape, combine(list(map(run, tapes))))


def _backpropagated(tape: QuantumScript, run: Run) -> np.ndarray:
    def value(params: Any) -> Any:
        return run(tape.bind_new_parameters(list(params), tape.trainable_params))

    return np.asarray(autograd.grad(value)(np.array(tape.get_parameters(), dtype=float)))


def _purified(tape: QuantumScript) -> QuantumScript:
    body, wires = recorded_body(tape.operations, tape.wires)
    wires += further_wires(wires, body.size - len(wires), None, None)
    return QuantumScript(as_operations(body, wires), tape.measurements, tape.shots)


def _whole_circuit(tape: QuantumScript) -> QuantumScript:
    circuit = overlap_circuit(tape.operations, tape.measurements[0])
    steps = Block(circuit.routine.size, circuit.routine.steps)
    return QuantumScript(as_operations(steps, circuit.wires), [circuit.measurement()], tape.shots)


def _frozen(
    states: SideBySide, anchor: QuantumScript, noisy: bool, rng: np.random.Generator
) -> Run:
    """Runs shifted bodies and targets around the transformation of the unshifted ones."""
    system = range(states.layout.system)

    def factor(ops: list[Any], wires: range) -> np.ndarray:
        return PureState(ops).reduced(wires).array.reshape(2 ** len(system), -1)

    (body, own), target = states.parts(anchor)
    y = factor(*target)
    x = (
        root_factor(DensityMatrix().run(body, system).reduced(system).array)
        if noisy
        else factor(body, own)
    )
    pair = PurifiedPair(x, y)

    def run(tape: QuantumScript) -> Any:
        (moved, _), goal = states.parts(tape)
        bra = dagger(factor(*goal))
        if noisy:
            across = bra @ DensityMatrix().run(moved, system, twins=body).reduced(system).array @ y
        else:
            across = np.linalg.multi_dot([bra, factor(moved, own), dagger(x), y])
        amplitude = frozen_amplitude(pair, states.layout.accuracy.polynomial, across)
        return unwrap_single(frequencies(abs(amplitude) ** 2, tape.shots, rng))

    return run
