"""A noisy circuit on a chain, in NumPy: the purified MPS that it makes, and exact means in it."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from pl_uhlmann._checks import TooLargeError, announce_long_work
from pl_uhlmann._report import readable
from pl_uhlmann.circuits.gates import ROTATIONS
from pl_uhlmann.circuits.matrix_product import PurifiedProduct
from pl_uhlmann.engines.mps.circuits import from_zero, opening_state
from pl_uhlmann.engines.mps.vjp import Environments, sum_along_chain
from pl_uhlmann.engines.purified_mps.actions import Action, ActionMatrices
from pl_uhlmann.engines.purified_mps.reading import Reading
from pl_uhlmann.engines.purified_mps.state import PurifiedMPS, density_tensor
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.mps import MPO, ROUNDING, Truncation, svd

_TRACE = np.eye(2).reshape(1, 4, 1)
_MOST_ENTRIES = 2**22  # of a sum along the chain, at one bond
_SECONDS_PER_ENTRY = 3e-8  # of that sum, for each operator on the next site
_REMEDY = "Use fewer layers, or gates between neighbours."


class NoisyCircuit:
    """`numbers` are NumPy values of the reading's, and `wanted` says which to differentiate.

    `order` is the wire at each site. Each of `actions` has its wires in the order of their sites.
    """

    def __init__(
        self,
        reading: Reading,
        order: Sequence[int],
        numbers: Sequence[Any],
        truncation: Truncation,
        wanted: Collection[int] = (),
    ) -> None:
        self.sites = {wire: site for site, wire in enumerate(order)}
        self.truncation, self.wanted, self.length = truncation, wanted, len(order)
        self.matrices = ActionMatrices(reading.parts, numbers, wanted)
        self._openings = reading.openings
        self._reduced: dict[frozenset[int], PurifiedMPS] = {}
        self.actions = [
            action._replace(wires=tuple(sorted(action.wires, key=self.sites.__getitem__)))
            for action in reading.actions
        ]

    def _sites_of(self, wires: Iterable[int]) -> tuple[int, ...]:
        return tuple(map(self.sites.__getitem__, wires))

    @cached_property
    def start(self) -> PurifiedMPS:
        """The chain before any gate: |0…0⟩, with each opening state or MPS put on its sites."""
        state = PurifiedMPS([np.eye(2, 1)[None]] * self.length, [2] * self.length)
        for step in self._openings:
            sites, routine = self._sites_of(step.wires), step.routine
            if isinstance(routine, PurifiedProduct):
                opening = from_zero(routine.params, sites)
                for site, dimension in zip(sites, routine.dimensions, strict=True):
                    state.dims[site] = dimension
            else:
                opening = opening_state(routine, sites)
            if opening is None:
                raise ValueError("An MPS must lie on wires in rising order. Reorder its sites.")
            state.apply(opening, self.truncation)
        return state

    @cached_property
    def kraus(self) -> list[np.ndarray]:
        return list(map(self.matrices.kraus, self.actions))

    @cached_property
    def state(self) -> PurifiedMPS:
        """The purified MPS after all the gates and channels."""
        start = self.start.copy()
        start.leg_maps = [] if self.wanted else None
        return start.evolved(list(map(self.isometry, self.actions, self.kraus)), self.truncation)

    def reduced(self, wires: Iterable[int]) -> PurifiedMPS:
        """The state of these wires. A kernel asks for it once for every other state."""
        if (sites := frozenset(self._sites_of(wires))) not in self._reduced:
            self._reduced[sites] = self.state.reduced(sites, self.truncation)
        return self._reduced[sites]

    def isometry(self, action: Action, kraus: np.ndarray, moving: bool = False) -> MPO:
        """The action as an operator whose Kraus index joins the leg of its first site.

        If it is `moving`, its second piece is a fixed basis that holds its derivatives too.
        """
        sites, count = self._sites_of(action.wires), kraus.shape[1]
        if len(sites) == 1:
            return MPO(sites, [kraus.reshape(2, 2, count).swapaxes(1, 2).reshape(1, -1, 2, 1)])
        # The first site's (output, Kraus index, input), by the second's (output, input).
        rows = kraus.reshape(2, 2, 2, 2, count).transpose((0, 4, 2, 1, 3)).reshape(-1, 4)
        basis = self._moving_basis(action) if moving else _row_basis(rows)
        first = (rows @ dagger(basis)).reshape(1, 2 * count, 2, -1)
        return MPO(sites, [first, basis.reshape(-1, 2, 2, 1)])

    def _moving_basis(self, action: Action) -> np.ndarray:
        """The operators on its second site that an action can involve, whatever its numbers."""
        part, *others = map(self.matrices.parts.__getitem__, action.parts)
        if others or part.kind not in ROTATIONS:
            return np.eye(4)
        return _rotation_basis(part.kind, part.wires != action.wires)

    @cached_property
    def superoperators(self) -> list[MPO]:
        """The second piece of each is an orthonormal basis that holds its derivatives too."""
        result = []
        for action in self.actions:
            sites, matrix = self._sites_of(action.wires), self.matrices.superoperator(action)
            key = (self, action) if self.matrices.moves(action) else None
            if len(sites) == 1:
                result.append(MPO(sites, [matrix[None, :, :, None]], key=key))
                continue
            # Split it as Σ_k A_k ⊗ B_k with orthonormal B_k. The index k is the operator's bond.
            rows = _by_site(matrix)
            if key is None:
                basis = _row_basis(rows)
            else:  # those operators on the rows, and their conjugates on the columns
                half = self._moving_basis(action).reshape(-1, 2, 2)
                basis = np.einsum("aoi,bpj->abopij", half, half.conj()).reshape(-1, 16)
            pieces = (rows @ dagger(basis)).reshape(1, 4, 4, -1), basis.reshape(-1, 4, 4, 1)
            result.append(MPO(sites, pieces, key=key))
        return result

    def on_sites(self, tensors: Sequence[np.ndarray], wires: Iterable[int]) -> list[np.ndarray]:
        """An observable on these wires, as one on the whole chain."""
        given = dict(zip(sorted(self._sites_of(wires)), tensors, strict=True))
        return [given.get(site, _TRACE) for site in range(self.length)]

    def gradients(self, environments: Environments) -> dict[int, np.ndarray]:
        """The gradient of a mean in each wanted number, from those in the first pieces."""
        found = {}
        for mpo, around in environments:
            owner, action = cast(tuple[NoisyCircuit, Action], mpo.key)
            if owner is self and len(mpo.sites) == 1:
                found[action] = around[0, :, :, 0]
            elif owner is self:
                found[action] = _by_site(
                    around.reshape(16, -1) @ mpo.pieces[1].reshape(-1, 16).conj()
                )
        return self.matrices.gradients(found)

    def mean(
        self, observable: Sequence[np.ndarray], then: Sequence[MPO] = ()
    ) -> tuple[float, Environments]:
        """Tr Oρ, for O as an MPS whose index is (row, column). `then` act after the circuit.

        The density matrix is never held: the sum goes along the chain, and truncates nothing. A
        circuit too deep for that goes through its purified MPS, and has no gradient.
        """
        ket = list(map(density_tensor, self.start.sites()))
        operators = [*self.superoperators, *then]
        # The size of the sum at each bond: the observable's bond, times the state's, times the rank
        # of every operator that crosses it.
        passing = itertools.accumulate(observable, lambda b, t: b // len(t) * t.shape[2], initial=1)
        entries = [bond * len(tensor) for bond, tensor in zip(passing, ket, strict=False)]
        for mpo in operators:
            for bond, rank in mpo.ranks():
                entries[bond] *= rank
        differentiated = any(mpo.key is not None for mpo in operators)
        if max(entries) <= _MOST_ENTRIES:
            visited = sum(entries[site] for mpo in operators for site in mpo.sites)
            announce_long_work(
                _SECONDS_PER_ENTRY * visited * (4 if differentiated else 1),
                f"A mean over a noisy circuit on {self.length} wires",
                _REMEDY,
            )
        elif differentiated:
            raise TooLargeError(
                f"The gradient of this noisy circuit takes {readable(max(entries))} numbers at "
                f"one bond, and at most {_MOST_ENTRIES:,} are held. {_REMEDY}"
            )
        else:
            ket, operators = list(map(density_tensor, self.state.sites())), list(then)
        value, environments = sum_along_chain(ket, operators, observable)
        return value.real, environments

    @property
    def angle(self) -> float:
        """What truncation has cost all that has been worked out so far."""
        return vars(self).get("state", self.start).angle


def _by_site(matrix: np.ndarray) -> np.ndarray:
    """A matrix on two sites with (output, input) of the first as its rows, and back."""
    side = round(len(matrix) ** 0.5)
    return matrix.reshape((side,) * 4).swapaxes(1, 2).reshape(matrix.shape)


def _row_basis(rows: np.ndarray) -> np.ndarray:
    _, values, right = svd(rows)
    return right[values > ROUNDING * values[0]]


@cache
def _rotation_basis(kind: Any, turned: bool) -> np.ndarray:
    """What a gate spans on its second wire over all its angles, or if `turned` on its first."""
    parts = [_by_site(kind.compute_matrix(angle)) for angle in np.sqrt([2, 3, 5])]
    rows = np.concatenate([part.T if turned else part for part in parts])
    # These spans are closed under conjugation, and real arithmetic is faster.
    return _row_basis(np.concatenate([rows.real, rows.imag]))
