"""Reading a constant target once, although training gives it again at every step.

The same content gives the very same routine, and each later step keeps its work with that:
`Fidelity.routine` hands the routine on without rebuilding it, `Preparation.of_routine` keeps its
operations, and `Engine.prepare_target` keeps its state.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES
from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.routine import Routine, batch_sizes, map_params, with_memo
from pl_uhlmann.engines.api import REMEMBERED_WIRES
from pl_uhlmann.engines.lowering import is_layers, is_standard, settings_of
from pl_uhlmann.linalg.remembered import Content, Store
from pl_uhlmann.networks.superoperators import is_named

_READ = Store(most=256, room=2**28)
_KNOWN = ELEMENTARY | {qml.QubitUnitary, qml.StatePrep, qml.BasisState, qml.QubitChannel}


def read_once(given: Any, wires: int, how: Hashable, read: Callable[[], Routine]) -> Routine:
    """`read()` of an array, or of a list of operations, on about this many `wires`.

    If its numbers are plain constants, the same content read in the same way (`how`) gives the very
    same routine. That has a memo, in which the engines keep its state.
    """
    if isinstance(given, list) and given and isinstance(given[0], qml.operation.Operator):
        content, size = _of_circuit(given), COMPLEX_BYTES * 2 ** min(wires, REMEMBERED_WIRES)
    else:
        content, size = _of_number(given), 3 * getattr(given, "nbytes", 0)
    if content is None:
        return read()

    def read_and_mark() -> Routine:
        # The routine must not share an array with the user, who may change it.
        routine = map_params(_own_copy, read())
        return with_memo(routine, batches=batch_sizes(routine))

    return _READ.get((content, how), read_and_mark, size)


def _own_copy(number: Any, _: int) -> Any:
    return np.array(number) if isinstance(number, np.ndarray) else number


def _of_number(number: Any) -> Hashable | None:
    if isinstance(number, (float, int)):
        return number
    is_array = type(number) is np.ndarray or isinstance(number, np.generic)
    is_array = is_array or (type(number) is qml.numpy.tensor and not number.requires_grad)
    return Content(np.asarray(number)) if is_array and number.dtype.kind in "biufc" else None


def _of_circuit(ops: Sequence[Any]) -> Hashable | None:
    """None unless each operation is of a class whose numbers and printed settings say all of it."""
    keys = []
    for op in ops:
        if not (type(op) in _KNOWN or is_named(op) or _is_plain_gate(op)):
            return None
        if None in (numbers := tuple(map(_of_number, op.data))):
            return None
        keys.append((type(op), wires_of(op), settings_of(op), numbers))
    return tuple(keys)


def _is_plain_gate(op: Any) -> bool:
    return isinstance(op, qml.operation.Operation) and (is_standard(op) or is_layers(op))
