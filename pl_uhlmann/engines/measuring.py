"""Fidelities and other measurements, read from one simulated state."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.devices import qubit, qubit_mixed
from pennylane.measurements import ExpectationMP, ProbabilityMP, Shots, VarianceMP
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.matrices import Purified
from pl_uhlmann.circuits.routine import Block, Call, Routine
from pl_uhlmann.closed_forms.circuit_value import circuit_value
from pl_uhlmann.closed_forms.density_matrix import marginal
from pl_uhlmann.engines.density.state import DensityMatrix
from pl_uhlmann.engines.estimator_circuits import measurements_on
from pl_uhlmann.engines.memory import require_matrices
from pl_uhlmann.engines.statevector.state import PureState, prepare_ket
from pl_uhlmann.math.arrays import Array, as_complex, is_traced, like, namespace
from pl_uhlmann.math.factored_fidelity import Reduced, pair_of
from pl_uhlmann.measurements.process import FidelityMP
from pl_uhlmann.measurements.results import Table, nest_results, tabulate_results, unwrap_single

Simulated: TypeAlias = PureState | DensityMatrix
Preparer: TypeAlias = Callable[[Routine, int], Array]


def measured_wires(tape: QuantumScript) -> list[Any]:
    """The wires whose state the measurements depend on."""
    each = (m.system_wires if isinstance(m, FidelityMP) else m.wires for m in tape.measurements)
    return list(dict.fromkeys(wire for wires in each for wire in wires))


def read_all(
    tape: QuantumScript,
    state: Simulated,
    rng: np.random.Generator,
    prepare: Preparer = prepare_ket,
    **sampling: Any,
) -> Any:
    """The tape's results. `prepare` simulates the targets."""
    others = [m for m in tape.measurements if not isinstance(m, FidelityMP)]
    table: Table = [[] for _ in range(max(1, tape.shots.num_copies))]
    if others:
        table = read_others(QuantumScript([], others, tape.shots), state, rng=rng, **sampling)
    for position, measurement in enumerate(tape.measurements):
        if isinstance(measurement, FidelityMP):
            value = _fidelity(measurement, state, prepare)
            for row, entry in zip(table, frequencies(value, tape.shots, rng), strict=True):
                row.insert(position, entry)
    return nest_results(table)


def frequencies(probability: Array, shots: Shots, rng: np.random.Generator) -> list[Array]:
    """How often an outcome occurs, for each entry of the shot vector."""
    if not shots:
        return [probability]
    probability = np.clip(np.asarray(probability, dtype=float), 0, 1)
    return [np.float64(1) * rng.binomial(count, probability) / count for count in shots]


def _fidelity(measurement: FidelityMP, state: Simulated, prepare: Preparer) -> Array:
    comparison: Any = measurement.comparison
    rho = state.reduced(measurement.system_wires)
    # An envelope gradient depends on how the purification moves, so it needs the circuit's own.
    purifies = comparison.accuracy.envelope and not comparison.accuracy.exact
    values: list[Array] = []
    for target in comparison.targets:
        sigma = reduced_state(target.preparation, comparison.system, prepare, purifies)
        own = rho
        if comparison.listed and rho.array.ndim > 2:
            own = Reduced(rho.array[len(values)], rho.is_factor)
        values.append(circuit_value(pair_of(own, sigma), comparison.accuracy))
    if not comparison.listed:
        return values[0]
    xp = namespace(*values)
    return xp.real(xp.stack(list(as_complex(*values))))


def reduced_state(
    routine: Routine, system: int, prepare: Preparer = prepare_ket, purifies: bool = False
) -> Reduced:
    """A trainable density matrix stays one, unless it `purifies`: its rank may be about to grow."""
    routine = _without_idle(routine, system)
    if isinstance(routine, Purified) and not purifies:
        return Reduced(routine.params[0], False)
    return Reduced(prepare(routine, system), True)


def _without_idle(routine: Routine, system: int) -> Routine:
    """The same state of the system, less any idle wires that it was put beside."""
    if isinstance(routine, Block) and len(routine.items) == 1:
        (step,) = routine.items
        leading = tuple(range(max(system, len(step.wires))))
        if isinstance(step, Call) and step.repeats == 1:
            anywhere = isinstance(step.routine, Purified) and step.routine.system == system
            if step.wires == leading or (anywhere and step.wires[:system] == leading[:system]):
                return step.routine
    return routine


def read_others(tape: QuantumScript, state: Simulated, **sampling: Any) -> Table:
    """The results of measurements of PennyLane's own, each of which names its wires."""
    wires = measured_wires(tape)
    if isinstance(state, PureState):
        wires += [wire for wire in state.tensor.labels if wire not in wires]
        require_matrices(measurements_on(tape, wires))
    array, final = state.reduced(wires).array, measurements_on(tape, wires)
    batch = tuple(array.shape[:-2])
    if isinstance(state, PureState):
        ket = namespace(array).reshape(array, batch + (2,) * len(wires))
        return tabulate_results(
            tape, qubit.measure_final_state(final, ket, bool(batch), **sampling)
        )
    return tabulate_results(tape, measure_density(final, array, **sampling))


def measure_density(final: QuantumScript, matrix: Array, **sampling: Any) -> Any:
    """The results of a tape of measurements on the wires 0, 1, 2, … of this density matrix."""
    batch, width = tuple(matrix.shape[:-2]), matrix.shape[-1].bit_length() - 1
    state = namespace(matrix).reshape(matrix, batch + (2,) * 2 * width)
    if final.shots or sampling.get("readout_errors") is not None or not is_traced(matrix):
        return qubit_mixed.measure_final_state(final, state, bool(batch), **sampling)
    return unwrap_single(
        [_differentiable(m, matrix, state, range(width)) for m in final.measurements]
    )


def _differentiable(measured: Any, matrix: Array, state: Array, wires: Sequence[int]) -> Any:
    """PennyLane's own means and probabilities have NaN gradients where an outcome is impossible."""
    if isinstance(measured, ProbabilityMP) and measured.obs is None and measured.mv is None:
        return marginal(matrix, measured.wires.tolist() or wires)
    if isinstance(measured, (ExpectationMP, VarianceMP)) and measured.obs is not None:
        observable, matrix = as_complex(qml.matrix(measured.obs, wires), matrix)
    elif isinstance(measured, (ExpectationMP, VarianceMP)):
        diagonal = qml.math.expand_matrix(np.diag(measured.eigvals()), measured.wires, wires)
        observable = like(diagonal, matrix)
    else:
        return qubit_mixed.measure(measured, state, matrix.ndim > 2)
    xp = namespace(matrix, observable)
    mean = xp.real(xp.sum(xp.conj(observable) * matrix, axis=(-2, -1)))
    if isinstance(measured, ExpectationMP):
        return mean
    return xp.real(xp.sum(xp.conj(observable) * (observable @ matrix), axis=(-2, -1))) - mean**2
