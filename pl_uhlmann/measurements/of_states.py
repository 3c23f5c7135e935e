"""PennyLane's own measurements, of a state that an engine has prepared."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import qubit, qubit_mixed
from pennylane.measurements import (
    DensityMatrixMP,
    ExpectationMP,
    MutualInfoMP,
    ProbabilityMP,
    PurityMP,
    Shots,
    VarianceMP,
    VnEntropyMP,
)
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table, tabulate_results, unwrap_single
from pl_uhlmann.engines.base import PreparedState
from pl_uhlmann.linalg.arrays import Array, as_complex, is_traced, like, namespace
from pl_uhlmann.linalg.padding import qubits_for
from pl_uhlmann.networks.density_matrix import marginal, require_density
from pl_uhlmann.templates.overlap import AllZero, all_zero, is_all_zero

_OF_A_MATRIX = (DensityMatrixMP, MutualInfoMP, PurityMP, VnEntropyMP)


def measure_state(
    state: PreparedState, tape: QuantumScript, rng: np.random.Generator, jointly: bool = True
) -> Table:
    """The results of the tape's measurements. Its operations are not read.

    Unless `jointly`, each measurement takes only its own wires from the state, and its own shots.
    """
    if (table := state.measured_by_backend(tape.measurements, tuple(tape.shots))) is not None:
        return table
    columns = {}  # by the place of a measurement, its result for each entry of the shot vector
    for place, measured in enumerate(tape.measurements):
        # From shots, only the probability of all zeros follows from its mean.
        by_mean = is_mean(measured) and (not tape.shots or is_all_zero(measured))
        if by_mean and (mean := state.mean(observable_of(measured))) is not None:
            columns[place] = frequencies(mean, tape.shots, rng)
    rest = [place for place in range(len(tape.measurements)) if place not in columns]
    # PennyLane would make the density matrix of all wires, and not of the measured ones.
    if not jointly or any(isinstance(m, _OF_A_MATRIX) for m in tape.measurements):
        groups = [[place] for place in rest]
    else:
        groups = [rest] if rest else []
    for group in groups:
        own = QuantumScript([], [tape.measurements[place] for place in group], tape.shots)
        rows = tabulate_results(own, _measure_reduced(state, own, rng))
        columns.update(zip(group, map(list, zip(*rows, strict=True)), strict=True))
    return [list(row) for row in zip(*(columns[place] for place in sorted(columns)), strict=True)]


def is_mean(measured: Any) -> bool:
    return isinstance(measured, ExpectationMP) and measured.obs is not None


@qml.QueuingManager.stop_recording()
def observable_of(mean: ExpectationMP) -> Any:
    """Engines know the projector on all zeros by its class, which a transform may have lost."""
    is_rebuilt = is_all_zero(mean) and not isinstance(mean.obs, AllZero)
    return all_zero(mean.wires) if is_rebuilt else mean.obs


def _measure_reduced(state: PreparedState, tape: QuantumScript, rng: np.random.Generator) -> Any:
    wires = tape.wires.labels
    if of_a_matrix := isinstance(tape.measurements[0], _OF_A_MATRIX):
        require_density(len(wires))
    reduced = state.reduced(wires)
    if of_a_matrix or not reduced.is_factor:
        return measure_density(measurements_on(tape, wires), reduced.density, rng=rng)
    factor = reduced.array  # (any batch, the measured wires, the other wires)
    others, batch = qubits_for(factor.shape[-1]), tuple(factor.shape[:-2])
    ket = namespace(factor).reshape(factor, batch + (2,) * (len(wires) + others))
    final = measurements_on(tape, [*wires, *(object() for _ in range(others))])
    return qubit.measure_final_state(final, ket, bool(batch), rng=rng)


def measure_density(final: QuantumScript, matrix: Array, **sampling: Any) -> Any:
    """The results of a tape of measurements on the wires 0, 1, 2, … of this density matrix."""
    batch, width = tuple(matrix.shape[:-2]), matrix.shape[-1].bit_length() - 1
    state = namespace(matrix).reshape(matrix, batch + (2,) * 2 * width)
    if final.shots or not is_traced(matrix):
        return qubit_mixed.measure_final_state(final, state, bool(batch), **sampling)
    return unwrap_single(
        [_differentiable(m, matrix, state, range(width)) for m in final.measurements]
    )


def _differentiable(measured: Any, matrix: Array, state: Array, wires: Sequence[int]) -> Any:
    """PennyLane's own means and probabilities have NaN gradients where an outcome is impossible."""
    if isinstance(measured, ProbabilityMP):
        with qml.QueuingManager.stop_recording():
            for turn in measured.diagonalizing_gates():
                state = qubit_mixed.apply_operation(turn, state, is_state_batched=matrix.ndim > 2)
        turned = namespace(state).reshape(state, tuple(matrix.shape))
        return marginal(turned, measured.wires.tolist() or wires)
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


def measurements_on(tape: QuantumScript, wires: Sequence[Hashable]) -> QuantumScript:
    """The tape's measurements alone, with `wires` renamed 0, 1, 2, …."""
    renamed = {wire: k for k, wire in enumerate(wires)}
    ops = [qml.Identity(k) for k in range(len(wires))]
    return QuantumScript(ops, [m.map_wires(renamed) for m in tape.measurements], tape.shots)


def frequencies(probability: Array, shots: Shots, rng: np.random.Generator) -> list[Array]:
    """How often an outcome occurs, for each entry of the shot vector."""
    if not shots:
        return [probability]
    probability = np.clip(np.asarray(probability, dtype=float), 0, 1)
    return [np.float64(1) * rng.binomial(count, probability) / count for count in shots]
