"""Refusing the second derivative of a Jacobian that autodiff would take for a constant."""

from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Batch, nest_results, tabulate_results, wrap_tape
from pl_uhlmann.linalg.arrays import is_traced, namespace
from pl_uhlmann.linalg.tangents import first_order_guard


@qml.transform
def first_order_only(tape: QuantumScript) -> Batch:
    zero = first_order_guard([param for param in tape.data if is_traced(param)])
    # Under jit PennyLane's callback refuses by itself, and a zero would turn samples into floats.
    if zero is None or namespace(zero).__name__ == "jax.numpy":
        return wrap_tape(tape)

    def guard(results: Any) -> Any:
        rows = tabulate_results(tape, results[0])
        return nest_results([[v + zero if is_traced(v) else v for v in row] for row in rows])

    return [tape], guard
