"""A purified MPS, and its reduction to the system's sites."""

from collections.abc import Collection, Iterable, Sequence
from typing import Self, TypeAlias

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.math.mps import MPO, MPS, Truncation

Sites: TypeAlias = list[np.ndarray]
"""Tensors with the axes (left bond, system, purifying leg, right bond), right-canonical."""


class PurifiedMPS(MPS):
    """Each site's index is its wire, of dimension `dims[site]`, and then its purifying leg.

    A channel is an isometry that multiplies the leg by its number of Kraus matrices.
    """

    def __init__(self, tensors: Iterable[np.ndarray], dims: Sequence[int]) -> None:
        super().__init__(tensors)
        self.dims = list(dims)

    def site(self, place: int) -> np.ndarray:
        tensor = self.tensors[place]
        return tensor.reshape(len(tensor), self.dims[place], -1, tensor.shape[2])

    def apply(self, operator: MPO, truncation: Truncation) -> None:
        super().apply(operator, truncation)
        for place in operator.sites:
            self._set(place, _thinned(self.site(place)))

    def _set(self, place: int, site: np.ndarray) -> None:
        self.tensors[place] = site.reshape(len(site), -1, site.shape[3])

    def reduced(self, kept: Collection[int], truncation: Truncation) -> "PurifiedMPS":
        """The state of these sites. The others join a neighbour's leg, and legs are made least."""
        first, sites = min(kept), []
        self.canonicalize(first)  # the sites before it then only stand for its left bond
        for place in range(first, max(kept) + 1):
            site = self.site(place)
            if place == first:
                site = site.transpose(1, 0, 2, 3).reshape(1, site.shape[1], -1, site.shape[3])
            if place in kept:
                sites.append(site)
            else:
                joined = np.tensordot(sites[-1], self.tensors[place], 1)
                sites[-1] = _thinned(joined.reshape(*joined.shape[:2], -1, joined.shape[-1]))
        sites[-1] = sites[-1].reshape(*sites[-1].shape[:2], -1, 1)
        result = PurifiedMPS.of(sites)
        result.angle = self.angle
        for place in range(len(sites)):
            result.canonicalize(place)
            site = result.site(place).swapaxes(2, 3)
            rows = site.reshape(-1, site.shape[3])
            factor, _ = result.truncate_rows(rows, Truncation(None, truncation.cutoff))
            result._set(place, factor.reshape(*site.shape[:3], -1).swapaxes(2, 3))
        result.canonicalize(0, truncation)
        return result

    def sites(self) -> Sites:
        self.canonicalize(0)
        return [real_if_possible(self.site(place)) for place in range(len(self.tensors))]

    @classmethod
    def of(cls, sites: Sites) -> Self:
        tensors = [site.reshape(len(site), -1, site.shape[3]) for site in sites]
        return cls(tensors, [site.shape[1] for site in sites])


def coarsened(sites: Sites, truncation: Truncation) -> Sites:
    """An approximation with smaller bonds, and the same bases on its legs."""
    state = PurifiedMPS.of(sites)
    state.canonicalize(len(sites) - 1)
    state.canonicalize(0, truncation)
    return state.sites()


def density_tensor(site: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """A site of the density matrix, as one of an MPS whose index is (row, column).

    `weight` is a matrix to put on the purifying leg as that is traced out.
    """
    left, size, _, right = site.shape
    require_memory(
        3 * COMPLEX_BYTES * (left * size * right) ** 2,
        f"A density matrix of bond dimension {max(left, right) ** 2:,}",
        "Use a smaller max_bond_dim.",
    )
    product = np.tensordot(site if weight is None else weight @ site, site.conj(), (2, 2))
    return product.transpose(0, 3, 1, 4, 2, 5).reshape(left**2, size**2, right**2)


def triangle(matrix: np.ndarray) -> np.ndarray:
    """R with R†R = matrix† matrix, and no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def real_if_possible(array: np.ndarray) -> np.ndarray:
    """Real arithmetic is about three times faster."""
    return array if array.imag.any() else np.ascontiguousarray(array.real)


def _thinned(site: np.ndarray) -> np.ndarray:
    """The same state with a leg no larger than the rest of the tensor."""
    left, size, leg, right = site.shape
    if leg <= left * size * right:
        return site
    rows = triangle(site.transpose(2, 0, 1, 3).reshape(leg, -1))
    return rows.reshape(-1, left, size, right).transpose(1, 2, 0, 3)
