"""The routes to the exact F of two purified MPS. Each gives up, with None, if it would be large.

√F is the trace norm of M = Tr_A |ρ⟩⟨σ|, an operator from σ's purifying legs to ρ's.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, get_args

import numpy as np

from pl_uhlmann._checks import TooLargeError, announce_long_work
from pl_uhlmann.engines.base import Side
from pl_uhlmann.engines.mps.pair import MPSPair
from pl_uhlmann.engines.mps.vjp import with_plain_bonds
from pl_uhlmann.engines.purified_mps.lower import LogGradients, Overlaps, log_gradients
from pl_uhlmann.engines.purified_mps.staircase import (
    ROUNDING_PER_SITE,
    Staircase,
    Transfer,
    less_error,
)
from pl_uhlmann.engines.purified_mps.state import Sites, density_of_sites
from pl_uhlmann.engines.purified_mps.upper import log_overlap
from pl_uhlmann.linalg.arrays import dagger, logarithm
from pl_uhlmann.linalg.certified import certified_factor, certified_root
from pl_uhlmann.linalg.factored_fidelity import comparison_seconds
from pl_uhlmann.linalg.mps import MPS, svd
from pl_uhlmann.qsp.accuracy import Accuracy

_EXACT_SIDE = 1024  # of the largest matrix of a layout with few cuts
_CUT_ROUNDING = 1e-14  # of √F in such a layout, for each site
_SUPPORT = 1e-13  # of the largest singular value; less is rounding, and is counted as an error


class Exact(NamedTuple):
    """ln √F, bounds on it that allow for rounding, and one means to its gradient, if any is needed.

    `factors` are X and Y with ρ = X X† and σ = Y Y†.
    """

    log_root: float
    low: float
    high: float
    gradients: LogGradients | None = None
    factors: Sequence[np.ndarray] | None = None

    @classmethod
    def within(cls, root: float, error: float) -> "Exact":
        return cls(logarithm(root), logarithm(root - error), logarithm(root + error))


def against_pure(rho: Sites, sigma: Sites) -> Exact | None:
    """F = Tr ρσ if either state has no leg."""
    if not any(all(site.shape[2] == 1 for site in state) for state in (rho, sigma)):
        return None
    value, error = log_overlap(rho, sigma)
    return Exact(value / 2, less_error(value, error) / 2, float(np.logaddexp(value, error)) / 2)


class _Gathering(Staircase):
    """A sum in which each site's two legs join two carried ones, which its gate then shrinks.

    A gate is a pair of stacks (P, Q), and takes the partial sum T to Σ P_k T Q_k†.
    """

    def __init__(self, rho: Sites, sigma: Sites, gates: list) -> None:
        self.transfers, self.gates = list(map(Transfer, rho, sigma)), gates
        self.open, self.legs = list(range(len(rho))), [1] * len(rho)

    def apply(self, step: int, total: np.ndarray) -> np.ndarray:
        rows, columns = self.gates[step]
        return _sandwiched(rows, columns, total)

    def pull(self, step: int, rest: np.ndarray) -> np.ndarray:
        rows, columns = self.gates[step]
        return _sandwiched(rows.swapaxes(1, 2), columns.swapaxes(1, 2), rest)


def _sandwiched(rows: np.ndarray, columns: np.ndarray, total: np.ndarray) -> np.ndarray:
    half = np.tensordot(rows, total, 1)  # (k, new row, column, bonds)
    return np.moveaxis(np.tensordot(half, columns.conj(), ((0, 2), (0, 2))), -1, 1)


def of_low_rank(rho: Sites, sigma: Sites, most_entries: int) -> Exact | None:
    """Sweeps along the chain with the part of M so far, T, cut to its support after each site.

    That support stays small if either state has a low rank. Where neither state has a bond, M is a
    product, so T is replaced by its trace norm; that makes product states exact too.

    The sites still to come are isometries and a partial trace, which cannot raise a trace norm. So
    that of what is cut from T, or rounded, bounds the error of √F.
    """
    total, error, gates, blocks = np.ones((1, 1, 1, 1)), 0.0, [], []
    for ket, bra in zip(rho, sigma, strict=True):
        if math.prod(total.shape[:2] + ket.shape[2:] + bra.shape[2:]) > most_entries:
            return None
        total = Transfer(ket, bra).grow(total)  # (ρ's carried leg, σ's, ρ's bond, σ's bond)
        # A trace norm is at most this times the Frobenius norm.
        spread = min(len(total) * ket.shape[3], total.shape[1] * bra.shape[3]) ** 0.5
        error += spread * ROUNDING_PER_SITE * float(np.linalg.norm(total))
        if total.shape[2:] == (1, 1):
            left, values, right = svd(total[:, :, 0, 0])
            gates.append((dagger(left)[:, None], right[:, None]))
            blocks.append(Exact.within(values.sum(), error)[:3])
            total, error = np.ones((1, 1, 1, 1)), 0.0
            continue
        (rows, cut), (columns, more) = _support(total), _support(total.conj().swapaxes(0, 1))
        gates.append((rows[None], columns[None]))
        total, error = _sandwiched(*gates[-1], total), error + spread * (cut + more)
    log_root, low, high = np.sum(blocks, axis=0)
    return Exact(log_root, low, high, partial(_gathered_gradients, gates))


def _support(tensor: np.ndarray) -> tuple[np.ndarray, float]:
    """Orthonormal rows onto the support of the first axis, and the norm of what they leave out."""
    matrix = tensor.reshape(len(tensor), -1)
    if matrix.shape[1] > 2 * len(matrix):  # the long right singular vectors are most of the work
        matrix = np.asarray(np.linalg.qr(matrix.T, mode="r")).T
    left, values, _ = svd(matrix)
    rank = max(1, int(np.count_nonzero(values > _SUPPORT * values[0])))
    return dagger(left[:, :rank]), float(np.linalg.norm(values[rank:]))


def _gathered_gradients(gates: list, rho: Sites, sigma: Sites) -> list[Sites]:
    return log_gradients(_Gathering(rho, sigma, gates).environments(), rho)


def with_few_cuts(rho: Sites, sigma: Sites) -> Exact | None:
    """With each leg as a site of its own, the two are pure states in some layout."""
    legs = [max(a.shape[2], b.shape[2]) > 1 for a, b in zip(rho, sigma, strict=True)]
    if sum(legs) > 12:
        return None
    chains: list[list[np.ndarray]] = [[], []]
    marks: list[bool] = []
    for place, has_leg in enumerate(legs):
        marks += ([False, True] if place == 0 else [True, False]) if has_leg else [True]
        for chain, site in zip(chains, (rho[place], sigma[place]), strict=True):
            site = site if place else site.swapaxes(1, 2)  # so that an end's leg is outermost
            left, first, second, right = site.shape
            if has_leg:
                q, r = np.linalg.qr(site.reshape(left * first, -1))
                chain += [q.reshape(left, first, -1), r.reshape(-1, second, right)]
            else:
                chain.append(site.reshape(left, -1, right))
    try:
        pair = MPSPair(MPS(chains[0]), MPS(chains[1]), marks, _EXACT_SIDE)
    except TooLargeError:
        return None
    exact = Exact.within(float(pair.spectrum.sum()), _CUT_ROUNDING * len(rho))
    return exact._replace(gradients=partial(_cotangent_gradients, pair, legs))


def _cotangent_gradients(pair: MPSPair, legs: Sequence[bool], *states: Sites) -> list[Sites]:
    """A state's cotangent is V applied to the other, so √F is their plain overlap."""
    found = []
    for side, state in zip(get_args(Side), states, strict=True):
        tensors, turned = iter(with_plain_bonds(pair.cotangent(side, Accuracy()))), []
        for has_leg in legs:
            first = next(tensors)
            turned.append(np.tensordot(first, next(tensors), 1) if has_leg else first[:, :, None])
        if legs[0]:
            turned[0] = turned[0].swapaxes(1, 2)
        found.append(log_gradients(Overlaps.of(state, turned).environments(), state)[0])
    return found


def by_matrices(rho: Sites, sigma: Sites) -> Exact:
    """From the two density matrices, for a system of up to about 12 qubits."""
    announce_long_work(
        comparison_seconds(math.prod(site.shape[1] for site in rho), []),
        f"The fidelity of two mixed chains of {len(rho)} sites, from whole density matrices,",
        "A larger delta or tolerance lets bounds on F do in place of those.",
    )
    error = ROUNDING_PER_SITE * len(rho)
    held = [certified_factor(density_of_sites(state), error) for state in (rho, sigma)]
    return Exact.within(*certified_root(*held))._replace(factors=[factor for factor, _ in held])
