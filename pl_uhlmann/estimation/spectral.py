"""`estimate_fidelity(method="spectral")`: √F as the sum of singular values, each read once."""

import math

import numpy as np

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.antisymmetric import Antisymmetric
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.closed_forms.clock import Clock, is_predicted, least_clock, predicted_clock
from pl_uhlmann.estimation.cost import Cost
from pl_uhlmann.estimation.plan import FidelityEstimate
from pl_uhlmann.estimation.runner import DeviceRunner
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.spectral import Selection, SpectralReadings


def require_circuits(states: tuple[GivenState, GivenState]) -> tuple[Oracle, Oracle]:
    rho, sigma = states
    if not (isinstance(rho, Oracle) and isinstance(sigma, Oracle)):
        raise ValueError(
            'method="spectral" reflects about both states thousands of times, which takes their '
            'circuits. From copies, use method="iterative" or "shallow".'
        )
    return rho, sigma


def estimate(
    start: Oracle,
    other: Oracle,
    system: int,
    runner: DeviceRunner,
    delta: float,
    confidence: float,
    most: float,
) -> FidelityEstimate:
    """One shot of one circuit. If `other` is on the system alone, it has one singular value.

    The estimate Σ |sin φₖ| errs by no more than the sum of the errors in the angles φₖ.
    """
    if most < runner.least_shots:
        raise ValueError(
            f"max_shots is {most}, and the device runs no fewer than {runner.least_shots} shots of "
            "a circuit. Raise max_shots."
        )
    log, readings = runner.device.log, 2 ** (other.width - system)
    least = least_clock(readings, delta, 1 - confidence)
    # Another machine may round its way to a neighbouring clock, and must resume with this one.
    clock = Clock(*log.notes.setdefault("clock", [least.size, least.shape]))
    offsets = clock.spacing * log.rng.random(readings)

    def circuit(spare: int) -> SpectralReadings:
        selection = Selection(start, other, system, clock, spare_taken(start.width + 1, spare))
        return SpectralReadings(selection, tuple(offsets.tolist()))

    outcomes = runner.clock_readings(circuit(runner.spare_beside(circuit(0))))
    root = min(1.0, float(np.abs(np.sin(offsets + clock.spacing * outcomes)).sum()))
    depth = readings * clock.queries
    return FidelityEstimate(
        root_fidelity=root,
        interval=(max(0.0, root - delta), min(1.0, root + delta)),
        confidence=confidence,
        method="spectral",
        degree=0,
        queries=depth * runner.spent,
        copies=0,
        shots=runner.spent,
        max_depth=depth,
    )


def predicted_queries(purifying: int, delta: float, confidence: float) -> int:
    return 2**purifying * predicted_clock(2**purifying, delta, 1 - confidence).queries


def cost(state: Oracle, purifying: int, delta: float, confidence: float, spare_wires: int) -> Cost:
    """Counted from the circuit itself, or past that circuit's limits from its repeated parts."""
    readings, spare = 2**purifying, spare_taken(state.width + 1, spare_wires)
    clock = predicted_clock(readings, delta, 1 - confidence)
    selection = Selection(state, state, state.width - purifying, clock, spare)
    if predicted := is_predicted(readings, delta):
        # Each turn brings about one gate of the window, and each pair of registers four marks.
        pair = Antisymmetric(purifying, 2)
        each_pair = pair.controlled_swap.two_qubit_gates + 4 * pair.all_ones.two_qubit_gates
        turns = readings * clock.size // 2
        gates = turns * (selection.turn.two_qubit_gates + 1) + math.comb(readings, 2) * each_pair
    else:
        gates = SpectralReadings(selection, (clock.spacing / 2,) * readings).two_qubit_gates
    return Cost(
        degree=0,
        queries=readings * clock.queries,
        copies=0,
        qubits=selection.wires_for(readings, reuse=True),
        two_qubit_gates=gates,
        extrapolated=predicted,
        qubits_without_reset=selection.wires_for(readings, reuse=False),
    )
