"""What counts as a circuit among the things that users give, and the list of its operators."""

import contextlib
import inspect
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import pennylane as qml

from pl_uhlmann._internals.workflow import queues_of_circuit
from pl_uhlmann.circuits.foreign import foreign_operations
from pl_uhlmann.circuits.matrix_product import GivenMPS
from pl_uhlmann.readers.classes import library_of
from pl_uhlmann.readers.foreign import is_foreign_circuit
from pl_uhlmann.readers.mps import is_mps

_FUNCTIONS = FunctionType, partial


def is_circuit(value: Any) -> bool:
    """Whether this is an operator, a list of them, a tape or a quantum function.

    The list may begin with an MPS, which the operators then act on.
    """
    if type(value) in _FUNCTIONS:  # a data set has thousands
        return True
    if isinstance(value, (list, tuple)):
        ops = value[1:] if value and is_mps(value[0]) else value
        return bool(ops) and all(isinstance(item, qml.operation.Operator) for item in ops)
    # Other libraries' matrices are callable too.
    function = callable(value) and not library_of(value) and not is_mps(value)
    ours = isinstance(value, (qml.operation.Operator, qml.tape.QuantumScript))
    return function or ours or is_foreign_circuit(value)


def withdraw(value: Any) -> None:
    """Take operators out of the circuit being recorded: as arguments they are not to be applied."""
    for item in value if isinstance(value, (list, tuple)) else [value]:
        if isinstance(item, qml.operation.Operator):
            for queue in queues_of_circuit():
                queue.remove(item)


def listed(name: str, circuit: Any, continues: bool = False) -> list[Any]:
    """The operators and measurements of anything that `is_circuit`.

    A function sees the circuit that is being recorded around it only if it `continues` that.
    """
    is_within_circuit = qml.QueuingManager.recording()
    if type(circuit) in _FUNCTIONS and not is_within_circuit:
        return _queued_by(name, circuit)
    if is_within_circuit:
        withdraw(circuit)
    if isinstance(circuit, qml.operation.Operator):
        return [circuit]
    if isinstance(circuit, (list, tuple, qml.tape.QuantumScript)):
        return [GivenMPS(item) if is_mps(item) else item for item in circuit]
    if is_foreign_circuit(circuit):
        return foreign_operations(name, circuit)
    if isinstance(circuit, qml.QNode):
        raise ValueError(f"{name} is a QNode. Pass the quantum function, with no measurement.")
    if not callable(circuit):
        raise ValueError(
            f"{name} must be a circuit, got {type(circuit).__name__}. Give operators or a quantum "
            "function; for a matrix, qml.QubitUnitary of it."
        )
    hides = is_within_circuit and not continues
    with qml.QueuingManager.stop_recording() if hides else contextlib.nullcontext():
        return _queued_by(name, circuit)


def _queued_by(name: str, function: Callable[[], Any]) -> list[Any]:
    with qml.queuing.AnnotatedQueue() as queue:
        returned = _called(name, function)
    if not (items := queue.queue) and hasattr(returned, "shape"):
        raise ValueError(f"{name} returns an array and applies no gate. Pass the array itself.")
    return items


def _called(name: str, function: Callable[[], Any]) -> Any:
    """Reading a signature is slow, so that waits for a failure."""
    try:
        return function()
    except TypeError as error:
        try:
            inspect.signature(function).bind()
        except TypeError:
            raise ValueError(
                f"{name} must be a quantum function without arguments. Bind them first, as in "
                "lambda: ansatz(weights)."
            ) from None
        raise error
