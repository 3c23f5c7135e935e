"""The quantum Fisher information of a mixed state."""

from pl_uhlmann.linalg.arrays import Array, as_complex, concrete, dagger
from pl_uhlmann.linalg.fisher import density_fisher, factor_fisher
from pl_uhlmann.readers.order import reconciled
from pl_uhlmann.readers.states import TYPED_DIGITS, read_array, read_state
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
