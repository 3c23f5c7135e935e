"""Two states as users give them, read into a pair of factors or of density matrices."""

import itertools
import math
import operator

import numpy as np

from pl_uhlmann._checks import whole_number
from pl_uhlmann.linalg.arrays import Array, accelerator_of, epsilon, namespace
from pl_uhlmann.linalg.factored_fidelity import PurifiedPair, Reduced, announce_comparison, pair_of
from pl_uhlmann.linalg.mps import across_one_cut
from pl_uhlmann.readers.mps import is_mps, site_tensors
from pl_uhlmann.readers.order import reconciled
from pl_uhlmann.readers.states import State, read_mps, read_state
from pl_uhlmann.typing import ArrayState


def read_pair(rho: ArrayState, sigma: ArrayState, system_dim: int | None) -> PurifiedPair:
    """Two arrays whose qubits are in one order: with `system_dim`, two purifications."""
    kets = system_dim is not None
    states = read_state("rho", rho, kets=kets), read_state("sigma", sigma, kets=kets)
    if system_dim is not None:
        rows = whole_number("system_dim", system_dim)
        matrices = [_fold(n, s, rows) for n, s in zip(("rho", "sigma"), states, strict=True)]
    elif states[0].dimension != states[1].dimension:
        raise ValueError(
            f"rho has dimension {states[0].dimension} and sigma {states[1].dimension}. They must "
            "be states of one system; for two purifications, give system_dim."
        )
    else:
        matrices = [s.array[..., None] if s.is_ket else s.array for s in states]
    batches = [tuple(matrix.shape[:-2]) for matrix in matrices]
    try:
        count = math.prod(np.broadcast_shapes(*batches))
    except ValueError:
        raise ValueError(
            f"rho and sigma have batch shapes {batches[0]} and {batches[1]}, which do not "
            "broadcast. Add an axis to one of them to compare every pair."
        ) from None
    if accelerator_of(matrices) is None:
        columns = [m.shape[-1] for m, state in zip(matrices, states, strict=True) if state.is_ket]
        announce_comparison(matrices[0].shape[-2], columns, count)
    each = zip(matrices, states, strict=True)
    return pair_of(*(Reduced(matrix, state.is_ket, state.rounding) for matrix, state in each))


def read_reduced_pair(rho: ArrayState, sigma: ArrayState, system_dim: int | None) -> PurifiedPair:
    """`read_pair`, free to change the bases. Two matrix product states then stay small."""
    rho, sigma = reconciled({"rho": rho, "sigma": sigma})
    return reduced_pair(rho, sigma, system_dim)


def reduced_pair(rho: ArrayState, sigma: ArrayState, system_dim: int | None) -> PurifiedPair:
    """`read_reduced_pair`, of states that are `reconciled` already."""
    if not (is_mps(rho) and is_mps(sigma)):
        return read_pair(rho, sigma, system_dim)
    given = {"rho": site_tensors("rho", rho), "sigma": site_tensors("sigma", sigma)}
    dims = [[tensor.shape[1] for tensor in tensors] for tensors in given.values()]
    count = max(map(len, dims))
    if system_dim is not None:
        leading = list(itertools.accumulate(dims[0], operator.mul, initial=1))
        if whole_number("system_dim", system_dim) not in leading:
            raise ValueError(
                f"system_dim={system_dim} is not the dimension of the first sites of rho. For k "
                "qubits give 2**k; for sites elsewhere, use pu.fidelity_matrix."
            )
        count = leading.index(system_dim)
    if dims[0][:count] != dims[1][:count]:
        raise ValueError(
            f"rho has {len(dims[0])} sites and sigma {len(dims[1])}, and they differ on the "
            "system. They must be states of one system; for two purifications, give system_dim."
        )
    states = [read_mps(name, tensors) for name, tensors in given.items()]
    first, second = across_one_cut(states[0], states[1], count)
    return PurifiedPair(first, second, (epsilon(given["rho"][0]), epsilon(given["sigma"][0])))


def _fold(name: str, state: State, rows: int) -> Array:
    if state.dimension % rows:
        raise ValueError(
            f"{name} has length {state.dimension}, which system_dim={rows} does not divide. "
            "system_dim is the dimension of the system, 2**qubits."
        )
    shape = (*state.array.shape[:-1], rows, state.dimension // rows)
    return namespace(state.array).reshape(state.array, shape)
