"""The matrices of a chain's gates and channels, and derivatives carried back to their numbers.

They are made here, in double precision, and not in the user's framework. F depends on the square
root of a weight, so one that single precision would round away still matters.

A superoperator's index is (row, column) for each of its wires in turn. A gradient G in an array
means that the value changes by Re Σ G ∘ d array.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import autograd
import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.linalg.arrays import Array, dagger, namespace, permute, real_if_possible
from pl_uhlmann.linalg.mps import ROUNDING, svd
from pl_uhlmann.networks.fusion import wires_swapped
from pl_uhlmann.networks.superoperators import conjugation_superoperator, noise_of_kind


class Part(NamedTuple):
    """A gate or channel of PennyLane's. For `qml.QubitChannel`, `params` are Kraus matrices."""

    kind: Any
    settings: tuple[Any, ...]
    wires: tuple[int, ...]
    params: tuple[Array, ...]


class Action(NamedTuple):
    """The product of some parts, given by their places, on one or two wires."""

    wires: tuple[int, ...]
    parts: tuple[int, ...]


class ActionMatrices:
    """`numbers` are NumPy values for the parts' `params`, and `wanted` the places of some."""

    def __init__(
        self, parts: Sequence[Part], numbers: Sequence[Any], wanted: Collection[int] = ()
    ) -> None:
        self._starts = list(itertools.accumulate((len(p.params) for p in parts), initial=0))
        spans = [range(*ends) for ends in itertools.pairwise(self._starts)]
        self.parts = [
            part._replace(params=tuple(_in_double(part, numbers[k]) for k in span))
            for part, span in zip(parts, spans, strict=True)
        ]
        self._moving = [any(k in wanted for k in span) for span in spans]
        self._pull_backs: list[tuple[list[int], Callable[[np.ndarray], Any]]] = []

    def moves(self, action: Action) -> bool:
        """Whether a derivative is wanted in any of its numbers."""
        return any(self._moving[k] for k in action.parts)

    @cached_property
    def _superoperators(self) -> dict[int, np.ndarray]:
        """That of each part. All of one kind are worked out, and differentiated, in one call."""
        groups = defaultdict(list)
        for k, (kind, settings, wires, params) in enumerate(self.parts):
            groups[kind, settings, len(wires), len(params), self._moving[k]].append(k)
        found: dict[int, np.ndarray] = {}
        for (kind, settings, count, _, moving), places in groups.items():
            function = partial(_stacked_superoperators, kind, settings, count)
            columns = tuple(
                map(np.array, zip(*(self.parts[k].params for k in places), strict=True))
            )
            if moving:
                pull_back, stack = autograd.make_vjp(function)(columns)
                self._pull_backs.append((places, pull_back))
            else:
                stack = function(columns)
            found.update(zip(places, itertools.cycle(np.asarray(stack))))
        return found

    def _factors(self, action: Action) -> list[np.ndarray]:
        """The superoperator of each part of an action, on all the action's wires."""
        return [
            _on(self._superoperators[k], self.parts[k].wires, action.wires) for k in action.parts
        ]

    def superoperator(self, action: Action) -> np.ndarray:
        return real_if_possible(reduce(np.matmul, reversed(self._factors(action))))

    def kraus(self, action: Action) -> np.ndarray:
        """Orthogonal Kraus matrices, as the columns of a matrix whose rows are (output, input).

        They are products of the parts' own. The eigenvectors of a Choi matrix would lose every
        weight below 10⁻¹⁵, where these keep an amplitude of that size.
        """
        size = 2 ** len(action.wires)
        columns = np.eye(size).reshape(-1, 1)
        for part in map(self.parts.__getitem__, action.parts):
            matrices = _on(_kraus_matrices(part), part.wires, action.wires)
            product = matrices @ columns.reshape(size, -1)  # (Kraus, output, (input, column))
            columns = (
                product.reshape(len(matrices), size**2, -1).swapaxes(0, 1).reshape(size**2, -1)
            )
            columns = _orthogonal(columns) if len(matrices) > 1 else columns
        return real_if_possible(columns)

    def gradients(self, in_actions: Mapping[Action, np.ndarray]) -> dict[int, np.ndarray]:
        """The gradient in each wanted number, from those in the actions' superoperators."""
        in_parts = {}
        for action, gradient in in_actions.items():
            factors = self._factors(action)
            # Backpropagation through a product of matrices: each factor's gradient is that of the
            # product so far, times the transpose of the factors before it.
            before = itertools.accumulate(
                factors[:-1], lambda done, factor: factor @ done, initial=np.eye(len(gradient))
            )
            for k, factor, earlier in reversed(
                list(zip(action.parts, factors, before, strict=True))
            ):
                in_parts[k] = _back_on(gradient @ earlier.T, self.parts[k].wires, action.wires)
                gradient = factor.T @ gradient
        found: dict[int, np.ndarray] = {}
        for places, pull_back in self._pull_backs:
            columns = pull_back(np.array([in_parts[k] for k in places], dtype=complex))
            if self.parts[places[0]].kind is qml.QubitChannel:
                columns = _keeping_trace(np.array(columns), [self.parts[k].params for k in places])
            for offset, column in enumerate(columns):
                found.update(zip((self._starts[k] + offset for k in places), column, strict=True))
        return found


