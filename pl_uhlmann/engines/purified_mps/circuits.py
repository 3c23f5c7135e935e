"""A noisy circuit on a chain, in NumPy: the purified MPS that it makes, and exact means in it."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann._report import readable
from pl_uhlmann.engines.mps.circuits import opening_state
from pl_uhlmann.engines.mps.vjp import Environments, sum_along_chain
from pl_uhlmann.engines.purified_mps.reading import Action, Reading, swapped
from pl_uhlmann.engines.purified_mps.state import PurifiedMPS, density_tensor, real_if_possible
from pl_uhlmann.math.arrays import DOUBLE, dagger, epsilon
from pl_uhlmann.math.mps import MPO, Truncation, split_mpo, svd

_TRACE = np.eye(2).reshape(1, 4, 1)
_MOST_ENTRIES = 2**22  # of a sum along the chain, at one bond
_REMEDY = "Use fewer layers, or gates between neighbours."


class NoisyCircuit:
    """`matrices` are the values of the reading's actions, and `wanted` those to differentiate."""

    def __init__(
        self,
        reading: Reading,
        order: Sequence[int],
        matrices: Sequence[np.ndarray],
        truncation: Truncation,
        wanted: Collection[int] = (),
    ) -> None:
        self.sites = {wire: site for site, wire in enumerate(order)}
        self.truncation, self.wanted, self.length = truncation, wanted, len(order)
        self._rounding = 50 * max(map(epsilon, matrices), default=DOUBLE)
        self._openings = reading.openings
        self._turned, self._steps = [], []
        for action, matrix in zip(reading.actions, matrices, strict=True):
            sites = tuple(self.sites[wire] for wire in action.wires)
            self._turned.append(turned := sites[0] > sites[-1])
            matrix = real_if_possible(np.asarray(swapped(matrix) if turned else matrix, complex))
            self._steps.append(Action(tuple(sorted(sites)), matrix, action.kind))

    @cached_property
    def start(self) -> PurifiedMPS:
        state = PurifiedMPS([np.eye(2, 1)[None]] * self.length, [2] * self.length)
        for step in self._openings:
            sites = tuple(self.sites[wire] for wire in step.wires)
            if (opening := opening_state(step.routine, sites)) is None:
                raise ValueError("An MPS must lie on wires in rising order. Reorder its sites.")
            state.apply(opening, self.truncation)
        return state

    @cached_property
    def state(self) -> PurifiedMPS:
        return self.start.evolved(list(map(self._isometry, self._steps)), self.truncation)

    def _isometry(self, step: Action) -> MPO:
        """The Choi matrix's eigenvectors are Kraus matrices, whose index joins the first site."""
        count = len(step.wires)
        rows = [*range(0, 4 * count, 2), *range(1, 4 * count, 2)]
        choi = step.matrix.reshape((2,) * 4 * count).transpose(rows).reshape(4**count, -1)
        levels, vectors = np.linalg.eigh(choi)
        kept = levels > self._rounding * levels[-1]
        kraus = (vectors[:, kept] * np.sqrt(levels[kept])).reshape(2, -1, int(kept.sum()))
        shape = (2 * kraus.shape[2],) + (2,) * (2 * count - 1)
        return MPO(step.wires, split_mpo(kraus.swapaxes(1, 2).reshape(shape)))

    @cached_property
    def superoperators(self) -> list[MPO]:
        """The second piece of each is an orthonormal basis that holds its derivatives too."""
        result = []
        for place, (sites, matrix, kind) in enumerate(self._steps):
            key = (self, place) if place in self.wanted else None
            if len(sites) == 1:
                result.append(MPO(sites, [matrix[None, :, :, None]], key=key))
                continue
            rows = _by_site(matrix)
            if key is None:
                basis = _row_basis(rows, self._rounding)
            else:
                basis = np.eye(16) if kind is None else _rotation_basis(kind, self._turned[place])
            pieces = (rows @ dagger(basis)).reshape(1, 4, 4, -1), basis.reshape(-1, 4, 4, 1)
            result.append(MPO(sites, pieces, key=key))
        return result

    def on_sites(self, tensors: Sequence[np.ndarray], wires: Iterable[int]) -> list[np.ndarray]:
        """An observable on these wires, as one on the whole chain."""
        given = dict(zip(sorted(self.sites[wire] for wire in wires), tensors, strict=True))
        return [given.get(site, _TRACE) for site in range(self.length)]

    def gradients(self, environments: Environments) -> dict[int, np.ndarray]:
        """The derivative of a mean in each wanted superoperator, from those in its first piece."""
        found = {}
        for mpo, around in environments:
            owner, place = cast(tuple[NoisyCircuit, int], mpo.key)
            if owner is self and len(mpo.sites) == 1:
                found[place] = around[0, :, :, 0]
            elif owner is self:
                whole = _by_site(around.reshape(16, -1) @ mpo.pieces[1].reshape(-1, 16).conj())
                found[place] = swapped(whole) if self._turned[place] else whole
        return found

    def mean(
        self, observable: Sequence[np.ndarray], then: Sequence[MPO] = ()
    ) -> tuple[float, Environments]:
        """Tr Oρ, for O as an MPS whose index is (row, column). `then` act after the circuit.

        The density matrix is never held: the sum goes along the chain, and truncates nothing. A
        circuit too deep for that goes through its purified MPS, and has no gradient.
        """
        ket = list(map(density_tensor, self.start.sites()))
        operators = [*self.superoperators, *then]
        passing = itertools.accumulate(observable, lambda b, t: b // len(t) * t.shape[2], initial=1)
        entries = [bond * len(tensor) for bond, tensor in zip(passing, ket, strict=False)]
        for mpo in operators:
            for bond, rank in mpo.ranks():
                entries[bond] *= rank
        if max(entries) > _MOST_ENTRIES:
            if any(mpo.key is not None for mpo in operators):
                raise TooLargeError(
                    f"The gradient of this noisy circuit takes {readable(max(entries))} numbers at "
                    f"one bond, and at most {_MOST_ENTRIES:,} are held. {_REMEDY}"
                )
            ket, operators = list(map(density_tensor, self.state.sites())), list(then)
        value, environments = sum_along_chain(ket, operators, observable)
        return value.real, environments

    @property
    def angle(self) -> float:
        """What truncation has cost all that has been worked out so far."""
        return vars(self).get("state", self.start).angle


def _by_site(matrix: np.ndarray) -> np.ndarray:
    """A superoperator on two sites with (output, input) of the first as its rows, and back."""
    return matrix.reshape(4, 4, 4, 4).swapaxes(1, 2).reshape(16, 16)


def _row_basis(rows: np.ndarray, rounding: float) -> np.ndarray:
    _, values, right = svd(rows)
    return right[values > rounding * values[0]]


@cache
def _rotation_basis(kind: Any, turned: bool) -> np.ndarray:
    """What the second piece of a gate spans over all its angles."""
    rows = []
    for angle in np.sqrt([2, 3, 5, 7, 11, 13]):
        unitary = kind.compute_matrix(angle).reshape(2, 2, 2, 2)
        matrix = np.einsum("abcd,efgh->aebfcgdh", unitary, unitary.conj()).reshape(16, 16)
        rows.append(_by_site(swapped(matrix) if turned else matrix))
    return _row_basis(np.concatenate(rows), 1e-10)
