"""Whether the order of a channel's wires is worth a warning."""

from collections.abc import Hashable, Sequence

import numpy as np

from pl_uhlmann.access.channels import Channel, choi_circuit, dimensions, is_matrices, kraus_of
from pl_uhlmann.circuits.routine import batch_sizes, without_gradient
from pl_uhlmann.linalg.arrays import concrete

_COMPARED_WHOLE = 4  # qubits, of a circuit whose Kraus matrices are worth making for a warning


def order_matters(channel: Channel, first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    """Whether the channel may change if its wires go from the order `first` to `second`."""
    count = channel.input_qubits
    if dimensions(channel) != (2**count,) * 2 or batch_sizes(channel._dilation):
        return True
    if count > _COMPARED_WHOLE and not is_matrices(channel):
        return True
    kraus = concrete(kraus_of(channel, without_gradient(choi_circuit(channel))))
    if kraus is None:
        return True
    order = [*map(first.index, second), *(k for k in range(count) if first[k] not in second)]
    axes = [0, *(1 + side * count + k for side in (0, 1) for k in order)]
    moved = kraus.reshape(-1, *(2,) * 2 * count).transpose(axes)
    # Two Choi matrices of one norm are equal if their overlap is the square of that norm.
    one, other = (matrices.reshape(len(kraus), -1) for matrices in (kraus, moved))
    own, across = (np.linalg.norm(one.conj() @ side.T) for side in (one, other))
    return bool(own - across > 1e-12 * own)
