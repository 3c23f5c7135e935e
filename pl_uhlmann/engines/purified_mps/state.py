"""A purified MPS, and its reduction to the system's sites."""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import reduce
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.linalg.arrays import Array, dagger, namespace, permute, real_if_possible
from pl_uhlmann.linalg.mps import MPO, MPS, Truncation, mirrored

Sites: TypeAlias = list[np.ndarray]
"""Tensors with the axes (left bond, system, purifying leg, right bond), right-canonical."""


LegMap: TypeAlias = np.ndarray | None
"""A contraction that was applied to a purifying leg, or None if the leg stayed as it was."""


class Reduction(NamedTuple):
    """The maps on the purifying side by which `PurifiedMPS.reduced` made its result.

    Attributes:
        before: The isometries from the first kept site's left bond to all the sites before it.
        after: The isometries to all the sites after the last kept one, mirrored.
        joins: For each site between those that is not kept, the map on the leg that it joined.
        legs: The map that made each leg of the result least.
    """

    before: list[np.ndarray]
    after: list[np.ndarray]
    joins: dict[int, LegMap]
    legs: list[np.ndarray]


class PurifiedMPS(MPS):
    """Each site's index is its wire, of dimension `dims[site]`, and then its purifying leg.

    A channel is an isometry that multiplies the leg by its number of Kraus matrices. A gradient
    holds fixed whatever shrank a leg afterwards. So if `leg_maps` is a list, each operator adds its
    sites' maps to it, and a reduced state keeps its `reduction`.
    """

    leg_maps: list[list[LegMap]] | None = None
    reduction: Reduction

    def __init__(self, tensors: Iterable[np.ndarray], dims: Sequence[int]) -> None:
        super().__init__(tensors)
        self.dims = list(dims)

    def site(self, place: int) -> np.ndarray:
        """The tensor with its index split: (left bond, system, purifying leg, right bond)."""
        tensor = self.tensors[place]
        return tensor.reshape(len(tensor), self.dims[place], -1, tensor.shape[2])

    def apply(self, operator: MPO, truncation: Truncation) -> None:
        """Applies a gate or channel, and then shrinks the legs that it made larger than needed."""
        super().apply(operator, truncation)
        thinned = [self._thinned(self.site(place)) for place in operator.sites]
        for place, (site, _) in zip(operator.sites, thinned, strict=True):
            self._set(place, site)
        if self.leg_maps is not None:
            self.leg_maps.append([leg_map for _, leg_map in thinned])

    def _set(self, place: int, site: np.ndarray) -> None:
        self.tensors[place] = site.reshape(len(site), -1, site.shape[3])

    def _thinned(self, site: np.ndarray) -> tuple[np.ndarray, LegMap]:
        """The same state with a leg no larger than the rest of the tensor."""
        left, size, leg, right = site.shape
        if leg <= left * size * right:
            return site, None
        # Any isometry on the leg leaves the mixed state as it is. So factor the tensor, with the
        # leg as its rows, as Q R, and keep R alone.
        matrix = site.transpose(2, 0, 1, 3).reshape(leg, -1)
        basis, rows = (None, qr_r_factor(matrix)) if self.leg_maps is None else np.linalg.qr(matrix)
        thin = rows.reshape(-1, left, size, right).transpose(1, 2, 0, 3)
        return thin, None if basis is None else dagger(basis)

    def reduced(self, kept: Collection[int], truncation: Truncation) -> "PurifiedMPS":
        """The state of these sites. The others join a neighbour's leg, and legs are made least."""
        first, last, sites = min(kept), max(kept), list[np.ndarray]()
        self.canonicalize(first)  # the sites before it then only stand for its left bond
        reduction = Reduction(self.tensors[:first], mirrored(self.tensors[last + 1 :]), {}, [])
        for place in range(first, last + 1):
            if place in kept:
                sites.append(self.site(place) if sites else left_bond_as_leg(self.site(place)))
            else:
                joined = joined_to_leg(sites[-1], self.tensors[place])
                sites[-1], reduction.joins[place] = self._thinned(joined)
        # The sites after the last are isometries, so its right bond is one more part of its leg.
        sites[-1] = sites[-1].reshape(*sites[-1].shape[:2], -1, 1)
        result = PurifiedMPS.of(sites)
        result.angle, result.reduction = self.angle, reduction
        # With the centre on a site, the singular values across its leg are the state's own Schmidt
        # coefficients, so those below the cutoff can go.
        for place in range(len(sites)):
            result.canonicalize(place)
            # Axes: (left bond, system, right bond, leg), and then the leg alone as the columns.
            site = result.site(place).swapaxes(2, 3)
            rows = site.reshape(-1, site.shape[3])
            factor, basis = result.truncate_rows(rows, Truncation(None, truncation.cutoff))
            result._set(place, factor.reshape(*site.shape[:3], -1).swapaxes(2, 3))
            reduction.legs.append(basis.conj())
        result.canonicalize(0, truncation)
        return result

    def sites(self) -> Sites:
        """The right-canonical tensors, as real arrays if they are real."""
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
    # Sum over the leg. That leaves (left, system, right) of the ket and then of the bra, which are
    # paired off.
    product = np.tensordot(site if weight is None else weight @ site, site.conj(), (2, 2))
    return product.transpose(0, 3, 1, 4, 2, 5).reshape(left**2, size**2, right**2)


