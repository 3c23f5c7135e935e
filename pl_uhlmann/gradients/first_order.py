"""Refusing the second derivative of a Jacobian that autodiff would take for a constant."""

from functools import cache
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann.math.arrays import is_traced, is_traced_twice, namespace
from pl_uhlmann.measurements.results import Batch, nest_results, tabulate_results, wrap_tape

_REFUSAL = (
    "This run takes its gradient by the adjoint method or from shots, which give no second "
    'derivative. Use diff_method="backprop" without shots, or max_diff=2 with them.'
)


@qml.transform
def first_order_only(tape: QuantumScript) -> Batch:
    traced = [param for param in tape.data if is_traced(param)]
    if any(map(is_traced_twice, traced)):
        raise qml.exceptions.DeviceError(_REFUSAL)
    if namespace(*traced).__name__ != "torch":
        return wrap_tape(tape)

    def guard(results: Any) -> Any:
        zero = _zero_function(namespace(*traced)).apply(*traced)
        rows = tabulate_results(tape, results[0])
        return nest_results([[v + zero if is_traced(v) else v for v in row] for row in rows])

    return [tape], guard


@cache
def _zero_function(torch: Any) -> Any:
    """0, with a gradient of 0 that refuses to be differentiated."""

    class Gradient(torch.autograd.Function):
        @staticmethod
        def forward(_: Any, param: Any) -> Any:
            return torch.zeros_like(param)

        @staticmethod
        def backward(*_: Any) -> Any:
            raise qml.exceptions.DeviceError(_REFUSAL)

    class Zero(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, *params: Any) -> Any:
            context.save_for_backward(*params)
            return params[0].real.new_zeros(())

        @staticmethod
        def backward(context: Any, _: Any) -> Any:
            return tuple(map(Gradient.apply, context.saved_tensors))

    return Zero
