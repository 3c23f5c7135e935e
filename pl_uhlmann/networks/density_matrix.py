"""Products and traces of a density matrix, as channels in closed form need them.

Such a channel gets it as a `block` with the axes (their rows, all other entries, their columns), so
that a product from either side is one matrix product.
"""

from collections.abc import Sequence

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.linalg.arrays import Array, dagger, namespace, permute
from pl_uhlmann.linalg.mps import ON_A_CHAIN

_WORKING_COPIES = 6


def require_density(wires: int, count: int = 1) -> None:
    require_memory(
        _WORKING_COPIES * COMPLEX_BYTES * count * 4**wires,
        f"A density matrix on {wires} wires",
        "Use fewer qubits, and leave work wires out of the measurements. " + ON_A_CHAIN,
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