def qr_r_factor(matrix: np.ndarray) -> np.ndarray:
    """R with R†R = matrix† matrix, and no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def left_bond_as_leg(site: Array) -> Array:
    """A site with its left bond moved into its purifying leg, so that it can start a chain."""
    return namespace(site).reshape(
        permute(site, [1, 0, 2, 3]), (1, site.shape[1], -1, site.shape[3])
    )


def joined_to_leg(site: Array, following: Array) -> Array:
    """A site with the whole index of the next one added to its leg."""
    xp = namespace(site, following)
    return xp.reshape(xp.tensordot(site, following, 1), (*site.shape[:2], -1, following.shape[-1]))


def factor_of_sites(sites: Sites) -> np.ndarray:
    """X with X X† the density matrix, of a few sites. QR keeps the digits of small weights."""
    turned = (site.swapaxes(1, 2) for site in sites)  # so that the legs are what is traced
    return reduce(with_site, turned, np.ones((1, 1, 1)))[:, :, 0].T


def with_site(factor: np.ndarray, site: np.ndarray) -> np.ndarray:
    """A factor of the axes (traced so far, kept so far, bond), grown by one site.

    The site's axes are (bond, traced, kept, bond). QR may replace what is traced by fewer rows.
    """
    grown = np.tensordot(factor, site, 1).swapaxes(1, 2)
    rows = qr_r_factor(grown.reshape(len(grown) * site.shape[1], -1))
    return rows.reshape(len(rows), -1, site.shape[3])


def density_of_sites(sites: Sites) -> np.ndarray:
    """The density matrix, from both ends inwards so that no bond stands beside the whole of it."""
    tensors, dims = list(map(density_tensor, sites)), [site.shape[1] for site in sites]
    middle = len(sites) // 2
    left, right = np.ones((1, 1)), np.ones((1, 1))
    for tensor in tensors[:middle]:
        left = np.tensordot(left, tensor, 1).reshape(-1, tensor.shape[2])
    for tensor in reversed(tensors[middle:]):
        right = np.tensordot(tensor, right, 1).reshape(len(tensor), -1)
    # Axes: row and column of the first site, of the second, and so on.
    by_site = (left @ right).reshape(np.repeat(dims, 2))
    order = [*range(0, 2 * len(dims), 2), *range(1, 2 * len(dims), 2)]
    return by_site.transpose(order).reshape(math.prod(dims), -1)
