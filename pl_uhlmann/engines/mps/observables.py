"""Sums of products of one-wire operators, applied to a matrix product state."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.linalg.mps import apply_piece

Term: TypeAlias = tuple[complex, dict[Hashable, np.ndarray]]


@functools.cache
def _pauli(letter: str) -> np.ndarray:
    return getattr(qml, letter).compute_matrix()


def product_terms(observable: Any) -> list[Term] | None:
    """The observable as such a sum, if it is one."""
    if (sentence := observable.pauli_rep) is not None:
        return [
            (complex(weight), {wire: _pauli(letter) for wire, letter in word.items()})
            for word, weight in sentence.items()
        ]
    factors = observable.operands if isinstance(observable, qml.ops.Prod) else [observable]
    if len(factors) == len(observable.wires) and all(len(f.wires) == 1 for f in factors):
        return [(1.0, {f.wires[0]: np.asarray(f.matrix()) for f in factors})]
    return None


def applied(
    terms: Sequence[Term], sites: Mapping[Hashable, int], tensors: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The sum times the state. A bond holds "not begun", "done", and each term under way."""
    lanes = [2] * (len(tensors) + 1)
    entries: list[list[tuple[int, int, np.ndarray]]] = [[] for _ in tensors]
    for weight, factors in terms:
        placed = {sites[wire]: matrix for wire, matrix in factors.items()} or {0: np.eye(2)}
        lane, last = 0, max(placed)
        for site in range(min(placed), last + 1):
            after = 1 if site == last else lanes[site + 1]
            lanes[site + 1] += site != last
            entries[site].append(
                (lane, after, placed.get(site, np.eye(2)) * (1 if lane else weight))
            )
            lane = after
    require_memory(
        2 * COMPLEX_BYTES * sum(max(lanes) ** 2 * tensor.size for tensor in tensors),
        f"An observable with {max(lanes) - 2} terms across one bond",
        "Measure it in parts.",
    )
    result = []
    for site, tensor in enumerate(tensors):
        piece = np.zeros((lanes[site], 2, 2, lanes[site + 1]), dtype=complex)
        for lane, after, matrix in [(0, 0, np.eye(2)), (1, 1, np.eye(2)), *entries[site]]:
            piece[lane, :, :, after] += matrix
        piece = piece if site else piece[:1]
        result.append(apply_piece(piece[..., 1:] if site == len(tensors) - 1 else piece, tensor))
    return result
