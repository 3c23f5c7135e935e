"""Two states as factors X and Y with ρ = X X† and σ = Y Y†, and the derivatives of √F.

√F is the sum of the singular values of X† Y. The methods that end in `change` return a quantity
that is zero in value and has the first and second derivatives of what it names; see `factors`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pl_uhlmann._checks import SECONDS_PER_DECOMPOSITION, SECONDS_PER_PRODUCT, announce_long_work
from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    as_complex,
    at_most_one,
    concrete,
    constant,
    dagger,
    epsilon,
    identity,
    inverse_or_zero,
    is_single,
    is_traced,
    like,
    matmul,
    namespace,
    squared_modulus,
)
from pl_uhlmann.linalg.factors import (
    Svd,
    product_svd,
    root_factor,
    singular_values,
    small_product,
    unit_svd,
)
from pl_uhlmann.linalg.gram import gram_root_and_slopes
from pl_uhlmann.linalg.remembered import remembered

_NEARLY_ORTHOGONAL = 0.1  # a cosine


@dataclass(frozen=True)
class PurifiedPair:
    """Two purifications, each as a d_A × d_B matrix, that were given with these `roundings`.

    `fixed` marks one as a constant. Under jit, any array that JAX has been given looks traced.
    """

    rho: Array
    sigma: Array
    roundings: tuple[float, float] = (DOUBLE, DOUBLE)
    fixed: tuple[bool, bool] = (False, False)

    @property
    def arrays(self) -> tuple[Array, Array]:
        return self.rho, self.sigma

    @property
    def traced(self) -> bool:
        return any(map(is_traced, self.arrays))

    @property
    def moving(self) -> list[int]:
        """The sides, 0 or 1, in which a derivative may be taken."""
        return [side for side in (0, 1) if is_traced(self.arrays[side]) and not self.fixed[side]]

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        return constant(self.rho), constant(self.sigma)

    def in_numpy(self) -> "PurifiedPair":
        """The same constant values, which must be at hand."""
        return replace(self, rho=concrete(self.rho), sigma=concrete(self.sigma))

    @cached_property
    def svd(self) -> Svd:
        return product_svd(*self.factors)

    @property
    def noise(self) -> float:
        """Singular values up to this are no evidence of rank.

        In double precision it leaves room for the rounding of a long simulation.
        """
        return 2 * max(self.roundings) + 500 * DOUBLE

    def values(self) -> Array:
        """The singular values alone, noise included."""
        core = small_product(*self.factors)[1]
        return singular_values(core)

    def is_orthogonal(self, sides: Sequence[int]) -> Array:
        """Whether no singular value is left to have a derivative on these sides."""
        return self.svd.values.sum(-1) == 0

    def hilbert_schmidt(self) -> Array:
        """Tr ρσ."""
        first, second = self.rho, self.sigma
        if first.shape[-2] >= min(first.shape[-1], second.shape[-1]):
            return _total(squared_modulus(dagger(first) @ second))
        return _inner(first, second @ dagger(second) @ first)

    def product(self) -> Array:
        """The smallest matrix at hand with the non-zero eigenvalues of ρσ."""
        wide, narrow = sorted(self.arrays, key=lambda factor: -factor.shape[-1])
        if narrow.shape[-2] < narrow.shape[-1]:
            return (wide @ dagger(wide)) @ (narrow @ dagger(narrow))
        overlap = dagger(wide) @ narrow
        return dagger(overlap) @ overlap

    def root_and_slopes(self, sides: Sequence[int]) -> tuple[Array, list[Array]]:
        """The constant √F, and the slope of F in the array on each of these sides, 0 or 1."""
        values = self.svd.values if sides else self.values()
        root = at_most_one(values.sum(-1))
        return root, [self._slope(side, root[..., None, None]) for side in sides]

    def _slope(self, side: int, root: Array) -> Array:
        """The Λ with dF = Re Tr(Λ† dX), or on side 1 dY: the other factor, turned to face it."""
        left, values, right = self.svd
        own, other = (right, left) if side else (left, right)
        factor, other = self.factors[1 - side], other * (2 * root * (values > 0)[..., None, :])
        if factor.shape[-1] > factor.shape[-2]:  # a unitary on that side would be too large
            return matmul(matmul(factor, other), dagger(own))
        return matmul(factor, matmul(other, dagger(own)))

    def diagonal_change(self) -> Array:
        """Of X† Y between its singular vectors. For sums in which equal values weigh the same."""
        xp = namespace(self.rho, self.sigma)
        products = xp.conj(self.rho @ self.svd.left) * (self.sigma @ self.svd.right)
        return _change(xp.sum(products, axis=-2))

    def root_fidelity_change(self) -> Array:
        """The change of ‖X†Y‖₁ to second order, from the eigenvalues of [[0, X†Y], [Y†X, 0]].

        `inside` is the change of X†Y between its singular vectors, and `outside` the squared parts
        that leave their span. docs/derivations.md, "Derivatives of the fidelity", has the formula.
        """
        xp = namespace(self.rho, self.sigma)
        left, values, right = self.svd
        left, right = (side * (values > 0)[..., None, :] for side in (left, right))
        forward = _change(dagger(self.rho) @ (self.sigma @ right))
        backward = _change(dagger(self.sigma) @ (self.rho @ left))
        inside = dagger(left) @ forward
        outside = (
            squared_modulus(forward - left @ inside),
            squared_modulus(backward - right @ dagger(inside)),
        )
        inverse = inverse_or_zero(values)[..., None, :]
        return (
            _total(xp.real(inside * identity(inside)))
            + _total(squared_modulus(inside - dagger(inside)) * _inverse_sums(values)) / 4
            + sum(_total(part * inverse) for part in outside) / 2
        )


@dataclass(frozen=True)
class DensityPair(PurifiedPair):
    """Two density matrices. Either may gain rank to first order, as long as ρσ does not.

    `known` holds a factor of each, where there is one already.
    """

    known: tuple[Array | None, Array | None] = (None, None)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        first, second = (
            root_factor(constant(density)) if factor is None else constant(factor)
            for density, factor in zip(self.arrays, self.known, strict=True)
        )
        first, second = as_complex(first, second)
        return first, second

    def in_numpy(self) -> "DensityPair":
        x, y = (None if factor is None else concrete(factor) for factor in self.known)
        return replace(self, rho=concrete(self.rho), sigma=concrete(self.sigma), known=(x, y))

    def hilbert_schmidt(self) -> Array:
        return _inner(self.rho, self.sigma)

    def product(self) -> Array:
        return self.rho @ self.sigma

    def root_and_slopes(self, sides: Sequence[int]) -> tuple[Array, list[Array]]:
        """From the Gram matrix Y†ρY, if the other state's factor Y is a known constant."""
        careful = partial(PurifiedPair.root_and_slopes, replace(self), sides)  # with its own caches
        own = next(
            (k for k in (0, 1) if self.known[1 - k] is not None and 1 - k not in sides), None
        )
        if own is None or is_single(self.rho) or self.roundings[own] > DOUBLE:
            return careful()
        density, factor = as_complex(constant(self.arrays[own]), constant(self.known[1 - own]))
        return gram_root_and_slopes(density, factor, bool(sides), careful)

    def _resolved(self, sides: Sequence[int]) -> Svd:
        """`svd`, with zero for each value that is only the rounding of a matrix on these sides.

        A value with the vectors l and r is s = ⟨a|b⟩ for a = Xl and b = Yr. Its slope in ρ is
        |b⟩⟨b| / 2s, so where s should be 0, the rounding of any change of ρ swamps the gradient.
        Such a value has two signs. The vectors a and b are nearly orthogonal, which they are not
        for a true small eigenvalue. And s² = ⟨b|ρ|b⟩ is within the rounding of that sum's terms.
        """
        left, values, right = self.svd
        xp, (x, y) = namespace(values), self.factors
        weights = abs(x @ left) ** 2, abs(y @ right) ** 2  # (entry of a or b, value)
        cancels = values**2 < _NEARLY_ORTHOGONAL**2 * weights[0].sum(-2) * weights[1].sum(-2)
        for side in sides:
            entries, other = abs(constant(self.arrays[side])) ** 2, weights[1 - side]
            terms = xp.sqrt((other * (entries @ other)).sum(-2))
            rounding = self.roundings[side] + epsilon(values)
            values = xp.where(cancels & (values**2 <= rounding * terms), 0.0, values)
        return Svd(left, values, right)

    def is_orthogonal(self, sides: Sequence[int]) -> Array:
        return self._resolved(sides).values.sum(-1) == 0

    def _slope(self, side: int, root: Array) -> Array:
        """√F Σ |Yr⟩⟨Yr| / s over the singular values s of X†Y and their right vectors r.

        Between orthogonal states it is that of Tr ρσ, the other state itself.
        """
        left, values, right = self._resolved([side])
        images = self.factors[1 - side] @ (left if side else right)
        scaled = images * (root * inverse_or_zero(values)[..., None, :])
        is_orthogonal = (values.sum(-1) == 0)[..., None, None]
        return scaled @ dagger(images) + is_orthogonal * constant(self.arrays[1 - side])

    def diagonal_change(self) -> Array:
        """To first order, for purifications that move no more than they must."""
        xp, (x, y) = namespace(*self.arrays), self.factors
        left, values, right = self._resolved(self.moving)
        a, b = x @ left, y @ right
        squares = xp.sum(xp.conj(b) * (self.rho @ b) + xp.conj(a) * (self.sigma @ a), axis=-2)
        return _change(xp.real(squares)) * inverse_or_zero(values) / 2

    def root_fidelity_change(self) -> Array:
        """The change of Σ √λ to second order, over the non-zero eigenvalues λ of ρσ.

        `a` and `b` are its right and left eigenvectors. The six terms are those of
        docs/derivations.md, "Derivatives of the fidelity", in that order.
        """
        (x, y), (left, values, right) = self.factors, self._resolved(self.moving)
        inverse = inverse_or_zero(values)[..., None, :]
        scale = namespace(inverse).sqrt(inverse)
        a, b = x @ left * scale, y @ right * scale
        x_rest, y_rest = (
            factor - (factor @ side * (inverse > 0)) @ dagger(side)
            for factor, side in ((x, left), (y, right))
        )
        rho_b, sigma_a = _change(self.rho) @ b, _change(self.sigma) @ a
        rho_in, sigma_in = dagger(b) @ rho_b, dagger(a) @ sigma_a
        rho_out, sigma_out = rho_b - a @ rho_in, sigma_a - b @ sigma_in
        row, column = values[..., None, :], values[..., :, None]
        inside = rho_in * row + column * sigma_in
        mirrored = column * rho_in + sigma_in * row
        weights = _inverse_sums(values) * inverse * inverse_or_zero(column)
        rho_rest, sigma_rest = dagger(y_rest) @ rho_b, dagger(x_rest) @ sigma_a
        return (
            (_inner(b, rho_b) + _inner(a, sigma_a)) / 2
            + _inner(rho_b * inverse, sigma_a) / 2
            - _inner(mirrored * weights, inside) / 4
            + _inner(rho_out * inverse, sigma_out) / 2
            + _total(squared_modulus(rho_rest) * inverse**2) / 2
            + _total(squared_modulus(sigma_rest) * inverse**2) / 2
        )


