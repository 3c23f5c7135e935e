"""A function with a cheap gradient, whose second derivative is worked out only if it is taken."""

import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

from pl_uhlmann._precision import full_precision
from pl_uhlmann.linalg.arrays import Array, constant, namespace
from pl_uhlmann.linalg.primitives import is_in_reverse_mode

Expansion: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], Array]


def change_of(
    expansion: Expansion,
    matrices: Sequence[Array],
    slopes: Sequence[Array],
    constants: Sequence[Array],
) -> Array:
    """Zero, with the first and second derivatives of `expansion(matrices, constants)`.

    That changes by Re Tr(slope† d matrix) for each traced matrix and its constant slope, which is
    all that training needs. It must read no other array, and treat a batch entry by entry.

    This is for JAX and for GPUs. On a CPU, autograd and torch take `primitives.as_one_step`.
    """
    xp = namespace(*matrices)
    matrices = [
        matrix if tuple(matrix.shape) == tuple(slope.shape) else matrix + 0 * slope
        for matrix, slope in zip(matrices, slopes, strict=True)
    ]
    if xp.__name__ == "jax.numpy":
        return _in_jax(expansion)(matrices, list(slopes), list(constants))
    if xp.__name__ == "torch" and all(map(is_in_reverse_mode, matrices)):
        return _in_torch(xp).apply(lambda given: expansion(given, constants), slopes, *matrices)
    value = expansion(matrices, constants)
    return value - constant(value)


def _linear(slopes: Sequence[Array], changes: Sequence[Array]) -> Array:
    xp = namespace(*changes)
    pairs = zip(slopes, changes, strict=True)
    return sum(xp.real((change * slope.conj()).sum((-2, -1))) for slope, change in pairs)


def _in_jax(expansion: Expansion) -> Any:
    """JAX looks at a rule only when it differentiates, which may be after jit has traced this."""
    jax = sys.modules["jax"]

    @jax.custom_jvp
    def change(matrices: Any, slopes: Any, constants: Any) -> Array:
        return jax.numpy.zeros(slopes[0].shape[:-2])

    @jax.custom_jvp
    def moving(matrices: Any, slopes: Any, constants: Any) -> Any:
        return slopes

    def gradients(constants: Any, matrices: Any) -> list[Array]:
        return [
            g.conj() for g in jax.grad(lambda given: expansion(given, constants).sum())(matrices)
        ]

    @moving.defjvp
    @full_precision
    def _(at: Any, by: Any) -> Any:
        return at[1], jax.jvp(partial(gradients, at[2]), at[:1], by[:1])[1]

    change.defjvp(lambda at, by: (change(*at), _linear(moving(*at), by[0])))
    return change


@cache
def _in_torch(torch: Any) -> Any:
    """A backward pass that is itself being recorded has gradients enabled."""

    class Change(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, expansion: Any, slopes: Any, *matrices: Array) -> Array:
            context.expansion, context.slopes = expansion, slopes
            context.save_for_backward(*matrices)
            return matrices[0].real.new_zeros(matrices[0].shape[:-2])

        @staticmethod
        def backward(context: Any, weight: Array) -> Any:
            if not torch.is_grad_enabled():
                return None, None, *(weight[..., None, None] * slope for slope in context.slopes)
            matrices = [matrix.view_as(matrix) for matrix in context.saved_tensors]
            value = context.expansion(matrices)
            return None, None, *torch.autograd.grad(value, matrices, weight, create_graph=True)

    return Change
