"""A vector on labelled qubits, in any framework and with any batch in front."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import autograd.extend
import numpy as np
from autograd.tracer import isbox

from pl_uhlmann.linalg.arrays import Array, as_complex, namespace, permute, torch_on_gpu
from pl_uhlmann.linalg.primitives import PullBack, as_one_step, suits_numpy

Axes: TypeAlias = tuple[int, ...]

_MOST_TAKEN = 2**9  # entries, for which one call is faster than the three of a transpose
_SHORT_AXIS, _MOST_GATHERED = 4, 2**16  # entries
_TORCH_THREADS = range(2**15, 2**18 + 1)  # entries: torch uses threads, and they do not yet pay
# Torch copies at most 25 axes on a GPU, after merging neighbours. Moving these axes to the front
# leaves the others in at most 12 runs.
_PLACED_AT_ONCE = 11

_ONE = np.ones((1, 1), dtype=complex)  # the vector of no qubits, which `become` knows by identity
_ONE.flags.writeable = False


class Tensor:
    """Qubits that it does not hold are |0⟩. Their order is whatever the last product left."""

    def __init__(self, vector: Array = None, labels: Sequence[Hashable] = ()) -> None:
        self.array: Array = _ONE if vector is None else vector[:, None]
        self.labels: list[Any] = list(labels)

    def apply(self, matrix: Array, inputs: Sequence[Hashable], outputs: Sequence[Hashable]) -> None:
        held = tuple(label in self.labels for label in inputs)
        if not all(held):
            matrix = matrix[..., _columns(held)]
            inputs = [label for label in inputs if label in self.labels]
        block = self._leading(inputs)
        matrix, block = as_complex(matrix, block)
        self.array = matrix @ block
        self.labels = [*outputs, *self.labels[len(inputs) :]]

    def become(self, array: Array, labels: Sequence[Hashable]) -> None:
        """Takes another vector. If this one held no qubit, its factor, batch and framework stay."""
        if not self.labels and self.array is not _ONE:
            factor, array = as_complex(self.array, array)
            array = factor * array
        (self.array,), self.labels = as_complex(array), list(labels)

    def matrix(self, rows: Sequence[Hashable]) -> Array:
        """The vector as a matrix with these qubits as its rows, and all others as its columns."""
        for label in rows:
            if label not in self.labels:
                self.apply(np.eye(2, 1), [], [label])
        return self._leading(rows)

    def _leading(self, first: Sequence[Hashable]) -> Array:
        move, self.labels = to_front(self.labels, first)
        self.array = move(self.array)
        return self.array


class Move:
    """Makes a matrix of a tensor: the fewest axes that serve, their new order, and its shape."""

    def __init__(self, axes: Axes, order: Axes, shape: tuple[int, int]) -> None:
        self.axes, self.order, self.shape = axes, order, shape
        self._is_small = len(axes) > 1 and math.prod(axes) <= _MOST_TAKEN

    @cached_property
    def _sources(self) -> np.ndarray:
        """Where each entry of the matrix comes from."""
        numbers = np.arange(math.prod(self.axes)).reshape(self.axes)
        return numbers.transpose(self.order).reshape(self.shape)

    @cached_property
    def _destinations(self) -> np.ndarray:
        return self._sources.ravel().argsort()[:, None]

    def __call__(self, tensor: Array) -> Array:
        if type(tensor) is np.ndarray and tensor.ndim == 2:  # most of the calls of a small step
            if self._is_small:
                return tensor.take(self._sources)
            if len(self.axes) <= 1:
                return tensor.reshape(self.shape)
        batch = tuple(tensor.shape[:-2])
        if len(self.axes) > 1:
            return regrouped(tensor, self.axes, self.order, batch + self.shape)
        is_ready = tuple(tensor.shape[-2:]) == self.shape
        return tensor if is_ready else tensor.reshape(batch + self.shape)

    def undone(self, matrix: np.ndarray) -> np.ndarray:
        """The entries of such a matrix, in the order that the tensor had them."""
        if len(self.axes) <= 1:
            return matrix
        if self._is_small and matrix.ndim == 2:
            return matrix.take(self._destinations)
        return regrouped(matrix, *way_back(self.axes, self.order), (*matrix.shape[:-2], -1, 1))


def to_front(labels: Sequence[Hashable], first: Sequence[Hashable]) -> tuple[Move, list[Any]]:
    """What makes the qubits `first` the rows of a vector on these `labels`, and their new order."""
    move = _to_front(len(labels), tuple(map(labels.index, first)))
    return move, [*first, *(label for label in labels if label not in first)]


@lru_cache(maxsize=1024)
def _to_front(count: int, places: Axes) -> Move:
    return Move(*moved_first(count, places), (2 ** len(places), 2 ** (count - len(places))))


def regrouped(array: Array, axes: Axes, order: Axes, shape: Axes) -> Array:
    """Each entry of a batch, split into these `axes` and put in that `order`, in this `shape`."""
    if isbox(array):
        return _regrouped_in_autograd(array, axes, order, shape)
    if type(array) is np.ndarray and (places := _gather(axes, order)) is not None:
        return array.reshape(-1, len(places)).take(places, 1).reshape(shape)
    if _would_wake_torchs_threads(array):

        def in_numpy(values: list[np.ndarray], _: list[bool]) -> tuple[np.ndarray, PullBack]:
            back = *way_back(axes, order), values[0].shape
            return regrouped(values[0], axes, order, shape), lambda g: [regrouped(g, *back)]

        return as_one_step(in_numpy, lambda given: _permuted(given[0], axes, order, shape), [array])
    return _permuted(array, axes, order, shape)


def _would_wake_torchs_threads(array: Array) -> bool:
    """They then spin for a while, and halve the speed of the NumPy steps on either side."""
    is_torch = namespace(array).__name__ == "torch"
    return is_torch and math.prod(array.shape) in _TORCH_THREADS and suits_numpy([array])


def _permuted(array: Array, axes: Axes, order: Axes, shape: Axes) -> Array:
    if len(axes) > 2 * _PLACED_AT_ONCE + 1 and torch_on_gpu([array]):
        placed, rest = order[:_PLACED_AT_ONCE], sorted(order[_PLACED_AT_ONCE:])
        array = _transposed(array, axes, (*placed, *rest), (-1,))
        # The axes that are in place now count as a part of the batch.
        later = tuple(map(rest.index, order[_PLACED_AT_ONCE:]))
        return _permuted(array, tuple(axes[axis] for axis in rest), later, shape)
    return _transposed(array, axes, order, shape)


def _transposed(array: Array, axes: Axes, order: Axes, shape: Axes) -> Array:
    return permute(array.reshape((-1, *axes)), [0, *(1 + axis for axis in order)]).reshape(shape)


@lru_cache(maxsize=256)
def _gather(axes: Axes, order: Axes) -> np.ndarray | None:
    """Where each entry comes from, if that is the faster way. NumPy is slow over short axes."""
    if len(axes) < 3 or axes[order[-1]] > _SHORT_AXIS or math.prod(axes) > _MOST_GATHERED:
        return None
    return np.arange(math.prod(axes)).reshape(axes).transpose(order).ravel()


@lru_cache(maxsize=4096)
def way_back(axes: Axes, order: Axes) -> tuple[Axes, Axes]:
    """The axes and the order with which `regrouped` undoes itself."""
    return tuple(axes[axis] for axis in order), tuple(map(order.index, range(len(axes))))


# One recorded step in place of three.
_regrouped_in_autograd = autograd.extend.primitive(regrouped)
autograd.extend.defjvp(_regrouped_in_autograd, "same")
autograd.extend.defvjp(
    _regrouped_in_autograd,
    lambda _, array, axes, order, __: lambda g: regrouped(g, *way_back(axes, order), array.shape),
)


@lru_cache(maxsize=256)
def _columns(held: tuple[bool, ...]) -> np.ndarray:
    """The columns in which every qubit that is not held is 0."""
    indices = np.arange(2 ** len(held)).reshape((2,) * len(held))
    return np.ravel(indices[tuple(slice(None) if kept else 0 for kept in held)])


@lru_cache(maxsize=4096)
def moved_first(count: int, places: Axes, size: int = 2) -> tuple[Axes, Axes]:
    """The fewest axes, and their new order, that bring these legs of one `size` to the front."""
    order = [*places, *(k for k in range(count) if k not in places)]
    starts = [k for i, k in enumerate(order) if i == 0 or k != order[i - 1] + 1]
    bounds = [*sorted(starts), count]
    return tuple(size**n for n in np.diff(bounds).tolist()), tuple(map(bounds.index, starts))
