"""Circuits that differ only in their angles, as one broadcast circuit."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pennylane as qml
from pennylane.ops.qubit.attributes import supports_broadcasting

from pl_uhlmann.linalg.arrays import as_real, is_traced, namespace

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


def stacked_circuits(circuits: Mapping[int, Sequence[Any]]) -> list[tuple[list[int], list[Any]]]:
    """Groups of at least two circuits' keys, each with the operations that run them all."""
    groups = defaultdict(list)
    for key, ops in circuits.items():
        shapes = tuple(map(_shape, ops))
        if None not in shapes and any(op.data for op in ops):
            groups[shapes].append(key)
    with qml.QueuingManager.stop_recording():
        return [
            (keys, list(map(_stack, zip(*(circuits[key] for key in keys), strict=True))))
            for keys in groups.values()
            if len(keys) > 1
        ]


def _shape(op: Any) -> Hashable | None:
    """What two operations must share to be stacked, and None for one that cannot be."""
    if not isinstance(op, qml.operation.Operation) or not type(op).__module__.startswith(
        "pennylane"
    ):
        return None
    if op.data and (op.name not in _BROADCASTING or op.batch_size):
        return None
    if not op.data and op.hyperparameters and op.name not in _CONTROLLED:
        return None
    settings = None if op.name in _CONTROLLED else repr(op.hyperparameters)
    return op.name, op.wires, settings, *((qml.math.shape(p), is_traced(p)) for p in op.data)


def _stack(ops: Sequence[Any]) -> Any:
    if not ops[0].data:
        return ops[0]
    columns = [as_real(*numbers) for numbers in zip(*(op.data for op in ops), strict=True)]
    return qml.ops.functions.bind_new_parameters(ops[0], [namespace(*c).stack(c) for c in columns])
