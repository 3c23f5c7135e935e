"""A density matrix that holds only the wires in use.

Channels get it as a `block` with the axes (their rows, all other entries, their columns), so that
a product from either side is one matrix product.
"""

from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.math.arrays import Array, as_complex, dagger, like, namespace, permute

_WORKING_COPIES = 6


def require_density(wires: int, count: int = 1) -> None:
    require_memory(
        _WORKING_COPIES * COMPLEX_BYTES * count * 4**wires,
        f"A density matrix on {wires} wires",
        "Use fewer qubits, and leave work wires out of the measurements.",
    )


def from_left(matrix: Array, block: Array) -> Array:
    xp = namespace(matrix, block)
    product = matrix @ xp.reshape(block, (block.shape[0], -1))
    return xp.reshape(product, (-1, *block.shape[1:]))


def from_right(block: Array, matrix: Array) -> Array:
    xp = namespace(matrix, block)
    product = xp.reshape(block, (-1, block.shape[-1])) @ matrix
    return xp.reshape(product, (*block.shape[:-1], -1))


def conjugated(matrix: Array, block: Array) -> Array:
    return from_right(from_left(matrix, block), dagger(matrix))


def traced(block: Array) -> Array:
    """The other entries, with the channel's wires traced out."""
    steps = np.arange(block.shape[0])
    return namespace(block).sum(block[steps, :, steps], axis=0)


def marginal(matrix: Array, qubits: Sequence[int]) -> Array:
    """The outcome probabilities of these qubits of a density matrix, or of a batch of them."""
    xp, steps, batch = namespace(matrix), np.arange(matrix.shape[-1]), tuple(matrix.shape[:-2])
    width = len(steps).bit_length() - 1
    diagonal = xp.reshape(xp.real(matrix[..., steps, steps]), (-1,) + (2,) * width)
    order = [0, *(1 + k for k in [*qubits, *(k for k in range(width) if k not in qubits)])]
    return xp.sum(xp.reshape(permute(diagonal, order), (*batch, 2 ** len(qubits), -1)), axis=-1)


def beside(matrix: Array, others: Array) -> Array:
    """The block of a product state."""
    return matrix[:, None, :] * others[None, :, None]


class DensityMatrix:
    """Wires that it does not hold are |0⟩. `template` is any array of the framework to use."""

    def __init__(self, template: Array) -> None:
        self._array = like(np.ones(1), template)
        self._axes: list[tuple[Hashable, int]] = []

    @property
    def wires(self) -> list[Hashable]:
        return [wire for wire, side in self._axes if side == 0]

    def cast(self, array: Array) -> Array:
        return as_complex(array, like(np.ones(1), self._array))[0]

    def apply(
        self,
        wires: Sequence[Hashable],
        channel: Callable[[Array], Array],
        outputs: Sequence[Hashable] | None = None,
    ) -> None:
        """Replaces the block of `wires` by `channel(block)`, which is one of `outputs` if given."""
        if missing := [wire for wire in wires if wire not in self.wires]:
            require_density(len(self.wires) + len(missing))
            self.add(missing, np.diag(np.eye(1, 2 ** len(missing))[0]))
        others = [wire for wire in self.wires if wire not in wires]
        outputs = wires if outputs is None else outputs
        require_density(len(others) + len(outputs))
        before, after = (
            [(w, 0) for w in [*own, *others]] + [(w, 1) for w in [*others, *own]]
            for own in (wires, outputs)
        )
        xp, array = namespace(self._array), self._array
        if before != self._axes:
            tensor = xp.reshape(array, (2,) * len(before))
            array = permute(tensor, [self._axes.index(axis) for axis in before])
        size = 2 ** len(wires)
        self._array, self._axes = channel(xp.reshape(array, (size, -1, size))), after

    def add(self, wires: Sequence[Hashable], matrix: Array) -> None:
        """Replaces whatever is on `wires` by this state."""
        self.discard(wires)
        self.apply([], lambda block: beside(self.cast(matrix), block[0, :, 0]), wires)

    def discard(self, wires: Collection[Hashable]) -> None:
        if held := [wire for wire in self.wires if wire in wires]:
            self.apply(held, lambda block: traced(block)[None, :, None], [])

    def apply_kraus(self, wires: Sequence[Hashable], kraus: Sequence[Array]) -> None:
        self.apply(wires, lambda block: sum(conjugated(self.cast(k), block) for k in kraus))

    def matrix(self, wires: Sequence[Hashable]) -> Array:
        """The state of `wires`. All others are discarded."""
        self.discard(set(self.wires) - set(wires))
        self.apply(wires, lambda block: block)
        return self._array[:, 0, :]
