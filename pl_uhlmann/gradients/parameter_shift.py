"""Gradients from shots. Each shifted circuit is sampled as its gates would be."""

from functools import partial
from typing import Any

import autograd
import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table, unwrap_single
from pl_uhlmann.circuits.postselection import NO_SHIFT_RULE, postselects
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.circuits.routine import Block
from pl_uhlmann.closed_forms.circuit_value import response
from pl_uhlmann.engines.api import reduced, transition
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.gradients.jacobians import (
    Run,
    SideBySide,
    as_operations,
    by_measurement,
    purify_tape,
    shifted_jacobian,
    through_angles,
)
from pl_uhlmann.linalg.arrays import inverse_or_zero
from pl_uhlmann.linalg.factored_fidelity import pair_of
from pl_uhlmann.linalg.fidelity import pair_fidelity
from pl_uhlmann.measurements.of_states import frequencies
from pl_uhlmann.measurements.overlap_circuit import overlap_circuit
from pl_uhlmann.measurements.pure_states import is_overlap
from pl_uhlmann.measurements.simulation import run_tape


def sampled_jacobian(tape: QuantumScript, context: Context, run: Run) -> Any:
    """The Jacobian of a tape with shots, in PennyLane's nested tuples.

    A fidelity is not linear in the state, so the user's own gates cannot be shifted. What is
    shifted is always a circuit that is linear in each gate, and there are four cases:

    - One overlap is such a circuit already, in which each angle occurs once.
    - At delta=0, or for an envelope gradient, the transformation is held at the unshifted states.
      Each angle then occurs once, and takes two circuits.
    - Otherwise every occurrence of the angle in the long circuit is shifted.
    - But for a noisy body that circuit would hold the purified noise twice over. It gets its exact
      gradient by backpropagation, plus the shot noise of two circuits.
    """
    if tape.trainable_params and postselects(tape.operations):
        raise DeviceError(NO_SHIFT_RULE)
    noisy = any(map(is_noise, tape.operations))
    shifted = partial(shifted_jacobian, run=run)

    def of_overlap(part: QuantumScript) -> Table:
        sides = SideBySide(part, context)
        sample = partial(_sampled_overlap, sides, context)
        return through_angles(part, sides.tape, partial(shifted_jacobian, run=sample))

    def held_fixed(part: QuantumScript) -> Table:
        sides = SideBySide(part, context)
        return through_angles(
            part, sides.tape, lambda gates: shifted_jacobian(gates, _frozen(sides, gates, context))
        )

    def of_fidelity(part: QuantumScript) -> Table:
        layout = part.measurements[0].layout
        if not layout.sampled and is_overlap(part.operations, part.measurements[0]):
            return of_overlap(part)
        frozen = layout.accuracy.envelope or layout.accuracy.exact
        if layout.sampled or not (frozen or noisy):
            return through_angles(part, _whole_circuit, shifted)
        sampled = held_fixed(part)
        if frozen:
            return sampled
        analytic = part.copy(shots=None)
        bias = _backpropagated(analytic, run) - held_fixed(analytic)[0][0]
        return [[gradient + bias] for (gradient,) in sampled]

    def of_others(part: QuantumScript) -> Table:
        # Our own engines, which drop each wire of the purified noise as they go.
        purified = partial(run_tape, context=context) if noisy else run
        return through_angles(part, purify_tape, partial(shifted_jacobian, run=purified))

    return by_measurement(tape, of_fidelity, of_others)


def _backpropagated(tape: QuantumScript, run: Run) -> np.ndarray:
    def value(params: Any) -> Any:
        return run(tape.bind_new_parameters(list(params), tape.trainable_params))

    return np.asarray(autograd.grad(value)(np.array(tape.get_parameters(), dtype=float)))


def _whole_circuit(tape: QuantumScript) -> QuantumScript:
    circuit = overlap_circuit(tape.operations, tape.measurements[0])
    steps = Block(circuit.routine.size, circuit.routine.steps)
    return QuantumScript(as_operations(steps, circuit.wires), [circuit.measurement()], tape.shots)


def _sampled_overlap(sides: SideBySide, context: Context, tape: QuantumScript) -> Any:
    """The shots of one overlap circuit, whose two states lie side by side on the tape."""
    rho, sigma = map(reduced, sides.task(tape, "backprop").preparations)
    return unwrap_single(frequencies(pair_fidelity(pair_of(rho, sigma)), tape.shots, context.rng))


def _frozen(sides: SideBySide, anchor: QuantumScript, context: Context) -> Run:
    """Runs a shifted body or target around the transformation of the unshifted ones.

    Write ρ = XX† and σ = YY†, with X†Y = Σ s |l⟩⟨r|. If X moves to X′, the amplitude of all zeros
    is Σ P(s)/s · ⟨Yr| X′X† |Yr⟩. If Y moves to Y′, it is Σ P(s)/s · ⟨Xl| YY′† |Xl⟩.
    """
    task = sides.task(anchor, "backprop")
    rho, sigma = map(reduced, task.preparations)
    pair, polynomial = pair_of(rho, sigma), sides.accuracy.polynomial
    (x, y), (left, values, right) = pair.factors, pair.svd
    weights = np.sign(values) if polynomial is None else response(polynomial, values)
    weights = weights * inverse_or_zero(values)

    def run(tape: QuantumScript) -> Any:
        (body, target), moved = task.preparations, sides.task(tape, "backprop").preparations
        if _numbers(moved[1]) == _numbers(target):
            amplitude = weights @ transition(moved[0], body, y @ right)
        else:
            amplitude = weights @ transition(moved[1], target, x @ left).conj()
        return unwrap_single(frequencies(abs(amplitude) ** 2, tape.shots, context.rng))

    return run


def _numbers(preparation: Preparation) -> list[bytes]:
    return [np.asarray(p).tobytes() for op in preparation.operations for p in op.data]
