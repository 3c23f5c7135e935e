"""Uhlmann's bound: √F ≥ |⟨σ| V |ρ⟩| for any unitary V on the purifying legs."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from pl_uhlmann.engines.purified_mps.staircase import Staircase, Transfer, less_error
from pl_uhlmann.engines.purified_mps.state import Sites, with_site
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.mps import svd
from pl_uhlmann.linalg.padding import qubits_for

_ALIGNING_SWEEPS = 6

Bases: TypeAlias = list[np.ndarray]
"""An isometry for each leg of a state."""


class Overlaps(Staircase):
    """⟨σ|V|ρ⟩ for a staircase V of unitaries."""

    @classmethod
    def of(cls, rho: Sites, sigma: Sites, most: int | None = None) -> Self:
        """Legs of more than `most` levels keep their first ones, and the trace of the others.

        That is a channel on M = Tr_A |ρ⟩⟨σ|, so it cannot raise ‖M‖₁ = √F, and the bound holds.
        """

        def transfer(ket: np.ndarray, bra: np.ndarray) -> Transfer:
            """One site of M: the system's index is summed, and the purifying leg stays open."""
            if most is None or ket.shape[2] <= most:
                return Transfer(ket, bra)
            own, other = (t[:, :, most:].reshape(len(t), -1, 1, t.shape[3]) for t in (ket, bra))
            return Transfer(ket[:, :, :most], bra[:, :, :most], Transfer(own, other))

        return cls(list(map(transfer, rho, sigma)))

    def apply(self, step: int, total: np.ndarray) -> np.ndarray:
        # `total` is (rows, columns, ket's bond, bra's bond). The gate multiplies its rows, and its
        # first leg is traced against the columns. One matrix product does both.
        leg, side = self.legs[step], len(total)
        columns = total.reshape(side, leg, -1)
        rows = self.gates[step].reshape(leg, -1, side).transpose(1, 2, 0).reshape(-1, side * leg)
        return (rows @ columns.reshape(side * leg, -1)).reshape(
            *[side // leg] * 2, *total.shape[2:]
        )

    def pull(self, step: int, rest: np.ndarray) -> np.ndarray:
        gate = self.gates[step]
        rows = (
            gate.reshape(self.legs[step], len(rest), -1).transpose(2, 0, 1).reshape(-1, len(rest))
        )
        return (rows @ rest.reshape(len(rest), -1)).reshape(*gate.shape, *rest.shape[2:])

    def sweep(self) -> float:
        """Sets each gate in turn to its best value, the polar factor of its environment."""
        rests: dict[int, np.ndarray] = {}
        self.backwards(rests.__setitem__)

        def improve(step: int, total: np.ndarray) -> None:
            rest = rests.pop(step)
            # The overlap is Tr(gate · E), for the environment E that joins the sums on either side
            # of the gate. Over unitaries it is greatest at the adjoint of E's polar factor.
            product = total.reshape(-1, rest[0].size) @ rest.reshape(len(rest), -1).T
            left, _, right = svd(product.reshape(len(total), -1))
            self.gates[step] = dagger(left @ right)

        return self.forwards(improve)[0]

    def bound(self) -> float:
        """The logarithm of the lower bound on √F, rounding included."""
        return less_error(*self.with_rounding())


LogGradients: TypeAlias = Callable[[Sites, Sites], list[Sites]]
"""For ρ and σ with any bonds, the gradient of ln |⟨σ|V|ρ⟩| in each one's sites, at a fixed V."""


def log_gradients(environments: list[list[np.ndarray]], rho: Sites) -> list[Sites]:
    """From those of `Staircase.environments`. The sum is linear in a site: that is its scale."""
    sums = [np.sum(around * site) for (around, _), site in zip(environments, rho, strict=True)]
    scaled = [[e / (s or np.inf) for e in pair] for pair, s in zip(environments, sums, strict=True)]
    return [[ket for ket, _ in scaled], [bra.conj() for _, bra in scaled]]


def staircase_gradients(
    bases: Sequence[Bases], levels: int, gates: list[np.ndarray], rho: Sites, sigma: Sites
) -> list[Sites]:
    """The `LogGradients` of a staircase on these `levels` of the legs' aligned `bases`."""
    rho, sigma = map(in_bases, bases, (rho, sigma))
    staircase = Overlaps.of(rho, sigma, levels)
    staircase.gates = gates
    found = log_gradients(staircase.environments(), rho)
    return [in_bases([b.T for b in own], g) for own, g in zip(bases, found, strict=True)]


def in_bases(bases: Bases, sites: Sites) -> Sites:
    return [basis @ site for basis, site in zip(bases, sites, strict=True)]


def align_legs(rho: Sites, sigma: Sites) -> tuple[list[Bases], list[np.ndarray]]:
    """For each state, the bases of its legs in which the two overlap most, level by level.

    Those are the singular vectors of each site's environment, so the identity is the best
    one-site unitary afterwards, and the first levels matter most. Also gives those unitaries.
    """
    legs = [[site.shape[2] for site in state] for state in (rho, sigma)]
    sizes = list(map(max, *legs))
    rho, sigma = (
        [
            np.pad(t, [(0, 0), (0, 0), (0, k - t.shape[2]), (0, 0)])
            for t, k in zip(s, sizes, strict=True)
        ]
        for s in (rho, sigma)
    )
    # The legs' own bases can make every environment zero, and a fixed random turn almost never
    # does.
    rng = np.random.default_rng(0)
    unitaries = [np.eye(size) + 0.1 * rng.normal(size=(size, size)) / size for size in sizes]
    bases: list[Any] = [None] * len(sizes)
    for _ in range(_ALIGNING_SWEEPS):
        # The overlap of all the sites to the right of each, with the axes (ket's bond, bra's bond).
        # Only its direction matters, so each is normalised against underflow.
        rests = [np.ones((1, 1))]
        for ket, bra, unitary in zip(rho[:0:-1], sigma[:0:-1], unitaries[:0:-1], strict=True):
            rest = np.tensordot(unitary @ ket @ rests[-1], bra.conj(), ((1, 2, 3), (1, 2, 3)))
            rests.append(rest / (np.linalg.norm(rest) or 1.0))
        total = np.ones((1, 1))
        for place, (ket, bra) in enumerate(zip(rho, sigma, strict=True)):
            # Axes: (bra's left bond, system, ket's leg, ket's right bond).
            half = np.tensordot(total, ket, (0, 0))
            # The environment, with the axes (ket's leg, bra's leg).
            around = np.tensordot(half @ rests.pop(), bra.conj(), ((0, 1, 3), (0, 1, 3)))
            left, _, right = svd(around)
            bases[place], unitaries[place] = (dagger(left), right), dagger(left @ right)
            total = np.tensordot(unitaries[place] @ half, bra.conj(), ((0, 1, 2), (0, 1, 2)))
            total = total / (np.linalg.norm(total) or 1.0)
    return [
        [basis[side][:, :leg] for basis, leg in zip(bases, own, strict=True)]
        for side, own in enumerate(legs)
    ], unitaries


PlacedUnitary: TypeAlias = tuple[np.ndarray, list[int]]
"""A unitary, and the sites whose purifying qubits it acts on."""

_WIDEST_GATE = 8  # qubits


def exact_unitaries(rho: Sites, sigma: Sites) -> list[PlacedUnitary] | None:
    """The Uhlmann unitary itself, if the purifying qubits so far always have a small support.

    One staircase gathers ρ's support on a few qubits, and leaves the others in |0⟩. One gate there
    is the polar factor of M. The inverse of σ's own staircase then spreads it out again.
    """
    factors = [np.ones((1, 1, 1))] * 2  # by (system so far, gathered qubits, bond)
    total, held, gather, spread = np.ones((1, 1, 1, 1)), list[int](), [], []
    for place, pair in enumerate(zip(rho, sigma, strict=True)):
        held += [place] * (pair[0].shape[2] > 1)
        if len(held) > _WIDEST_GATE or 2 ** len(held) * max(t.shape[3] for t in pair) > 2048:
            return None
        total = Transfer(*pair).grow(total)
        factors = list(map(with_site, factors, pair))
        # With the gathered qubits as the rows, the left singular vectors span each state's support.
        matrices = [factor.swapaxes(0, 1).reshape(len(total), -1) for factor in factors]
        left, values, _ = zip(
            *(np.linalg.svd(m, len(m) > m.shape[1]) for m in matrices), strict=True
        )
        count = qubits_for(max(int(np.count_nonzero(s > 1e-13)) for s in values))
        if count < len(held):
            gather.append((dagger(left[0]), held))
            spread.append((left[1], held))
            # Project both states, and M so far, on the `count` qubits that now hold the support.
            first, second = (dagger(basis[:, : 2**count]) for basis in left)
            factors, held = [first @ factors[0], second @ factors[1]], held[len(held) - count :]
            total = np.einsum("aj,bk,jklm->ablm", first, second.conj(), total, optimize=True)
    left, _, right = svd(total[:, :, 0, 0])
    return [*gather, *[(dagger(left @ right), held)] * bool(held), *reversed(spread)]
