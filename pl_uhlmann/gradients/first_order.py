"""Refusing the second derivative of a Jacobian that autodiff would take for a constant."""

from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Batch, nest_results, tabulate_results, wrap_tape
from pl_uhlmann.linalg.arrays import is_traced, namespace
from pl_uhlmann.linalg.tangents import first_order_guard, refuse_second_derivative


@qml.transform
def first_order_only(tape: QuantumScript) -> Batch:
    traced = [param for param in tape.data if is_traced(param)]
    if namespace(*traced).__name__ == "jax.numpy":  # under jit, PennyLane's callback refuses one
        refuse_second_derivative(traced)
        return wrap_tape(tape)
    if (zero := first_order_guard(traced)) is None:
        return wrap_tape(tape)

    def guard(results: Any) -> Any:
        rows = tabulate_results(tape, results[0])
        return nest_results([[v + zero if is_traced(v) else v for v in row] for row in rows])

    return [tape], guard
