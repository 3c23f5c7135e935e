"""A kind of gate or channel as rows of a network's table, in the space that the network is in."""

from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.gates import SELF_INVERSE
from pl_uhlmann.engines.dense.stacks import Kind
from pl_uhlmann.engines.lowering import settings_of
from pl_uhlmann.linalg.arrays import Array, like, matmul, namespace, summed_to
from pl_uhlmann.linalg.primitives import PullBack
from pl_uhlmann.networks.rotations import Rotation
from pl_uhlmann.networks.superoperators import conjugation_superoperator, is_named

Space: TypeAlias = Literal["ket", "matrix", "hermitian"]
"""What a wire holds: two amplitudes, the four entries of a matrix, or four real coordinates."""

HERMITIAN = np.array([[1, 0, 0, 0], [0, 1, -1j, 0], [0, 1, 1j, 0], [0, 0, 0, 1]])
"""The columns are |0⟩⟨0|, X, Y and |1⟩⟨1|.

As in the Pauli basis, states and channels are then real, which is four times fewer multiplications.
Unlike I and Z, these keep a small population's digits.
"""


def rows_of(kind: Kind, space: Space, square: bool, twin: Kind | None = None) -> Array:
    """With the axes (step, any batch, output, input), in the framework of the kind's numbers.

    If they must be `square`, a state is padded. A `twin` acts on the right of a density matrix.
    """
    first = kind.steps[0]
    is_plain = type(first) in SELF_INVERSE or is_named(first)
    if is_plain and twin is None and all(isinstance(number, float) for number in kind.numbers):
        return _constant_rows(_ByValue(kind), space)
    stack = kind.stack()
    if space == "ket" and square and stack.shape[-1] == 1:
        return stack * like(np.eye(1, stack.shape[-2]), stack)
    return _in_space(stack, kind, space, twin)


class _ByValue:
    """A kind whose numbers are floats, as the key of a cache."""

    def __init__(self, kind: Kind) -> None:
        first = kind.steps[0]
        self.kind, self._key = kind, (type(first), settings_of(first), *kind.numbers)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return bool(self._key == other._key)


@lru_cache(maxsize=64)
def _constant_rows(given: _ByValue, space: Space) -> np.ndarray:
    return _in_space(given.kind.stack(), given.kind, space)


def _in_space(stack: Array, kind: Kind, space: Space, twin: Kind | None = None) -> Array:
    if space == "ket":
        return stack
    if not kind.is_channel:
        stack = conjugation_superoperator(stack, stack if twin is None else twin.stack())
    return _in_basis(stack, len(kind.steps[0].wires), space)


def _in_basis(superoperators: Array, wires: int, space: Space) -> Array:
    stack = _between(superoperators, wires, space)
    return namespace(stack).real(stack) if space == "hermitian" else stack


def _between(stack: Array, wires: int, space: Space, backwards: bool = False) -> Array:
    """Changes the basis on both sides of each superoperator, or takes a gradient back."""
    if wires == 1:  # both sides at once are still a small matrix
        both = _both_sides(space)
        return matmul(stack.reshape(-1, 16), both.T if backwards else both).reshape(
            tuple(stack.shape)
        )
    into, out_of = _change_of_basis(wires, space)
    into, out_of = (into.T, out_of.T) if backwards else (into, out_of)
    return matmul(matmul(into, stack), out_of)


@cache
def _both_sides(space: Space) -> np.ndarray:
    into, out_of = _change_of_basis(1, space)
    return np.kron(into.T, out_of)


@cache
def _change_of_basis(count: int, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """From a matrix's (all rows, all columns) to the four coordinates of each wire, and back."""
    by_wire = reduce(np.kron, [HERMITIAN if space == "hermitian" else np.eye(4)] * count)
    order = [*range(0, 2 * count, 2), *range(1, 2 * count, 2), 2 * count]
    out_of = by_wire.reshape((2,) * 2 * count + (-1,)).transpose(order).reshape(4**count, -1)
    return (out_of.conj() / np.sum(abs(out_of) ** 2, axis=0)).T, out_of


class RotationRows(NamedTuple):
    """`rows_of` a kind that has a `rotation`, as a NumPy function of its numbers.

    Its `steps` are each on this many `wires`, with `each` angles. `axes` is that of the `Kind`.
    """

    rotation: Rotation
    steps: int
    each: int
    axes: int
    wires: int
    space: Space

    @classmethod
    def of(cls, kind: Kind, space: Space) -> Self | None:
        if (rotation := kind.rotation) is None:
            return None
        first = kind.steps[0]
        return cls(
            rotation, len(kind.steps), len(first.data), kind.axes, len(wires_of(first)), space
        )

    def __call__(self, values: Sequence[np.ndarray]) -> tuple[np.ndarray, PullBack]:
        """The rows, and the way back from their gradient to that in the `values`."""
        angles, to_numbers = self._angles(values)
        matrices, to_angles = self.rotation(angles)
        if self.space == "ket":
            return matrices, lambda gradient: to_numbers(to_angles(gradient))

        def pull_back(gradient: np.ndarray) -> Sequence[Any]:
            gradient = _between(gradient, self.wires, self.space, backwards=True)
            # The superoperator is U ⊗ Ū, with the axes (output, its twin, input, its twin).
            side = matrices.shape[-1]
            between = (
                gradient.reshape(-1, *(side,) * 4).swapaxes(2, 3).reshape(-1, side**2, side**2)
            )
            column = matrices.reshape(-1, side**2, 1)
            gradient = between @ column.conj() + (between.swapaxes(1, 2) @ column).conj()
            return to_numbers(to_angles(gradient))

        superoperators = conjugation_superoperator(matrices, matrices)
        return _in_basis(superoperators, self.wires, self.space), pull_back

    def _angles(self, values: Sequence[np.ndarray]) -> tuple[np.ndarray, PullBack]:
        """The `values` with the axes (step, any batch, angle), and the way back."""
        count, each = self.steps, self.each
        if self.axes:
            batch = values[0].shape[: -self.axes]
            by_step = values[0].real.astype(float).reshape(-1, count, each).swapaxes(0, 1)
            return by_step.reshape(count, *batch, each), lambda gradient: [
                gradient.reshape(count, -1, each).swapaxes(0, 1)
            ]
        if not any(value.ndim for value in values[:each]):
            return np.array(values).real.astype(float).reshape(count, each), lambda g: list(g.flat)
        batch = np.broadcast_shapes(*(value.shape for value in values[:each]))
        angles = np.empty((count, *batch, each))
        for k, value in enumerate(values):
            angles[k // each, ..., k % each] = value.real

        def pull_back(gradient: np.ndarray) -> list[np.ndarray]:
            by_number = np.moveaxis(gradient, -1, 1).reshape(-1, *batch)
            return [summed_to(v.shape, own) for v, own in zip(values, by_number, strict=True)]

        return angles, pull_back
