"""The adjoint method: one backward pass through each trainable state, on any engine."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table
from pl_uhlmann.circuits.record import has_channels
from pl_uhlmann.engines.api import Simulation, engine_for, forecast
from pl_uhlmann.engines.base import Gradient
from pl_uhlmann.engines.task import Context
from pl_uhlmann.gradients.jacobians import (
    Run,
    SideBySide,
    by_measurement,
    purify_tape,
    shifted_jacobian,
    through_angles,
)
from pl_uhlmann.gradients.on_backend import general_jacobian
from pl_uhlmann.measurements.of_states import is_mean, observable_of
from pl_uhlmann.measurements.tasks import task_of, trainable_gates


def adjoint_jacobian(tape: QuantumScript, context: Context, run: Run) -> Any:
    """The Jacobian of a tape without shots, in PennyLane's nested tuples."""
    return by_measurement(tape, partial(_of_fidelity, context), partial(_of_others, context, run))


def _of_fidelity(context: Context, tape: QuantumScript) -> Table:
    """The comparison gives a cotangent for each state, which that state carries to its gates."""
    sides = SideBySide(tape, context)
    # The gates below are always plain. It is the user's body that must suit a chain.
    on_chain = (
        context.truncation and engine_for(task_of(tape, context, "adjoint"), context).holds_chains
    )
    allowed = context if on_chain else replace(context, truncation=None)

    def rule(gates: QuantumScript) -> Table:
        task = sides.task(gates, "adjoint")
        engine = engine_for(task, allowed)
        forecast(engine)
        rho, sigma = map(engine.prepare, task.preparations)
        pair = engine.compare(rho, sigma, task.preparations[0].kept)
        context.note_error(*pair.error)
        gradient: Gradient = {}
        if task.preparations[0].trainable:
            gradient |= rho.vjp(pair.cotangent(0, sides.accuracy))
        if task.preparations[1].trainable:
            gradient |= sigma.vjp(pair.cotangent(1, sides.accuracy))
        return [[_in_order(gradient, gates)]]

    return through_angles(tape, sides.tape, rule)


def _of_others(context: Context, run: Run, tape: QuantumScript) -> Table:
    if has_channels(tape.operations):
        return through_angles(tape, purify_tape, partial(_of_others, context, run))
    engine = engine_for(task_of(tape, context, "adjoint"), context)
    if engine.delegates:
        return general_jacobian(context, tape, run)

    def rule(gates: QuantumScript) -> Table:
        if not all(is_mean(m) and engine.has_vjp(m.obs) for m in gates.measurements):
            _require_linear(gates)
            return shifted_jacobian(gates, run)
        task = task_of(gates, context, "adjoint")
        state = Simulation(task, context).first
        return [[_in_order(state.mean_vjp(observable_of(m)), gates) for m in gates.measurements]]

    return through_angles(tape, purify_tape, rule)


def _in_order(gradient: Gradient, gates: QuantumScript) -> np.ndarray:
    return np.array([gradient[gate] for gate in trainable_gates(gates)])


def _require_linear(tape: QuantumScript) -> None:
    for measured in tape.measurements:
        if not isinstance(measured, (ExpectationMP, ProbabilityMP, VarianceMP)):
            raise qml.exceptions.DeviceError(
                f"The MPS backend does not differentiate {measured}. Measure a fidelity, a mean, a "
                'variance or probabilities, or use diff_method="backprop".'
            )
