"""Sums along a chain with a staircase of gates on one open leg of each site.

Both bounds are such a sum. A partial sum has the axes (rows of the open legs, their columns, bond
of the ket, bond of the bra), and holds only the legs that a later gate still acts on.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from pl_uhlmann._checks import require_memory
from pl_uhlmann.linalg.arrays import DOUBLE, logarithm

ROUNDING_PER_SITE = 200 * DOUBLE

# Earlier legs: r, c. This site: summed p, legs i, j. Bonds of the ket: a, x. Of the bra: b, y.
_ENVIRONMENTS = "rcab,bpjy,ricjxy->apix", "rcab,apix,ricjxy->bpjy"

Visit: TypeAlias = Callable[[int, np.ndarray], None] | None


class Transfer:
    """One site of Σ_p |ket_p⟩⟨bra_p|, an operator on its open leg.

    Both tensors have the axes (left, summed, open, right). `corner`, a pair without an open leg, is
    added to the first diagonal entry.
    """

    def __init__(self, ket: np.ndarray, bra: np.ndarray, corner: "Transfer | None" = None) -> None:
        self.ket, self.bra, self.corner = ket, bra.conj(), corner
        self.size, self._columns = ket.shape[2], bra.shape[2]
        self._whole: np.ndarray | None = None
        (left, summed, _, right), (other, *_) = ket.shape, bra.shape
        summed += 0 if corner is None else corner.ket.shape[1] / self.size**2
        # One product with the whole tensor is the faster unless the bonds are large.
        if (
            min(left, other) * right <= 4 * summed * max(left, right)
            and left * other * self.size <= 1024
        ):
            # Axes: both left bonds, the open leg's row and column, both right bonds.
            whole = np.tensordot(ket, self.bra, (1, 1)).transpose(0, 3, 1, 4, 2, 5).copy()
            if corner is not None:
                extra = np.tensordot(corner.ket[:, :, 0], corner.bra[:, :, 0], (1, 1))
                whole[:, :, 0, 0] += extra.swapaxes(1, 2)
            self._whole = whole

    def grow(self, total: np.ndarray) -> np.ndarray:
        """A sum over the sites to the left, with this one added."""
        if self._whole is not None:
            whole = self._whole
            grown = total.reshape(-1, len(whole) * whole.shape[1]) @ whole.reshape(
                -1, whole[0, 0].size
            )
            # To (earlier rows, this leg's row, earlier columns, its column, two bonds).
            grown = grown.reshape(*total.shape[:2], *whole.shape[2:]).swapaxes(1, 2)
        else:
            # The ket first, over its left bond; then the bra, over its left bond and the summed
            # index.
            grown = np.tensordot(np.tensordot(total, self.ket, (2, 0)), self.bra, ((2, 3), (0, 1)))
            grown = grown.transpose(0, 2, 1, 4, 3, 5)
            if self.corner is not None:
                grown[:, 0, :, 0] += self.corner.grow(total)
        return grown.reshape(len(total) * self.size, -1, *grown.shape[4:])

    def shrink(self, rest: np.ndarray) -> np.ndarray:
        """The transpose of `grow`, for a sum over the sites to the right."""
        parts = self._split(rest)
        outer = len(parts), parts.shape[2]
        if self._whole is not None:
            whole = self._whole
            rows = parts.swapaxes(1, 2).reshape(math.prod(outer), -1)
            return (rows @ whole.reshape(-1, rows.shape[1]).T).reshape(*outer, *whole.shape[:2])
        # The ket first, over its open leg and right bond; then the bra, over all but its left bond.
        half = np.tensordot(parts, self.ket, ((1, 4), (2, 3)))
        shrunk = np.tensordot(half, self.bra, ((2, 3, 5), (2, 3, 1)))
        return shrunk if self.corner is None else shrunk + self.corner.shrink(parts[:, 0, :, 0])

    def _split(self, rest: np.ndarray) -> np.ndarray:
        """With the axes (earlier rows, this leg's row, earlier columns, its column, two bonds)."""
        return rest.reshape(len(rest) // self.size, self.size, -1, self._columns, *rest.shape[2:])

    def environments(self, total: np.ndarray, rest: np.ndarray) -> list[np.ndarray]:
        """The derivatives of the whole sum in the ket, and in the conjugate of the bra.

        The levels of a `corner` follow the others on the open leg.
        """
        parts = self._split(rest)
        found = [
            np.einsum(formula, total, other, parts, optimize=("greedy", 2**40))
            for formula, other in zip(_ENVIRONMENTS, (self.bra, self.ket), strict=True)
        ]
        if self.corner is None:
            return found
        corners = self.corner.environments(total, parts[:, 0, :, 0])
        return [
            np.concatenate([own, more.reshape(*own.shape[:2], -1, own.shape[3])], axis=2)
            for own, more in zip(found, corners, strict=True)
        ]


class Staircase:
    """Gates on `width` neighbouring open legs, each one leg further on than the last.

    A subclass says how a gate acts. The first of its legs is traced out straight after it.
    """

    def __init__(
        self, transfers: Sequence[Transfer], gates: list[np.ndarray] | None = None
    ) -> None:
        self.transfers = transfers
        self.open = [place for place, transfer in enumerate(transfers) if transfer.size > 1]
        self.legs = [transfers[place].size for place in self.open]
        self.gates = [np.eye(leg) for leg in self.legs] if gates is None else gates

    @property
    def width(self) -> int:
        """How many legs each gate acts on."""
        return len(self.legs) - len(self.gates) + 1

    def widen(self) -> None:
        """The same operator, as gates on one more leg."""
        first, *rest = self.gates
        first = np.kron(first, np.eye(self.legs[self.width]))
        # Each gate takes on the leg before it. The first has none, and merges into the second.
        self.gates = [np.kron(np.eye(leg), g) for leg, g in zip(self.legs, rest, strict=False)]
        self.gates[0] = self.gates[0] @ first

    def apply(self, step: int, total: np.ndarray) -> np.ndarray:
        """The partial sum after gate `step`, with that gate's first leg traced out."""
        raise TypeError(f"{type(self).__name__} does not say how a gate acts.")

    def pull(self, step: int, rest: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        raise TypeError(f"{type(self).__name__} does not say how a gate acts.")

    def gain(self, step: int) -> float:
        """The most that a gate magnifies a partial sum."""
        return 1.0

    def forwards(self, visit: Visit = None, at_site: Visit = None) -> tuple[float, list[float]]:
        """The logarithm of the sum, and of the partial sum's norm before each site.

        `visit(step, total)` is called before each gate, and `at_site(place, total)` before each
        site, with a partial sum of its own scale.
        """
        # A gate acts as soon as the last of its legs has joined the sum.
        steps = {place: k for k, place in enumerate(self.open[self.width - 1 :])}
        total, scales = np.ones((1, 1, 1, 1)), [0.0]
        for place, transfer in enumerate(self.transfers):
            if at_site is not None:
                at_site(place, total)
            total = transfer.grow(total)
            if place in steps:
                if visit is not None:
                    visit(steps[place], total)
                total = self.apply(steps[place], total)
            total = _rescaled(total, scales)
        return scales.pop() + logarithm(abs(np.trace(total[:, :, 0, 0]))), scales

    def backwards(self, visit: Visit = None, at_site: Visit = None) -> list[float]:
        """The logarithm of the norm of the sum over all that follows each site.

        `visit(step, rest)` is called after each gate, and `at_site(place, rest)` after each site.
        """
        steps = {place: k for k, place in enumerate(self.open[self.width - 1 :])}
        scales = [0.0]
        # The legs that are still open after the last gate are traced.
        last = np.eye(math.prod(self.legs[len(self.gates) :]))[:, :, None, None]
        rest = _rescaled(last, scales)
        for place in reversed(range(len(self.transfers))):
            if place in steps:
                if visit is not None:
                    visit(steps[place], rest)
                rest = self.pull(steps[place], rest)
            if at_site is not None:
                at_site(place, rest)
            rest = _rescaled(self.transfers[place].shrink(rest), scales)
        return scales[-2:0:-1]

    def environments(self) -> list[list[np.ndarray]]:
        """`Transfer.environments` of every site, each pair on a scale of its own."""
        totals: dict[int, np.ndarray] = {}
        found: list[list[np.ndarray]] = []

        def store(place: int, total: np.ndarray) -> None:
            size = total.nbytes * (len(self.transfers) - place)
            require_memory(size, "The gradient along the chain", "Use fewer layers.")
            totals[place] = total

        def close(place: int, rest: np.ndarray) -> None:
            found.append(self.transfers[place].environments(totals.pop(place), rest))

        self.forwards(at_site=store)
        self.backwards(at_site=close)
        return found[::-1]

    def with_rounding(self) -> tuple[float, float]:
        """The logarithm of the sum, and that of a bound on its rounding error.

        To first order, a relative error at one site changes the sum by at most that error times
        the norms of the partial sums on either side.
        """
        value, before = self.forwards()
        sizes = np.add(before, self.backwards())
        sizes += [
            math.log(np.linalg.norm(t.ket) * np.linalg.norm(t.bra) + 1) for t in self.transfers
        ]
        sizes[self.open[self.width - 1 :]] += np.log(list(map(self.gain, range(len(self.gates)))))
        return value, math.log(ROUNDING_PER_SITE) + float(np.logaddexp.reduce(sizes))


def _rescaled(array: np.ndarray, scales: list[float]) -> np.ndarray:
    """The array with norm 1. `scales` keeps the logarithm, as a long sum would underflow."""
    norm = math.sqrt(np.vdot(array, array).real)
    scales.append(scales[-1] + logarithm(norm))
    return array / (norm or 1.0)


def less_error(value: float, error: float) -> float:
    """ln(e^value − e^error), and −∞ if that difference is not positive."""
    return value + math.log1p(-math.exp(error - value)) if error < value else -math.inf
