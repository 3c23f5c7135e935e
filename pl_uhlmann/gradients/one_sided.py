"""The derivative of an exact fidelity in a noise parameter that is exactly 0 or 1.

There the state gains rank, and F need not be linear in the change of the state, as autodiff takes
it to be. It is smooth just inside, so that derivative is taken there.
"""

from collections.abc import Callable, Iterator
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.noise import noise_strengths, off_the_edge
from pl_uhlmann.math.arrays import Array, as_real, concrete, constant, is_single, is_traced
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.results import tabulate_results, unwrap_single


def one_sided(tape: QuantumScript, run: Callable[[QuantumScript], Any]) -> Any:
    """The value at the point itself, with the derivative in each such parameter from inside."""
    data = tape.data
    exact = any(m.layout.accuracy.exact for m in fidelities(tape))
    edges = [k for k in _strengths(tape) if _is_traced_edge(data[k])] if exact else []
    if not edges:
        return run(tape)
    held = tape.bind_new_parameters([constant(data[k]) for k in edges], edges)
    lifted = [off_the_edge(p) if k in edges else constant(p) for k, p in enumerate(data)]
    with qml.QueuingManager.stop_recording():
        above = tape.bind_new_parameters(lifted, range(len(data)))
    (values,), (inside,) = tabulate_results(tape, run(held)), tabulate_results(tape, run(above))
    return unwrap_single([_joined(*entry) for entry in zip(values, inside, strict=True)])


def _joined(value: Any, inside: Any) -> Any:
    change = inside - constant(inside)
    return change + (value if is_traced(value) else qml.math.convert_like(value, change))


def _strengths(tape: QuantumScript) -> Iterator[int]:
    """The places of the noise strengths among the tape's parameters, the targets' included."""
    start = 0
    for item in tape.circuit:
        holder = item if isinstance(item, Operator) else item.obs
        count = 0 if holder is None else len(holder.data)
        if isinstance(item, qml.operation.Channel):
            yield from range(start, start + count)
        elif isinstance(item, FidelityMP) and any(map(is_traced, holder.data)):
            yield from (start + k for k in noise_strengths(item.layout))
        start += count


def _is_traced_edge(param: Array) -> bool:
    if not is_traced(param) or qml.math.ndim(param) or is_single(as_real(param)[0]):
        return False
    return concrete(param) in (0, 1)
