"""The quick way for NumPy matrices in double precision, which checks them as it factors them."""

import math
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, lapack, svdvals

from pl_uhlmann.linalg.arrays import DOUBLE
from pl_uhlmann.linalg.factored_fidelity import announce_comparison
from pl_uhlmann.linalg.factors import singular_values

_SLACK = 1e-9  # as the reader allows a norm or a symmetry, without a word
_FULL_RANK = 1e-7  # the least singular value of √σ √ρ that rounding cannot have made


def plain_factor(state: Any) -> np.ndarray | None:
    """X with X X† = state, of its own rank. None for all but one sound ket or density matrix."""
    if type(state) is not np.ndarray or state.dtype.char not in "dD" or state.size < 2:
        return None
    if state.ndim == 1:
        norm = np.linalg.norm(state)
        return state[:, None] / norm if abs(norm - 1) < _SLACK else None
    if state.shape != (len(state),) * 2 or not abs((weight := state.trace()) - 1) < _SLACK:
        return None
    coupled = np.count_nonzero(state) > np.count_nonzero(state.diagonal())
    entries = _as_reals(state)
    # The level of `significant_spectrum`. A dot product would wake NumPy's own BLAS threads.
    level = 8 * DOUBLE * math.sqrt(np.einsum("i,i", entries, entries)) * coupled
    factorise = lapack.zpstrf if state.dtype.char == "D" else lapack.dpstrf
    upper, pivots, rank, _ = factorise(state.T, tol=level)
    factor = np.empty((len(state), rank), dtype=state.dtype)
    factor[pivots - 1] = np.triu(upper[:rank]).T
    # At full rank only the other triangle is unchecked. Below it, so is the corner that was left.
    full = rank == len(state)
    gaps = _as_reals(state - (state.conj().T if full else _product(factor, factor, trans_b=2)))
    if not max(gaps.max(), -gaps.min()) <= 4 * level:
        return None
    factor *= 1 / math.sqrt(weight.real)
    return factor


def _as_reals(matrix: np.ndarray) -> np.ndarray:
    """Real and imaginary parts side by side, whose sizes need no square root."""
    return matrix.ravel("K").view(float)


def _product(first: np.ndarray, second: np.ndarray, **options: int) -> np.ndarray:
    """By SciPy's BLAS, like the rest: taking turns with NumPy's makes their threads fight."""
    return get_blas_funcs("gemm", (first, second))(1, first, second, **options)


def _factors_of_batch(states: np.ndarray) -> np.ndarray | None:
    """X with X X† = state for each. None unless all are sound density matrices of full rank."""
    if type(states) is not np.ndarray or states.dtype.char not in "dD" or states.size < 2:
        return None
    if states.ndim < 2 or states.shape[-1] != states.shape[-2] or states.shape[-1] < 2:
        return None
    weights = np.einsum("...ii->...", states)
    skew = _as_reals(states - states.conj().swapaxes(-1, -2))
    if not (abs(weights - 1).max() < _SLACK and max(skew.max(), -skew.min()) <= 8 * DOUBLE):
        return None
    try:
        return np.linalg.cholesky(states) / np.sqrt(weights.real)[..., None, None]
    except np.linalg.LinAlgError:
        return None


def _of_batches(rho: np.ndarray, sigma: np.ndarray) -> np.ndarray | None:
    """Without pivots, rounding can pass for rank. That shows as a tiny singular value."""
    if rho.ndim == sigma.ndim and rho.shape != sigma.shape:
        return None
    if (first := _factors_of_batch(rho)) is None or (second := _factors_of_batch(sigma)) is None:
        return None
    side = first.shape[-1]
    if side != second.shape[-1]:
        return None
    announce_comparison(side, [side, side], max(rho.size, sigma.size) // side**2)
    values = singular_values(first.conj().swapaxes(-1, -2) @ second, for_sum=True)
    return np.minimum(values.sum(-1), 1.0) if values[:, -1].min() > _FULL_RANK else None


def plain_root_fidelity(rho: Any, sigma: Any) -> Any:
    """√F of NumPy states, or of a batch of density matrices. None if they need the full reader."""
    if type(rho) is type(sigma) is np.ndarray and max(rho.ndim, sigma.ndim) == 3:
        return _of_batches(rho, sigma)
    if (first := plain_factor(rho)) is None or (second := plain_factor(sigma)) is None:
        return None
    if len(first) != len(second):
        return None
    announce_comparison(len(first), [first.shape[1], second.shape[1]])
    overlap = _product(first, second, trans_a=2)
    return np.minimum(svdvals(overlap, overwrite_a=True, check_finite=False).sum(), 1.0)
