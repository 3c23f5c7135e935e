"""PennyLane's own measurements, of a density matrix in any framework."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import qubit_mixed
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import unwrap_single
from pl_uhlmann.linalg.arrays import Array, as_complex, is_traced, like, namespace
from pl_uhlmann.networks.density_matrix import marginal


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
