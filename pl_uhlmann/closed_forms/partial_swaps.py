"""Any number of partial swaps with copies, in closed form and with their true error.

With c and s the cosine and sine of one step, H = ξ₀ − ξ₁ and ω = ξ₀ + ξ₁, a step is
ψ → c²ψ + isc[H, ψ] + s² ω ⊗ Tr ψ. So m of them are functions of the commutator with H.
Blocks are as in `density_matrix`, and `repeats` may be infinite.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate

from pl_uhlmann.linalg.arrays import Array, concrete, dagger, identity, is_traced, like, namespace
from pl_uhlmann.linalg.purifications import overlap_matrix
from pl_uhlmann.networks.density_matrix import beside, conjugated, from_left, from_right, traced

Function: TypeAlias = Callable[[Array], Array]


def _logarithm(values: np.ndarray, time: float, repeats: float, cosines: int) -> np.ndarray:
    """log of (c^cosines · (c + is·x))^m, keeping its digits when m is huge."""
    if math.isinf(repeats):
        return 1j * time * values
    count = float(repeats)
    cos, sin = math.cos(time / count), math.sin(time / count)
    sign = math.copysign(1, cos) ** cosines
    if abs(sin) > 0.5:  # long steps are few, and may reach c = 0
        size = np.log(np.maximum(abs(cos) ** cosines * np.hypot(cos, sin * values), 1e-300))
    else:
        size = (cosines * math.log1p(-(sin**2)) + np.log1p(sin**2 * (values**2 - 1))) / 2
    return count * (size + 1j * np.arctan2(sign * sin * values, sign * cos))


def _survival(gaps: np.ndarray, time: float, repeats: float) -> np.ndarray:
    return np.exp(_logarithm(gaps, time, repeats, 1))


def _refill(gaps: np.ndarray, time: float, repeats: float) -> np.ndarray:
    if (sin := math.sin(time / repeats)) == 0:
        return np.zeros_like(gaps, dtype=complex)
    lost = -np.expm1(_logarithm(gaps, time, repeats, 1))
    return sin * lost / (sin - 1j * math.cos(time / repeats) * gaps)


def _coherence(values: np.ndarray, time: float, repeats: float) -> np.ndarray:
    return np.exp(_logarithm(values, time, repeats, 0))


class Evolution(Protocol):
    def evolve(self, block: Array, time: float, repeats: float) -> Array: ...

    def coherence(self, time: float, repeats: float) -> Array:
        """Under a control, the factor on the side where the control is 1 and the other is 0."""


class MixedEvolution:
    def __init__(self, hamiltonian: Array, average: Array) -> None:
        self.hamiltonian, self.average = hamiltonian, average

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, Array] | None:
        """None if derivatives are wanted, which eigenvectors lack at repeated eigenvalues."""
        if is_traced(self.hamiltonian) or (values := concrete(self.hamiltonian)) is None:
            return None
        levels, basis = np.linalg.eigh(values)
        return levels, like(basis, self.hamiltonian)

    def evolve(self, block: Array, time: float, repeats: float) -> Array:
        others = traced(block)
        if self._spectrum is None:

            def commutator(item: Array) -> Array:
                return from_left(self.hamiltonian, item) - from_right(item, self.hamiltonian)

            kept = _series(lambda x: _survival(x, time, repeats), time, commutator, block)
            fresh = self.average[:, None, :]
            fresh = _series(lambda x: _refill(x, time, repeats), time, commutator, fresh)
            return kept + fresh * others[None, :, None]
        levels, basis = self._spectrum
        gaps = levels[:, None] - levels
        kept = (
            conjugated(dagger(basis), block) * like(_survival(gaps, time, repeats), basis)[:, None]
        )
        fresh = dagger(basis) @ self.average @ basis * like(_refill(gaps, time, repeats), basis)
        return conjugated(basis, kept + beside(fresh, others))

    def coherence(self, time: float, repeats: float) -> Array:
        if self._spectrum is None:
            start = identity(self.hamiltonian)
            return _series(
                lambda x: _coherence(x, time, repeats), time, lambda m: self.hamiltonian @ m, start
            )
        levels, basis = self._spectrum
        return basis * like(_coherence(levels, time, repeats), basis) @ dagger(basis)


def _series(function: Function, time: float, operator: Callable[[Array], Array], x: Array) -> Array:
    """function(operator) applied to x, by a Chebyshev series that is exact to rounding."""
    coefficients = chebinterpolate(function, int(1.4 * abs(time)) + 20).tolist()
    previous, current = x, operator(x)
    total = coefficients[0] * previous + coefficients[1] * current
    for coefficient in coefficients[2:]:
        previous, current = current, 2 * operator(current) - previous
        total = total + coefficient * current
    return total


def _pure_weights(time: float, repeats: float) -> tuple[float, complex]:
    """For a projector P: ψ → stay·ψ + turn·Pψ + h.c. − 2 Re(turn)·PψP + (1 − stay)·P ⊗ Tr ψ."""
    stay, across = _survival(np.array([0.0, 1.0]), time, repeats).tolist()
    return stay.real, across - stay


class PureEvolution:
    def __init__(self, ket: Array) -> None:
        self.ket = ket[:, None]

    def evolve(self, block: Array, time: float, repeats: float) -> Array:
        stay, turn = _pure_weights(time, repeats)
        ket, bra = self.ket, dagger(self.ket)
        row, column = from_left(bra, block), from_right(block, ket)
        middle = (1 - stay) * traced(block)[None, :, None] - 2 * turn.real * from_right(row, ket)
        row = turn * row + middle * bra
        return stay * block + ket[:, :, None] * row + turn.conjugate() * column * bra

    def coherence(self, time: float, repeats: float) -> Array:
        outside, inside = _coherence(np.array([0.0, 1.0]), time, repeats).tolist()
        projector = self.ket @ dagger(self.ket)
        return outside * identity(projector) + (inside - outside) * projector


def controlled_evolve(evolution: Evolution, block: Array, time: float, repeats: float) -> Array:
    """The evolution where the block's first wire is 1."""
    half, factor = block.shape[0] // 2, evolution.coherence(time, repeats)
    top = [block[:half, :, :half], from_right(block[:half, :, half:], dagger(factor))]
    bottom = [
        from_left(factor, block[half:, :, :half]),
        evolution.evolve(block[half:, :, half:], time, repeats),
    ]
    return _joined([top, bottom])


