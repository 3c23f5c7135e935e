"""The derivative of an exact fidelity in a noise parameter that is exactly zero.

There the state gains rank, and F need not be linear in the change of the state, as autodiff takes
it to be. It is smooth just above zero, so that derivative is taken there.
"""

from collections.abc import Callable
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann.math.arrays import as_real, concrete, constant, is_single, is_traced
from pl_uhlmann.measurements.process import fidelities
from pl_uhlmann.measurements.results import tabulate_results, unwrap_single

_ABOVE_ZERO = 1e-11


def one_sided(tape: QuantumScript, run: Callable[[QuantumScript], Any]) -> Any:
    data = tape.data
    exact = any(m.layout.accuracy.exact for m in fidelities(tape))
    zeros = [
        k
        for k, info in enumerate(tape.par_info if exact else ())
        if isinstance(info["op"], qml.operation.Channel) and _is_traced_zero(data[k])
    ]
    if not zeros:
        return run(tape)
    held = tape.bind_new_parameters([constant(data[k]) for k in zeros], zeros)
    lifted = [
        as_real(p)[0] + _ABOVE_ZERO if k in zeros else constant(p) for k, p in enumerate(data)
    ]
    with qml.QueuingManager.stop_recording():
        above = tape.bind_new_parameters(lifted, range(len(data)))
    (values,), (gradient,) = tabulate_results(tape, run(held)), tabulate_results(tape, run(above))
    return unwrap_single([_joined(*entry) for entry in zip(values, gradient, strict=True)])


def _joined(value: Any, derivative: Any) -> Any:
    change = derivative - constant(derivative)
    return change + (value if is_traced(value) else qml.math.convert_like(value, change))


def _is_traced_zero(param: Any) -> bool:
    if not is_traced(param) or qml.math.ndim(param) or is_single(as_real(param)[0]):
        return False
    return concrete(param) == 0