def _change(array: Array) -> Array:
    return array - constant(array)


def _total(matrix: Array) -> Array:
    return namespace(matrix).sum(matrix, axis=(-2, -1))


def _inner(first: Array, second: Array) -> Array:
    """Re Tr(first† second)."""
    xp = namespace(first, second)
    return _total(xp.real(xp.conj(first) * second))


def _inverse_sums(values: Array) -> Array:
    return inverse_or_zero(values[..., :, None] + values[..., None, :])


class Reduced(NamedTuple):
    """A state of the system: a factor X of the density matrix X X†, or that matrix itself.

    `rounding` is that of the precision in which the user gave it, and will get its gradient.
    """

    array: Array
    is_factor: bool
    rounding: float = DOUBLE

    @property
    def density(self) -> Array:
        if not self.is_factor:
            return self.array
        small = self.array.ndim == 2 and len(self.array) <= 1024  # few bytes to keep
        return (_remembered_outer if small else _outer)(self.array)


def _outer(factor: Array) -> Array:
    return factor @ dagger(factor)


_remembered_outer = remembered(_outer)


def pair_of(rho: Reduced, sigma: Reduced) -> PurifiedPair:
    fixed = not is_traced(rho.array), not is_traced(sigma.array)
    roundings = rho.rounding, sigma.rounding
    if rho.is_factor and sigma.is_factor:
        first, second = as_complex(rho.array, sigma.array)
        return PurifiedPair(first, second, roundings, fixed)
    first, second = as_complex(rho.density, sigma.density)
    x, y = (
        s.array if s.is_factor and s.array.shape[-1] <= first.shape[-1] else None
        for s in (rho, sigma)
    )
    return DensityPair(first, second, roundings, fixed, known=(x, y))