def _joined(corners: list[list[Array]]) -> Array:
    xp = namespace(*corners[0], *corners[1])
    return xp.concatenate([xp.concatenate(row, axis=2) for row in corners], axis=0)


def pure_exchange(
    block: Array, rho: Array, sigma: Array, turns: Iterable[tuple[float, float]], keep_work: bool
) -> Array:
    """The reflection sequence from pure copies, for the block of B with |σ⟩ on the work register.

    The state never leaves the span of E₁ and E₂ (see `reflections`), so it is held as four blocks
    of coefficients. `turns` are (time, repeats) about ρ, σ, ρ, …. The result is the block of B, or
    with `keep_work` that of BÂB̂.
    """
    gram = overlap_matrix(rho, sigma)
    # For the state reflected about: its overlap with the other, and the other's state on B.
    sides = [(gram, overlap_matrix(sigma, sigma)), (dagger(gram), overlap_matrix(rho, rho))]
    own = out = back = 0 * block
    other = block

    def remainder(side: int) -> tuple[Array, Array, Array]:
        """Pψ and ψP on the own span, and what is left once the reflected wires are traced out."""
        overlap, marginal = sides[side]
        row, column = own + from_left(overlap, back), own + from_right(out, dagger(overlap))
        return row, column, row + column - own + beside(marginal, traced(other))

    for k, (time, repeats) in enumerate(turns):
        overlap = sides[k % 2][0]
        stay, turn = _pure_weights(time, repeats)
        row, column, left = remainder(k % 2)
        row_out, column_back = (
            out + from_left(overlap, other),
            back + from_right(other, dagger(overlap)),
        )
        middle = row + from_right(row_out, dagger(overlap))
        turned = turn * row + turn.conjugate() * column - 2 * turn.real * middle
        # The next reflection is about the other state, so the roles change places.
        own, out, back, other = (
            stay * other,
            stay * back + turn.conjugate() * column_back,
            stay * out + turn * row_out,
            stay * own + turned + (1 - stay) * left,
        )
    return with_work([[own, out], [back, other]], rho, sigma) if keep_work else remainder(0)[2]


def with_work(corners: list[list[Array]], rho: Array, sigma: Array) -> Array:
    """The block of BÂB̂ after the swap, from its coefficients on the spans of E₂ and E₁."""
    xp, one = namespace(corners[0][0], rho, sigma), like(np.eye(rho.shape[-1]), rho)
    spans = (
        one[:, None, None, :] * rho[None, :, :, None],
        xp.swapaxes(sigma, 0, 1)[:, :, None, None] * one[None, None],
    )
    embedding = xp.reshape(xp.concatenate(spans, axis=3), (-1, 2 * len(one)))
    return conjugated(embedding, _joined(corners))
