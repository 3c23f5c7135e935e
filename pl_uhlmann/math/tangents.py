"""The derivatives of a large array in a few parameters, in each framework."""

import math
import sys
from collections.abc import Callable

import numpy as np
from autograd.differential_operators import make_jvp_reversemode

from pl_uhlmann.math.arrays import Array, namespace


def tangents(function: Callable[[Array], Array], point: Array) -> Array:
    """The derivative of a complex function in each entry of a real `point`, along a first axis.

    That is forward mode. Autograd and torch get it from two reverse passes, which all their
    operations support.
    """
    xp, size = namespace(point), math.prod(point.shape)

    def parts(x: Array) -> Array:
        value = function(x)
        if xp.__name__ == "torch" and not xp.is_tensor(value):
            value = xp.tensor(value)
        return xp.stack([xp.real(value), xp.imag(value)]) + 0 * xp.sum(x)

    if xp.__name__ == "jax.numpy":
        derivatives = sys.modules["jax"].jacfwd(parts)(point)
        columns = xp.moveaxis(
            xp.reshape(derivatives, (*derivatives.shape[: derivatives.ndim - point.ndim], size)),
            -1,
            0,
        )
    elif xp.__name__ == "torch":
        keep = xp.is_grad_enabled()
        with xp.enable_grad():
            value = parts(point)
            dual = xp.zeros_like(value, requires_grad=True)
            (pulled,) = xp.autograd.grad(value, point, dual, create_graph=True)
            options = {"retain_graph": True, "create_graph": keep}
            columns = xp.stack(
                [xp.autograd.grad(p, dual, **options)[0] for p in pulled.reshape(-1)]
            )
    else:
        push = make_jvp_reversemode(parts)(point)
        columns = xp.stack([push(unit.reshape(point.shape)) for unit in np.eye(size)])
    return columns[:, 0] + 1j * columns[:, 1]
