"""A rule of differentiation that JAX keeps, wherever the function is traced.

JAX drops each `custom_jvp` rule in the body of a `lax.scan` as it takes a first derivative in
reverse mode. A Hessian through `scan`, `map` or `fori_loop` would then be silently wrong. A
primitive of our own is never opened, and so keeps its rule.
"""

import importlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

from pl_uhlmann.linalg.arrays import Array

Arrays: TypeAlias = Sequence[Array]

Rule: TypeAlias = Callable[[Arrays, Arrays, Arrays], tuple[Arrays, Arrays]]
"""From the values, the inputs and the inputs' tangents, the values to use and their tangents."""


def with_rule(values: Arrays, inputs: Arrays, rule: Rule) -> list[Array]:
    """The `values`, which were computed from the `inputs`, and are differentiated by `rule` alone.

    JAX calls the rule only if it differentiates, which may be after jit has traced this. So the
    rule must read no traced array but its arguments. Under `shard_map` a value must vary among the
    devices as its tangent does, so make a zero by `zeros_like` of something from the inputs.
    """
    return list(_primitive().bind(*values, *inputs, count=len(values), rule=rule))


@cache
def _primitive() -> Any:
    jax = importlib.import_module("jax")
    core, ad, batching, mlir = (
        importlib.import_module(f"jax.{name}")
        for name in ("extend.core", "interpreters.ad", "interpreters.batching", "interpreters.mlir")
    )

    def unchanged(*arguments: Any, count: int, rule: Rule) -> Sequence[Any]:
        return arguments[:count]

    def differentiated(primals: Arrays, tangents: Arrays, count: int, rule: Rule) -> Any:
        changes = list(map(ad.instantiate_zeros, tangents[count:]))
        return rule(list(primals[:count]), list(primals[count:]), changes)

    def batched(arguments: Arrays, axes: Sequence[int | None], count: int, rule: Rule) -> Any:
        """Every value gets the batch in front, since its tangent may have one where it has none."""
        size = next(a.shape[k] for a, k in zip(arguments, axes, strict=True) if k is not None)
        values = [
            jax.lax.broadcast(value, (size,))
            if axis is None
            else jax.numpy.moveaxis(value, axis, 0)
            for value, axis in zip(arguments[:count], axes, strict=False)
        ]
        own = list(axes[count:])
        each = jax.vmap(rule, in_axes=(0, own, own), axis_size=size)
        return with_rule(values, arguments[count:], each), [0] * count

    primitive = core.Primitive("pl_uhlmann_rule")
    primitive.multiple_results = True
    primitive.def_impl(unchanged)
    primitive.def_abstract_eval(unchanged)
    mlir.register_lowering(primitive, lambda _, *given, **options: unchanged(*given, **options))
    ad.primitive_jvps[primitive] = differentiated
    batching.primitive_batchers[primitive] = batched
    return primitive