def superoperator_gradient(kraus: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The gradient in an action's superoperator, from that in its `kraus` columns K = U s.

    A change of the Choi matrix C = K K† leaves K free by a unitary, so take the least change of K.
    In the basis U, completed with values s = 0, that is dK_ij = dC_ij s_j / (s_i² + s_j²).
    """
    basis, triangle = np.linalg.qr(kraus, mode="complete")
    values = np.linalg.norm(triangle, axis=1)
    own = values[: kraus.shape[1]]
    inside = (basis.T @ gradient) / (values[:, None] ** 2 + own**2)
    in_choi = basis.conj() @ inside @ kraus.T
    # The Choi matrix has the axes (row out, row in, column out, column in), each for all wires.
    count = len(kraus).bit_length() // 2
    order = [side * count + w for io in (0, 1) for w in range(count) for side in (io, 2 + io)]
    return in_choi.reshape((2,) * 4 * count).transpose(order).reshape(len(kraus), -1)


def _keeping_trace(gradients: np.ndarray, kraus: Sequence[Any]) -> np.ndarray:
    """Less the part that would change Σ K†K. The axes are (Kraus index, part, matrix)."""
    matrices = np.swapaxes(kraus, 0, 1).conj()
    radial = np.sum(dagger(matrices) @ gradients, axis=0)
    return gradients - matrices @ (radial + dagger(radial)) / 2


def _orthogonal(columns: np.ndarray) -> np.ndarray:
    """The fewest orthogonal columns with the same K K†, and real ones if that is real."""
    if not (columns @ dagger(columns)).imag.any():
        columns = np.hstack([columns.real, columns.imag])
    norms = np.linalg.norm(columns, axis=0)
    columns, norms = columns[:, norms > ROUNDING], norms[norms > ROUNDING]
    # Most channels' own are orthogonal already, and an SVD would blur their exact zeros.
    if np.abs(dagger(columns / norms) @ (columns / norms) - np.eye(len(norms))).max() < ROUNDING:
        return columns
    left, values, _ = svd(columns)
    return (left * values)[:, values > ROUNDING]


def _in_double(part: Part, number: Any) -> Any:
    return np.asarray(number, complex) if part.kind is qml.QubitChannel else float(np.real(number))


def _kraus_matrices(part: Part) -> np.ndarray:
    """With the axes (Kraus index, output, input). A gate has one."""
    if part.kind is qml.QubitChannel:
        return np.array(part.params)
    if part.kind in ELEMENTARY:
        return np.asarray(part.kind.compute_matrix(*part.params))[None]
    return noise_of_kind(part.kind, part.params, part.settings).kraus()


def _stacked_superoperators(kind: Any, settings: Any, count: int, columns: Any) -> Array:
    """`columns` hold each of the kind's numbers, for many parts on `count` wires."""
    if kind is qml.QubitChannel or kind in ELEMENTARY:
        matrices = columns if kind is qml.QubitChannel else [kind.compute_matrix(*columns)]
        stack = sum(conjugation_superoperator(matrix, matrix) for matrix in matrices)
    else:
        stack = noise_of_kind(kind, list(columns), settings).matrix()
    # From (all rows, all columns) to (row, column) for each wire, on the output and the input.
    xp, order = namespace(stack), [0, 1, 3, 2, 4, 5, 7, 6, 8] if count == 2 else list(range(5))
    by_wire = permute(xp.reshape(stack, (-1,) + (2,) * 4 * count), order)
    return xp.reshape(by_wire, (-1, 4**count, 4**count))


def _on(matrix: np.ndarray, own: Sequence[int], wires: Sequence[int]) -> np.ndarray:
    """A matrix on the wires `own`, or a stack of them, as one on `wires`."""
    if own == wires:
        return matrix
    if len(own) == 1:
        matrix = np.kron(matrix, np.eye(matrix.shape[-1]))
    return matrix if own[0] == wires[0] else wires_swapped(matrix)


def _back_on(gradient: np.ndarray, own: Sequence[int], wires: Sequence[int]) -> np.ndarray:
    """The transpose of `_on`, for a superoperator."""
    gradient = gradient if own[0] == wires[0] else wires_swapped(gradient)
    return gradient if len(own) == len(wires) else np.einsum("ajbj->ab", gradient.reshape((4,) * 4))
