"""Two long vectors, compared where they lie. Under MPI each process holds a slice of each.

A vector is laid out with its larger register first, the system or the purifying wires. As a matrix
it is then tall, a slice is a run of whole rows, and only small square matrices pass between the
processes. One process alone holds the one slice, and makes no copy of it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pl_uhlmann._tapes import Table
from pl_uhlmann.closed_forms.circuit_value import spectrum_weights
from pl_uhlmann.engines.backend.device import whole_vector
from pl_uhlmann.engines.base import Gradient, PreparedState, Side, StatePair
from pl_uhlmann.engines.dense.base import DenseState
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.linalg.arrays import dagger, inverse_or_zero
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.factors import Svd, product_svd, unit_svd
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.registers import Labels

_BLOCK = 2**14  # entries that are copied at a time


class Layout(NamedTuple):
    system: Labels
    purifying: Labels
    system_first: bool

    @property
    def registers(self) -> tuple[Labels, Labels]:
        """The wires of the rows, and those of the columns."""
        return (self.system, self.purifying) if self.system_first else (self.purifying, self.system)

    @property
    def wires(self) -> Labels:
        return sum(self.registers, ())


class Slice(NamedTuple):
    """This process's `rows`. `world` is None if they are all the rows."""

    rows: np.ndarray
    world: Any = None


class SlicedState(PreparedState):
    """`pull_back` takes a cotangent to the gates. `remote` measures without gathering the state."""

    def __init__(
        self,
        held: Slice,
        layout: Layout,
        kept: Labels,
        pull_back: Callable[[np.ndarray], Gradient] | None = None,
        remote: Callable[..., Table | None] = lambda *_: None,
    ) -> None:
        self.held, self.layout, self.kept = held, layout, kept
        self._pull_back, self._remote = pull_back, remote

    @cached_property
    def _whole(self) -> DenseState:
        vector = whole_vector(self.held.rows.ravel(), self.held.world)
        return DenseState(PureState.holding(vector, self.layout.wires), self.kept)

    def reduced(self, wires: Labels) -> Reduced:
        return self._whole.reduced(wires)

    def measured_by_backend(
        self, measurements: Sequence[Any], shots: tuple[int, ...]
    ) -> Table | None:
        return self._remote(measurements, shots)

    def detached(self) -> PreparedState:
        return self._whole.detached()

    def vjp(self, cotangent: np.ndarray) -> Gradient:
        assert self._pull_back is not None
        return self._pull_back(cotangent.ravel())


class SlicedPair(StatePair):
    """With ρ = X X† and σ = Y Y†, the slices are of X and Y, or else of their transposes."""

    def __init__(self, rho: SlicedState, sigma: SlicedState) -> None:
        self._held, self._system_first = (rho.held, sigma.held), rho.layout.system_first

    @cached_property
    def _narrow(self) -> list[np.ndarray]:
        """Square factors of the two states, for a system that is the smaller register."""
        return [_qr_r_factor(held).T for held in self._held]

    @cached_property
    def _svd(self) -> Svd:
        if not self._system_first:
            return product_svd(*self._narrow)
        (x, world), (y, _) = self._held
        overlap = sum(dagger(x[block]) @ y[block] for block in _blocks(x))
        # Every process adds in one order, so that all get the same singular vectors.
        return unit_svd(overlap if world is None else sum(world.allgather(overlap)))

    @property
    def spectrum(self) -> np.ndarray:
        return self._svd.values

    def cotangent(self, side: Side, accuracy: Accuracy) -> np.ndarray:
        """This process's rows of it, in the notation of `StatePair.cotangent`.

        If the rows are the purifying wires', U is never made: U† = s⁻¹ (Y V)† X, and Y V is small.
        """
        left, values, right = self._svd
        weights = spectrum_weights(values, accuracy)
        own, other, weights = (right, left, weights) if side else (left, right, weights.conj())
        if self._system_first:
            return self._held[1 - side].rows @ ((other * weights) @ dagger(own))
        images = self._narrow[1 - side] @ other  # (system, singular value)
        # One matrix for both products would spread the rounding of 1/s to every direction.
        scaled = (images * (weights * inverse_or_zero(values))).T
        return (self._held[side].rows @ images.conj()) @ scaled


def _blocks(rows: np.ndarray) -> Iterator[slice]:
    step = max(_BLOCK // rows.shape[1], 4 * rows.shape[1])
    return (slice(start, start + step) for start in range(0, len(rows), step))


def _qr_r_factor(held: Slice) -> np.ndarray:
    """The R of all the rows, from that of each block. A Gram matrix would lose half the digits."""

    def stacked_r(*parts: np.ndarray) -> Any:
        return np.linalg.qr(np.concatenate(parts), mode="r")

    found = held.rows[:0]
    for block in _blocks(held.rows):
        found = stacked_r(found, held.rows[block])
    return found if held.world is None else stacked_r(*held.world.allgather(found))
