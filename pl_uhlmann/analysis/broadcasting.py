"""Circuits that differ only in their angles, as one broadcast circuit."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops.qubit.attributes import supports_broadcasting

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.batches import batch_of
from pl_uhlmann.linalg.arrays import as_real, is_traced, stack_many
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
# Their names say all that their settings do.
_CONTROLLED = {
    "CNOT",
    "CY",
    "CZ",
    "CH",
    "CSWAP",
    "CCZ",
    "Toffoli",
    "CRX",
    "CRY",
    "CRZ",
    "CRot",
    "ControlledPhaseShift",
}


def stacked_circuits(circuits: Mapping[str, Sequence[Any]]) -> list[tuple[list[str], list[Any]]]:
    """Groups of at least two circuits' keys, each with the operations that run them all."""
    groups = defaultdict(list)
    for key, ops in circuits.items():
        shapes = tuple(map(_shape, ops))
        if None not in shapes:
            groups[shapes].append(key)
    stacks = []
    for keys in groups.values():
        layers = list(zip(*(circuits[key] for key in keys), strict=True))
        if not all(map(_are_one, layers)):  # as those of one circuit alone are
            stacks.append((keys, [ops[0] if _are_one(ops) else _stack(ops) for ops in layers]))
    return stacks


def _shape(op: Any) -> Hashable | None:
    """What two operations must share to be stacked, and None for one that cannot be."""
    if not isinstance(op, qml.operation.Operation) or not type(op).__module__.startswith(
        "pennylane"
    ):
        return None
    if batch_of(op):
        return None
    if op.data and op.name not in _BROADCASTING and not is_named(op):
        # Circuits can share such an operation only if they give it the very same arrays.
        plain = op.name in ("QubitUnitary", "QubitChannel", "StatePrep", "BasisState")
        return (op.name, op.wires, repr(op.hyperparameters), *map(id, op.data)) if plain else None
    if not op.data and op.hyperparameters and op.name not in _CONTROLLED:
        return None
    settings = None if op.name in _CONTROLLED else repr(op.hyperparameters)
    return op.name, wires_of(op), settings, *map(np.shape, op.data), *map(is_traced, op.data)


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
