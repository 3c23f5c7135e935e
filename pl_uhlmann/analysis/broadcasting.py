"""Circuits that differ only in their angles, as one broadcast circuit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import pennylane as qml
from pennylane.ops.qubit.attributes import supports_broadcasting

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.batches import batch_of
from pl_uhlmann.engines.lowering import settings_of
from pl_uhlmann.linalg.arrays import as_real, is_traced, shape_of, stack_many
from pl_uhlmann.networks.superoperators import is_named

_ARRAYS = {
    "QubitUnitary",
    "ControlledQubitUnitary",
    "DiagonalQubitUnitary",
    "SpecialUnitary",
    "StatePrep",
    "AmplitudeEmbedding",
}
_BROADCASTING = {
    "StronglyEntanglingLayers",
    "BasicEntanglerLayers",
    *supports_broadcasting,
} - _ARRAYS
# Circuits can share these only if they give them the very same arrays.
_SHARED = {"QubitUnitary", "QubitChannel", "StatePrep", "BasisState"}


def stacked_circuits(circuits: Mapping[str, Sequence[Any]]) -> list[tuple[list[str], list[Any]]]:
    """Groups of at least two circuits' keys, each with the operations that run them all."""
    groups = defaultdict(list)
    for key, ops in circuits.items():
        if all(map(_is_operation, map(type, ops))):
            groups[tuple(map(_shape, ops))].append(key)
    stacks = []
    for keys in groups.values():
        layers = list(zip(*(circuits[key] for key in keys), strict=True))
        # All are one for a circuit that is alone.
        if not all(map(_are_one, layers)) and all(map(_can_be_stacked, layers)):
            stacks.append((keys, [ops[0] if _are_one(ops) else _stack(ops) for ops in layers]))
    return stacks


@cache
def _is_operation(kind: type) -> bool:
    return issubclass(kind, qml.operation.Operation)


def _shape(op: Any) -> tuple[Any, ...]:
    """What two operations must share to be stacked."""
    settings = settings_of(op)
    if op.name in _SHARED:
        return type(op), wires_of(op), settings, *map(id, op.data)
    return type(op), wires_of(op), settings, *map(shape_of, op.data), *map(is_traced, op.data)


def _can_be_stacked(ops: Sequence[Any]) -> bool:
    """Of operations of one `_shape`."""
    if isinstance(op := ops[0], qml.PauliError):  # the one named channel that refuses a batch
        return _are_one(ops)
    if not type(op).__module__.startswith("pennylane") or batch_of(op):
        return False
    if op.data:
        return op.name in _BROADCASTING or op.name in _SHARED or is_named(op)
    return not op.hyperparameters or settings_of(op) is None


def _are_one(ops: Sequence[Any]) -> bool:
    """Whether operations of one `_shape` all hold the first one's numbers."""
    return all(
        mine is first or (isinstance(mine, float) and isinstance(first, float) and mine == first)
        for op in ops
        for mine, first in zip(op.data, ops[0].data, strict=True)
    )


@qml.QueuingManager.stop_recording()
def _stack(ops: Sequence[Any]) -> Any:
    columns = [stack_many(numbers) for numbers in zip(*(op.data for op in ops), strict=True)]
    return qml.ops.functions.bind_new_parameters(ops[0], as_real(*columns))
