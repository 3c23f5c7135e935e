"""Pairs of an effect and its count, for any measurement on a few qubits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pl_uhlmann.counts.forms.shots import whole_shots
from pl_uhlmann.counts.matrices import MatrixCounts, require_few_qubits
from pl_uhlmann.linalg.arrays import concrete, dagger
from pl_uhlmann.readers.classes import library_of
from pl_uhlmann.readers.states import read_array

_TYPED = 1e-3  # the error of a matrix that was typed in to a few digits


def is_list_of_effects(value: Any) -> bool:
    def is_pair(item: Any) -> bool:
        is_two = isinstance(item, (list, tuple)) and len(item) == 2
        return is_two and not np.isscalar(item[0]) and np.ndim(item[1]) == 0

    return isinstance(value, (list, tuple)) and bool(value) and all(map(is_pair, value))


def effect_counts(pairs: Sequence[tuple[Any, Any]], reverse: bool) -> MatrixCounts:
    """`reverse` says that plain arrays have qubit 0 as their last factor."""
    read = [_effect(f"counts[{k}][0]", pair[0], reverse) for k, pair in enumerate(pairs)]
    effects = [effect for effect, _ in read]
    if len(sides := sorted(set(map(len, effects)))) > 1:
        raise ValueError(f"counts has effects of the dimensions {sides}. Give all on every qubit.")
    weights = [np.trace(effect).real for effect, is_ket in read if is_ket]
    if weights and np.ptp(weights) > 10 * _TYPED * max(weights):
        raise ValueError(
            "counts has kets of different norms, which may be weights or an oversight. Normalise "
            "each ket, or give a weighted effect as its matrix."
        )
    counts = whole_shots("counts", [count for _, count in pairs])
    return MatrixCounts(np.array(effects), counts)


def _effect(name: str, given: Any, reverse: bool) -> tuple[np.ndarray, bool]:
    """The matrix, and whether it was given as a ket, which stands for its projector."""
    array = np.asarray(concrete(read_array(name, given)), dtype=complex)
    side = len(array) if array.ndim else 0
    if side < 2 or side & (side - 1) or array.shape not in ((side,), (side, 1), (side, side)):
        raise ValueError(
            f"{name} has the shape {array.shape}. An effect is a ket or a square matrix on qubits."
        )
    qubits = side.bit_length() - 1
    require_few_qubits(qubits)
    effect = array if array.size > side else np.outer(array, array.conj())
    least, size = np.linalg.eigvalsh(effect)[0], abs(effect).max()
    if not size or max(abs(effect - dagger(effect)).max(), -least) > _TYPED * size:
        raise ValueError(
            f"{name} is no effect, which is Hermitian, not zero, and has no negative eigenvalue. "
            "For an observable, give the projector of each of its outcomes."
        )
    if reverse and library_of(given) != "qiskit":  # whose objects are turned as they are read
        order = np.arange(side).reshape([2] * qubits).T.ravel()
        effect = effect[np.ix_(order, order)]
    return effect, array.size == side
