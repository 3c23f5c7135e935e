"""The singular values of M for two matrix product states, with the system on any sites.

The run of sites at each end folds into one site, as large as its bond. Then the sites of one party
stay open and the others are summed over. With the purifying sites open that gives M, and with the
system's it gives a factor of each reduced state. The smaller of the two is taken.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pl_uhlmann._checks import (
    COMPLEX_BYTES,
    SECONDS_PER_DECOMPOSITION,
    TooLargeError,
    announce_long_work,
    require_memory,
)
from pl_uhlmann._report import readable
from pl_uhlmann.closed_forms.circuit_value import spectrum_weights
from pl_uhlmann.engines.base import Side, StatePair
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.mps import (
    MPS,
    apply_piece,
    fidelity_error,
    mirrored,
    overlap,
    split_mpo,
    svd,
    warn_of_truncation,
)
from pl_uhlmann.qsp.accuracy import Accuracy

_NOISE = 1e-13  # of the largest singular value; below it the singular vectors mean nothing
_FEWER_CUTS = (
    "Use one cut, one window, a few system or purifying wires, or a smaller max_bond_dim. "
    'For bounds in any layout, use pu.fidelity_bounds, or backend="mps" on uhlmann.mixed.'
)


class _Folded(NamedTuple):
    """A short chain, and the orthonormal bases, each read inwards, of its first and last sites."""

    sites: list[np.ndarray]
    ends: tuple[list[np.ndarray], list[np.ndarray]]

    def mirrored(self) -> "_Folded":
        return _Folded(mirrored(self.sites), self.ends[::-1])


def _folded(mps: MPS, left: int, right: int) -> _Folded:
    """The chain with its first `left` and last `right` sites each folded into one.

    Each run spans a space no larger than its bond, so an orthonormal basis of that space can stand
    for it.
    """
    mps = mps.copy()
    mps.canonicalize(left - 1)
    *first, centre = mps.tensors[:left]
    q, r = np.linalg.qr(centre.reshape(-1, centre.shape[2]))
    middle, last = np.split(np.arange(left, len(mps.tensors)), [len(mps.tensors) - right - left])
    sites = [r[None], *(mps.tensors[k] for k in middle)]
    sites.append(np.eye(sites[-1].shape[2])[..., None])
    ends = [*first, q.reshape(*centre.shape[:2], -1)], mirrored([mps.tensors[k] for k in last])
    return _Folded(sites, ends)


def _fold(both: Sequence[MPS], marked: Sequence[bool]) -> tuple[list[_Folded], list[bool]]:
    """Both states with their end runs folded, and which of the remaining sites are marked."""
    runs = [len(list(run)) for _, run in itertools.groupby(marked)]
    left, right = runs[0], runs[-1] * (len(runs) > 1)
    kept = [marked[0], *marked[left : len(marked) - right], marked[-1]]
    return [_folded(mps, left, right) for mps in both], kept


def _peak(states: Sequence[_Folded], is_open: Sequence[bool]) -> int:
    """The side of the largest matrix that a sweep from the left holds."""
    peak = 1
    for state in states:
        size = 1
        for tensor, stays in zip(state.sites, is_open, strict=True):
            size *= tensor.shape[1] if stays else 1
            peak = max(peak, size * tensor.shape[2])
    return peak


def _check_layout(
    peak: int, shape: Sequence[int], marked: Sequence[bool], both: Sequence[MPS]
) -> None:
    """The sweep's matrix of side `peak` must fit, and the SVD of this `shape` may take long."""
    cuts = sum(a != b for a, b in itertools.pairwise(marked))
    bond = max(len(tensor) for mps in both for tensor in mps.tensors)
    what = (
        f"This layout cuts the chain in {cuts} places, at bond dimensions up to {bond}. Its matrix "
        f"of side {readable(peak)}"
    )
    require_memory(10 * COMPLEX_BYTES * peak**2, what, _FEWER_CUTS)
    announce_long_work(SECONDS_PER_DECOMPOSITION * math.prod(shape) * min(shape), what, _FEWER_CUTS)


def _summed(
    bra: Sequence[np.ndarray], ket: Sequence[np.ndarray], is_open: Sequence[bool]
) -> np.ndarray:
    """X† Y, where the open sites are the columns of both."""
    product: np.ndarray = np.ones((1, 1, 1, 1))  # the open sites of each, and the bond of each
    for first, second, stays in zip(bra, ket, is_open, strict=True):
        product = np.tensordot(product, second, 1)
        if stays:
            product = np.tensordot(product, first.conj(), (2, 0)).transpose(0, 4, 1, 2, 5, 3)
            rows, columns = math.prod(product.shape[:2]), math.prod(product.shape[2:4])
            product = product.reshape(rows, columns, *product.shape[4:])
        else:
            product = np.tensordot(product, first.conj(), ((2, 3), (0, 1))).swapaxes(2, 3)
    return product[:, :, 0, 0]


def _factor(sites: Sequence[np.ndarray], is_open: Sequence[bool]) -> np.ndarray:
    """X with X X† the state of the open sites. QR keeps the digits that a Gram matrix loses."""
    factor = np.ones((1, 1, 1))  # the other sites, the open ones, the bond
    for tensor, stays in zip(sites, is_open, strict=True):
        factor, rows, bond = np.tensordot(factor, tensor, 1), factor.shape[1], tensor.shape[2]
        if stays:
            factor = factor.reshape(len(factor), -1, bond)
        else:
            matrix: Any = factor.swapaxes(1, 2).reshape(-1, rows * bond)
            matrix = np.linalg.qr(matrix, mode="r") if len(matrix) > rows * bond else matrix
            factor = matrix.reshape(-1, rows, bond)
    return factor[:, :, 0].T


