"""The Petz recovery map, as Kraus matrices."""

from typing import Any

import numpy as np

from pl_uhlmann.access.channels import Channel
from pl_uhlmann.linalg.arrays import Array, as_complex, concrete, dagger, epsilon, like, namespace
from pl_uhlmann.linalg.factors import polar, root_factor
from pl_uhlmann.linalg.padding import padded
from pl_uhlmann.linalg.purifications import density_rank
from pl_uhlmann.readers.kraus import read_kraus
from pl_uhlmann.readers.order import origin_of, reconciled
from pl_uhlmann.readers.states import read_array, read_density
from pl_uhlmann.typing import ArrayState, ChannelLike


def petz_map(kraus: ChannelLike, sigma: ArrayState) -> Array:
    """The Kraus matrices √σ K† N(σ)^(−1/2) of the Petz map, which undoes the channel N on σ.

    They are the blocks of one polar factor, so no eigenvalue is inverted, and none needs a promise.
    If N(σ) lacks full rank, or under jit, further matrices follow, which act only off its support
    and make the map preserve the trace. Derivatives in both arguments hold the ranks fixed.

    Args:
        kraus: The Kraus matrices of N, as a list or stacked along the first axis, or N in any other
            form that `Channel` takes.
        sigma: A density matrix or a ket. For a code, its maximally mixed state.

    Returns:
        An array with the axes (matrix, input of N, output of N).

    >>> pu.math.petz_map([[[0, 1], [1, 0]]], np.eye(2) / 2).real.round(3) + 0
    array([[[0., 1.],
            [1., 0.]]])
    """
    given, sigma = reconciled({"kraus": kraus, "sigma": sigma})
    given = _as_kraus_matrices(given)
    noise = 8 * epsilon(read_array("kraus", given))
    matrices, density = as_complex(read_kraus("kraus", given), read_density("sigma", sigma))
    xp, (count, outputs, inputs) = namespace(matrices, density), matrices.shape
    if tuple(density.shape) != (inputs, inputs):
        raise ValueError(
            f"sigma has shape {tuple(density.shape)}, and must be a state of the channel's input, "
            f"of dimension {inputs}."
        )
    factor = root_factor(density)[:, : density_rank(density)]
    blocks = polar(xp.reshape(xp.swapaxes(matrices @ factor, 0, 1), (outputs, -1)), noise)
    recovery = polar(factor) @ xp.reshape(dagger(blocks), (count, -1, outputs))
    rest = like(np.eye(outputs), blocks) - blocks @ dagger(blocks)
    if (known := concrete(rest)) is not None and np.trace(known).real < 0.5:
        return recovery
    rest = padded(rest, -(-outputs // inputs) * inputs, outputs)
    return xp.concatenate([recovery, xp.reshape(rest, (-1, inputs, outputs))], axis=0)


def _as_kraus_matrices(channel: Any) -> Any:
    """A plain list of them stays as it was given, and so keeps its precision."""
    is_plain = origin_of(channel) == "array" and not isinstance(channel, Channel)
    if is_plain and read_array("kraus", channel).ndim == 3:
        return channel
    return Channel._named("kraus", channel).kraus_matrices()
