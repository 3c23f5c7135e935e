"""Reading quimb's matrix product states. quimb is never imported for this."""

from itertools import pairwise
from typing import Any

import numpy as np

from pl_uhlmann.math.arrays import concrete, is_traced


def is_mps(value: Any) -> bool:
    return any(
        kind.__name__ == "MatrixProductState" and kind.__module__.startswith("quimb.")
        for kind in type(value).__mro__
    )


def site_tensors(name: str, state: Any) -> list[np.ndarray]:
    """Its tensors with the axes (left, site, right), in their own precision."""
    if state.cyclic or state.num_tensors != state.L:
        raise ValueError(
            f"{name} must be an open chain with one tensor on each site. Make it with "
            "cyclic=False, and contract any gates into it."
        )
    sites = [state[state.site_tag(k)] for k in range(state.L)]
    bonds = [[], *([i for i in a.inds if i in b.inds] for a, b in pairwise(sites)), []]
    tensors: list[np.ndarray] = []
    scale = 10.0 ** (float(state.exponent) / state.L)
    for k, site in enumerate(sites):
        order = [*bonds[k], state.site_ind(k), *bonds[k + 1]]
        if set(order) != set(site.inds):
            raise ValueError(f"{name} has a bond that skips a site. Compress it to a chain first.")
        if is_traced(site.data):
            raise ValueError(
                f"{name} has trainable tensors, and a matrix product state is read as a constant. "
                "Detach them, or give the state as a circuit."
            )
        array = np.asarray(concrete(site.data)).transpose(
            [site.inds.index(index) for index in order]
        )
        if not np.isfinite(array).all():
            raise ValueError(f"{name} contains NaN or infinity. Check how it was computed.")
        left = 1 if not k else tensors[-1].shape[2]
        tensors.append(scale * array.reshape(left, state.phys_dim(k), -1))
    return tensors
