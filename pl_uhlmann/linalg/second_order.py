"""A function with a cheap gradient, whose second derivative is worked out only if it is taken."""

import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

from pl_uhlmann._precision import full_precision
from pl_uhlmann.linalg.arrays import Array, constant, namespace
from pl_uhlmann.linalg.jax_rules import Arrays, with_rule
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
        return _in_jax(expansion, matrices, slopes, constants)
    if xp.__name__ == "torch" and all(map(is_in_reverse_mode, matrices)):
        return _in_torch(xp).apply(lambda given: expansion(given, constants), slopes, *matrices)
    value = expansion(matrices, constants)
    return value - constant(value)


def _linear(slopes: Sequence[Array], changes: Sequence[Array]) -> Array:
    xp = namespace(*changes)
    pairs = zip(slopes, changes, strict=True)
    return sum(xp.real((change * slope.conj()).sum((-2, -1))) for slope, change in pairs)


def _in_jax(expansion: Expansion, matrices: Arrays, slopes: Arrays, constants: Arrays) -> Array:
    """The change is linear in the slopes, and only a second derivative asks how those move."""
    jax, count = sys.modules["jax"], len(matrices)

    def gradients(constants: Arrays, matrices: Arrays) -> list[Array]:
        return [
            g.conj() for g in jax.grad(lambda given: expansion(given, constants).sum())(matrices)
        ]

    @full_precision
    def of_slopes(slopes: Arrays, inputs: Arrays, changes: Arrays) -> tuple[Arrays, Arrays]:
        moving = partial(gradients, inputs[count:])
        return slopes, jax.jvp(moving, [inputs[:count]], [changes[:count]])[1]

    def of_change(zero: Arrays, inputs: Arrays, changes: Arrays) -> tuple[Arrays, Arrays]:
        moving = with_rule(inputs[-count:], inputs[:-count], of_slopes)
        return with_rule(zero, inputs, of_change), [_linear(moving, changes[:count])]

    zero = jax.numpy.zeros_like(slopes[0].real.sum((-2, -1)))
    return with_rule([zero], [*matrices, *constants, *slopes], of_change)[0]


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
