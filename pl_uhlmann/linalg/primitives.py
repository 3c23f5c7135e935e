"""A NumPy function with its own backward pass, as one step of autograd or of torch.

Those frameworks spend tens of microseconds on each array operation that they record, which is far
more than the arithmetic of a small circuit. JAX compiles instead, and has no need of this.

A *gradient* here is the array G with d loss = Re Σ G ∘ d array, as in autograd. Torch's is its
conjugate.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

import autograd
import autograd.builtins
import autograd.extend
import numpy as np
from autograd.tracer import isbox

from pl_uhlmann.linalg.arrays import Array, concrete, is_traced, moved_beside, namespace

PullBack: TypeAlias = Callable[[np.ndarray], Sequence[Any]]
"""From the gradient in a result, that in each array. It may be called more than once."""

InNumPy: TypeAlias = Callable[[list[np.ndarray], list[bool]], tuple[np.ndarray, PullBack]]
"""From the arrays' values, and which of them need a gradient, the result and its `PullBack`."""

Traced: TypeAlias = Callable[[Sequence[Array]], Array]
"""The same function in operations that the arrays' own framework records."""


def suits_numpy(arrays: Sequence[Array]) -> bool:
    """Whether the values are at hand on the CPU, and any derivative is one in reverse mode."""
    xp = namespace(*arrays)
    if xp.__name__ == "torch":
        tensors = filter(xp.is_tensor, arrays)
        return all(tensor.is_cpu and is_in_reverse_mode(tensor) for tensor in tensors)
    if xp.__name__ == "jax.numpy":
        return False
    boxes = list(filter(isbox, arrays))
    is_first_order = all(
        type(b._node) is autograd.extend.VJPNode and not isbox(b._value) for b in boxes
    )
    # Boxes of different traces are in two nested derivatives.
    return is_first_order and len({box._trace for box in boxes}) <= 1


def is_in_reverse_mode(tensor: Any) -> bool:
    """Whether a tensor of torch carries no tangent, and is outside `torch.func`."""
    forward = sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent
    sample = tensor if tensor.is_cpu else tensor.reshape(-1)[:1]
    return forward is None and concrete(sample) is not None


def as_one_step(in_numpy: InNumPy, traced: Traced, arrays: Sequence[Array]) -> Array:
    """`in_numpy` of arrays of autograd or torch, in their framework and on their device.

    A backward pass that is itself being differentiated runs `traced` instead, so derivatives of
    every order stay right.
    """
    xp, wanted = namespace(*arrays), list(map(is_traced, arrays))
    if xp.__name__ == "torch" and not xp.is_grad_enabled():
        wanted = [False] * len(arrays)
    value, pull_back = in_numpy([np.asarray(concrete(array)) for array in arrays], wanted)
    places = [place for place, is_wanted in enumerate(wanted) if is_wanted]
    if not places:
        return _tensor(value, arrays) if xp.__name__ == "torch" else value

    def of_wanted(given: Sequence[Array]) -> Array:
        replaced = dict(zip(places, given, strict=True))
        result = traced([replaced.get(place, array) for place, array in enumerate(arrays)])
        return result.reshape(np.shape(value))

    def to_wanted(gradient: np.ndarray) -> list[Any]:
        found = pull_back(gradient)
        return [found[place] for place in places]

    step = _in_torch(xp).apply if xp.__name__ == "torch" else _in_autograd
    return step((value, to_wanted, of_wanted), *(arrays[place] for place in places))


@autograd.extend.primitive
def _in_autograd(done: Any, *arrays: Array) -> np.ndarray:
    """`done` is the value, its `PullBack` and the `Traced` function, all of `arrays` alone."""
    return done[0]


def _autograd_rule(numbers: Sequence[int], _: Any, args: Sequence[Any], __: Any) -> Any:
    (_, pull_back, traced), *arrays = args

    def backward(gradient: Array) -> list[Array]:
        if isbox(gradient) or any(map(isbox, arrays)):
            again = autograd.make_vjp(lambda given: traced(list(given)))
            found = again(autograd.builtins.tuple(arrays))[0](gradient)
            return [found[number - 1] for number in numbers]
        found = pull_back(np.asarray(gradient))
        return [_shaped_as(found[number - 1], arrays[number - 1]) for number in numbers]

    return backward


autograd.extend.defvjp_argnums(_in_autograd, _autograd_rule)


def _shaped_as(gradient: Any, array: Any) -> np.ndarray:
    dtype = np.result_type(array)
    gradient = gradient if dtype.kind == "c" else gradient.real
    return np.asarray(gradient, dtype).reshape(np.shape(array))


def _tensor(value: np.ndarray, arguments: Sequence[Array]) -> Array:
    """A copy, which the user may change in place, on the device of the arguments."""
    return moved_beside(sys.modules["torch"].from_numpy(np.array(value)), arguments)


@cache
def _in_torch(torch: Any) -> Any:
    class OneStep(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, done: Any, *tensors: Array) -> Array:
            value, context.pull_back, context.traced = done
            context.save_for_backward(*tensors)
            return _tensor(value, tensors)

        @staticmethod
        def backward(context: Any, weight: Array) -> Any:
            tensors = context.saved_tensors
            # A backward pass that is itself being recorded has gradients enabled.
            is_recorded = torch.is_grad_enabled()
            if is_recorded or (known := concrete(weight)) is None:
                with torch.enable_grad():
                    given = [tensor.view_as(tensor) for tensor in tensors]
                    value = context.traced(given)
                options = {"create_graph": is_recorded, "materialize_grads": True}
                return None, *torch.autograd.grad(value, given, weight, **options)
            found = []
            for gradient, tensor in zip(context.pull_back(known.conj()), tensors, strict=True):
                own = np.array(gradient.conj() if tensor.is_complex() else gradient.real)
                found.append(torch.from_numpy(own.reshape(tensor.shape)).to(tensor))
            return None, *found

    return OneStep
