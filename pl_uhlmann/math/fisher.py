"""The quantum Fisher information of a mixed state.

It is Re Tr ρ L_i L_j, where the symmetric logarithmic derivative L solves ∂ρ = (ρL + Lρ)/2. It is
computed in a form that is stationary in L, so a constant L gives the right first derivatives.
"""

from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    concrete,
    constant,
    dagger,
    epsilon,
    inverse_or_zero,
    namespace,
)
from pl_uhlmann.math.factors import eigen_factor, unit_svd
from pl_uhlmann.math.readers.order import reconciled
from pl_uhlmann.math.readers.states import TYPED_DIGITS, read_array, read_state
from pl_uhlmann.typing import ArrayState


def quantum_fisher(rho: ArrayState, derivatives: ArrayState) -> Array:
    """The quantum Fisher information matrix, 2 Σ Re(∂_iρ_mn ∂_jρ_nm) / (λ_m + λ_n).

    The sum is over the eigenvalues of ρ whose sum is not zero, so pure, low-rank and degenerate
    states are right. For a pure state it is four times the metric tensor. It has first derivatives.

    Args:
        rho: One density matrix, or one ket.
        derivatives: Its derivative in each parameter, stacked along a leading axis.

    Returns:
        A real symmetric matrix, with a row for each parameter.

    >>> rho = np.diag([0.9, 0.1])
    >>> pu.math.quantum_fisher(rho, [[[0, 0.4], [0.4, 0]]]).round(3)
    array([[0.64]])
    """
    rho, derivatives = reconciled({"rho": rho, "derivatives": derivatives})
    state, is_ket, _ = read_state("rho", rho)
    stack = read_array("derivatives", derivatives)
    if state.ndim != 2 - is_ket:
        raise ValueError(
            f"rho must be one state, got shape {tuple(state.shape)}. Loop over a batch."
        )
    if is_ket and stack.ndim == 3 and stack.shape[-1] == 1:
        stack = stack[..., 0]
    if tuple(stack.shape[1:]) != tuple(state.shape):
        raise ValueError(
            f"derivatives has shape {tuple(stack.shape)}, and rho {tuple(state.shape)}. Stack one "
            "derivative of that shape for each parameter, along a leading axis."
        )
    state, stack = as_complex(state, stack)
    if is_ket:
        return factor_fisher(state[:, None], stack[..., None])
    known = concrete(stack)
    if (
        known is not None
        and abs(known - dagger(known)).max() > TYPED_DIGITS * abs(known).max() + 1e-12
    ):
        raise ValueError(
            "derivatives is not Hermitian, and a density matrix's derivatives are. Check that the "
            "parameters are along its first axis."
        )
    return density_fisher(state, stack)


def _gram(first: Array, second: Array) -> Array:
    """Re Tr(first_i† second_j)."""
    xp = namespace(first, second)
    first, second = (xp.reshape(stack, (len(stack), -1)) for stack in as_complex(first, second))
    return xp.real(first @ dagger(second))


def _stationary(linear: Array, quadratic: Array) -> Array:
    xp = namespace(linear, quadratic)
    half = linear - quadratic / 2
    return half + xp.swapaxes(half, 0, 1)


def _solved(roots: Array, derivatives: Array) -> Array:
    """L, in the eigenbasis."""
    return 2 * derivatives * inverse_or_zero(roots[:, None] ** 2 + roots**2)


def density_fisher(density: Array, derivatives: Array) -> Array:
    basis, roots = eigen_factor(density)
    logarithmic = (
        basis @ _solved(roots, dagger(basis) @ constant(derivatives) @ basis) @ dagger(basis)
    )
    return _stationary(_gram(derivatives, logarithmic), _gram(logarithmic, logarithmic @ density))


def factor_fisher(factor: Array, derivatives: Array) -> Array:
    """From X and its derivatives, where ρ = X X†. No matrix is larger than X."""
    left, values, right = unit_svd(factor, 100 * epsilon(factor))
    turned = constant(derivatives) @ right
    inside = dagger(left) @ turned
    across = 2 * (turned - left @ inside) * inverse_or_zero(values)
    inside = _solved(values, inside * values + dagger(inside * values))
    along = dagger(left) @ factor
    images = left @ (inside @ along + dagger(across) @ factor) + across @ along
    return _stationary(2 * _gram(derivatives, images), _gram(images, images))