def reduced_factor(mps: MPS, marked: Sequence[bool]) -> np.ndarray:
    """X with X X† the state of the marked sites, which must be few."""
    count, bond = sum(marked), max(map(len, mps.tensors))
    require_memory(
        4 * COMPLEX_BYTES * 2**count * bond * min(2**count * bond, 2 ** (len(marked) - count)),
        f"The state of {count} wires of a chain",
        "Measure fewer wires, or the mean of Pauli words.",
    )
    first, last = np.flatnonzero(marked)[[0, -1]]
    mps = mps.copy()
    mps.canonicalize(first)
    sites = mps.tensors[first : last + 1]
    outer = np.eye(len(sites[0]))[None], np.eye(sites[-1].shape[2])[..., None]
    return _factor([outer[0], *sites, outer[1]], [False, *marked[first : last + 1], False])


class MPSPair(StatePair):
    """Two purifications. `system` says of each site whether it is the system's.

    A layout that needs a matrix of side above `most` is refused.
    """

    def __init__(
        self, rho: MPS, sigma: MPS, system: Sequence[bool], most: float = math.inf
    ) -> None:
        self.angle = rho.angle + sigma.angle
        states, marked = _fold([rho, sigma], system)
        flipped = [state.mirrored() for state in states]
        # Of the two parties to keep open, and the two directions of the sweep, take the cheapest.
        peak, self._by_system, self._flipped = min(
            (_peak(each, [site == party for site in sites]), party, each is flipped)
            for party in (False, True)
            for each, sites in ((states, marked), (flipped, marked[::-1]))
        )
        if peak > most:
            raise TooLargeError(f"This layout needs a matrix of side {readable(peak)}.")
        if self._flipped:
            states, marked = flipped, marked[::-1]
        self._states, self._open = states, [site == self._by_system for site in marked]
        _check_layout(peak, [math.prod(self._shape(own)) for own in (0, 1)], system, [rho, sigma])
        first, second = states
        # On an end that is the system's, these take σ's basis to ρ's.
        self._bases = {
            end: overlap(first.ends[end], second.ends[end]) for end in (0, -1) if marked[end]
        }
        if self._by_system:
            # With ρ = X X† and σ = Y Y†, X† Y has the singular values of M.
            self._factors = [_factor(state.sites, self._open) for state in states]
            matrix = dagger(self._factors[0]) @ self._across(self._factors[1], 1)
        else:
            sites = list(second.sites)
            for end, basis in self._bases.items():
                sites[end] = basis @ sites[end]
            matrix = _summed(first.sites, sites, self._open)
        left, values, right = svd(matrix)
        self.values, self._vectors = np.minimum(values, 1.0), (left, dagger(right))

    def _across(self, columns: np.ndarray, own: int) -> np.ndarray:
        """Vectors of the system in the basis of state `own`, projected into the other's."""
        tensor = columns.reshape(*self._shape(own), -1)
        for end, basis in self._bases.items():
            axis = end % (tensor.ndim - 1)
            moved = np.tensordot(basis if own else dagger(basis), tensor, (1, axis))
            tensor = np.moveaxis(moved, 0, axis)
        return tensor.reshape(-1, columns.shape[1])

    def _shape(self, own: int) -> list[int]:
        return [site.shape[1] for site in itertools.compress(self._states[own].sites, self._open)]

    @property
    def spectrum(self) -> np.ndarray:
        return self.values

    @property
    def error_bound(self) -> float:
        return fidelity_error(self.values.sum(), self.angle)

    def populations(self, side: Side) -> np.ndarray:
        """The weight of one state on each singular vector of M."""
        vectors, sites = self._vectors[side], self._states[side].sites
        if self._by_system:
            return np.linalg.norm(self._factors[side] @ vectors, axis=0) ** 2
        return np.sum(vectors.conj() * (_summed(sites, sites, self._open) @ vectors), axis=0).real

    def cotangent(self, side: Side, accuracy: Accuracy) -> list[np.ndarray]:
        """As the tensors of an MPS.

        Where a bond is wider than a site's tensor, an identity carries its leading factor past.
        """
        # Near 0 and 1 the error of F is of second order in the angle, but not that of its gradient.
        warn_of_truncation(self.angle, "the gradient")
        own, weights = int(side), spectrum_weights(self.values, accuracy)
        other, real = 1 - own, self.values > _NOISE * self.values[0]
        weights = real * (weights if own else weights.conj())
        if self._by_system:
            images = self._factors[other] @ self._vectors[other]
            scaled = images * (weights / np.where(real, self.values, 1.0))
            matrix, source, result = scaled @ dagger(self._across(images, other)), own, other
        else:
            matrix = ((self._vectors[other] * weights) @ dagger(self._vectors[own])).T
            source, result = other, own
        # The cotangent is `matrix`, as an operator on the open sites, applied to one of the states.
        base = self._states[source]
        sites = list(base.sites)
        if any(self._open):
            pieces = split_mpo(matrix.reshape(*self._shape(result), *self._shape(source)))
            for k, piece in zip(np.flatnonzero(self._open), pieces, strict=True):
                sites[k] = apply_piece(piece, sites[k])
        else:
            sites[0] = matrix * sites[0]
        ends = [self._states[result if self._open[k] else source].ends[k] for k in (0, -1)]
        if self._flipped:
            sites, ends = mirrored(sites), ends[::-1]
        # Unfold both ends again.
        first, last = ends
        tensors = [*first[:-1], first[-1] @ sites[0][0], *sites[1:-1]]
        if not last:
            return [*tensors[:-1], tensors[-1] @ sites[-1][..., 0]]
        return [*tensors, *mirrored([*last[:-1], last[-1] @ sites[-1][..., 0].T])]