def is_narrowed(rows: int, columns: int) -> bool:
    """Whether a density matrix is better compared on the support of a factor of this shape."""
    return rows >= max(64, 4 * columns)


def narrowed(rho: Reduced, sigma: Reduced) -> PurifiedPair:
    """`pair_of`, on the support of a factor that is far narrower than the other's density matrix.

    Write Y = B D with D diagonal. Then Y†ρY = D (B†ρB) D, so the small matrices B†ρB and D² have
    the same singular values as ρ and σ. D holds those of Y, so that B†ρB keeps its digits.
    """
    (density, _, rounding), (factor, *_) = sorted((rho, sigma), key=lambda state: state.is_factor)
    is_narrow = rho.is_factor != sigma.is_factor and is_narrowed(*factor.shape[-2:])
    if not is_narrow or rounding > DOUBLE:  # B†ρB would pass that rounding off as a true entry
        return pair_of(rho, sigma)
    _, values, right = unit_svd(factor)
    scale = (values + (values == 0) * epsilon(values) ** 0.5)[..., None, :]
    basis = matmul(factor, right / scale)
    small = matmul(dagger(basis), matmul(density, basis))
    diagonal = scale * like(np.eye(scale.shape[-1]), scale)
    return pair_of(Reduced(small, False), Reduced(diagonal, True))


def announce_comparison(side: int, columns: Sequence[int], count: int = 1) -> None:
    """Warns if F of `count` pairs of arrays will take long. See `comparison_seconds`."""
    announce_long_work(
        count * comparison_seconds(side, columns),
        f"Comparing states of dimension {side:,}",
        "A state of low rank, given as a purification with system_dim, is compared far sooner.",
    )


def comparison_seconds(side: int, columns: Sequence[int]) -> float:
    """About how long F of two states of dimension `side` takes, on two cores.

    `columns` has the width of the factor of each state that has one.
    """
    narrowest = min([side, *columns])
    products = side * narrowest * (max(columns) if len(columns) == 2 else side)
    # Without a factor, each density matrix is decomposed before their product is.
    decompositions = narrowest**3 * (1 if columns else 3)
    return SECONDS_PER_PRODUCT * products + SECONDS_PER_DECOMPOSITION * decompositions
