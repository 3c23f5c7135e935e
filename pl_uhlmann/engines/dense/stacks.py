"""The matrices of a circuit's gates and channels, with all of one kind worked out in one call."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.ops.qubit.attributes import supports_broadcasting

from pl_uhlmann.circuits.gates import SELF_INVERSE
from pl_uhlmann.circuits.record import BODY
from pl_uhlmann.engines.lowering import LAYERS, is_standard
from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    as_real,
    is_traced,
    namespace,
    permute,
    stack_many,
    unstack,
)
from pl_uhlmann.networks.superoperators import (
    batch_of,
    is_named,
    stacked_superoperators,
    superoperator,
)
from pl_uhlmann.readers.states import read_state


class Kind(NamedTuple):
    """Steps that differ only in their wires and their angles, and their `places` in the circuit.

    The gates of a template of layers take their angles from its `weights`, in order. Reading those
    out one by one would cost more than the whole simulation of a few wires.
    """

    steps: list[Any]
    places: list[int]
    weights: Array = None

    @property
    def is_channel(self) -> bool:
        return isinstance(self.steps[0], qml.operation.Channel)

    @property
    def numbers(self) -> Sequence[Array]:
        return self.steps[0].data if self.weights is None else [self.weights]

    @property
    def rows(self) -> int:
        """How many matrices its `stack` has. Steps without angles share one."""
        return len(self.steps) if self.steps[0].data else 1

    @property
    def batch(self) -> int:
        """How many matrices each of its steps stands for."""
        if self.weights is not None:
            return math.prod(self.weights.shape[:-1])
        return max(1, batch_of(self.steps[0]))

    @qml.QueuingManager.stop_recording()
    def in_parts(self, size: int) -> Iterator["Kind"]:
        """The kind for each `size` entries of its batch in turn, and without a batch for ever."""
        first = self.steps[0]
        if self.batch == 1:
            yield from itertools.repeat(self)
        elif is_named(first) or _broadcasts(first):
            by_parameter = stack_many(self._columns()[1]).reshape(-1, len(self.steps), self.batch)
            weights = permute(by_parameter, [2, 1, 0]).reshape(self.batch, -1)
            for start in range(0, self.batch, size):
                yield self._replace(weights=weights[start : start + size])
        else:  # one step, whose one number is a batch of matrices or of kets
            for start in range(0, self.batch, size):
                part = [first.data[0][start : start + size], *first.data[1:]]
                yield self._replace(steps=[qml.ops.functions.bind_new_parameters(first, part)])

    @qml.QueuingManager.stop_recording()
    def stack(self) -> Array:
        """Matrices, or a channel's superoperators, with the axes (step, any batch, output, input).

        Angles go to the framework's best precision first, so single ones are not rounded again.
        """
        first = self.steps[0]
        if isinstance(first, qml.StatePrep):
            return read_ket(first)[None]
        if self.is_channel and not is_named(first):
            return superoperator(first)[None]
        if not (self.is_channel or _broadcasts(first)):
            return as_complex(first.matrix())[0][None]
        batch, columns = self._columns()
        if self.is_channel:
            whole = stacked_superoperators(first, columns)
        elif isinstance(first, qml.IsingXY):  # whose own matrix fails on a batch under torch
            xx, yy = (kind.compute_matrix(-columns[0] / 2) for kind in (qml.IsingXX, qml.IsingYY))
            whole = xx @ yy
        else:
            whole = qml.ops.functions.bind_new_parameters(first, columns).matrix()
        return as_complex(whole)[0].reshape(len(self.steps), *batch, *whole.shape[-2:])

    def _columns(self) -> tuple[tuple[int, ...], Sequence[Array]]:
        """The batch, and each parameter for every step and every entry of the batch."""
        count, first = len(self.steps), self.steps[0]
        if self.weights is not None:
            by_parameter = permute(self.weights.reshape(-1, count, len(first.data)), [2, 1, 0])
            batch = tuple(self.weights.shape[:-1])
            return batch, unstack(by_parameter.reshape(len(first.data), -1))
        batch = np.broadcast_shapes(*(tuple(getattr(angle, "shape", ())) for angle in first.data))
        columns = []
        for angles in zip(*(step.data for step in self.steps), strict=True):
            column = stack_many(angles).reshape(count, -1)
            if column.shape[1] < math.prod(batch):
                column = namespace(column).concatenate([column] * math.prod(batch), axis=1)
            columns.append(column.reshape(-1))
        return batch, as_real(*columns)


def _broadcasts(op: Any) -> bool:
    return bool(op.data) and is_standard(op) and op.name in supports_broadcasting


def sorted_by_kind(steps: Sequence[Any]) -> tuple[list[tuple[Hashable, ...]], list[Kind]]:
    """The wires of each gate, with any template of layers opened, and the gates by their kinds."""
    wires: list[tuple[Hashable, ...]] = []
    kinds: dict[Hashable, Kind] = defaultdict(lambda: Kind([], []))
    for step in steps:
        weights, gates = _opened(step) if type(step) in LAYERS else (None, [step])
        if weights is not None:
            kinds[len(wires), None] = rotations = Kind([], [], weights)
        for gate in gates:
            kind = (
                rotations if weights is not None and gate.data else kinds[_key(gate) or len(wires)]
            )
            kind.steps.append(gate)
            kind.places.append(len(wires))
            wires.append(gate.wires.labels)
    return wires, [kind for kind in kinds.values() if kind.steps]


def _key(op: Any) -> Hashable | None:
    """What steps must share to be one kind, and None for one that stays alone."""
    if type(op) in SELF_INVERSE:
        return op.name
    if is_named(op):
        settings = tuple(op.hyperparameters.values())
    elif _broadcasts(op):
        settings = tuple(op.hyperparameters.get(key) for key in ("pauli_word", "dimension"))
    else:
        return None
    shapes = tuple(tuple(getattr(angle, "shape", ())) for angle in op.data)
    return type(op), len(op.wires), settings, shapes, *map(is_traced, op.data)


def _opened(template: Any) -> tuple[Array, Sequence[Any]]:
    """Its weights with one axis after any batch, and its gates with zeros for their angles."""
    (weights,), axes = as_real(*template.data), LAYERS[type(template)]
    shape = tuple(weights.shape)
    settings = tuple(template.hyperparameters.items())
    gates = _layer_gates(template.compute_decomposition, shape[-axes:], template.wires, settings)
    return weights.reshape(*shape[:-axes], -1), gates


@lru_cache(maxsize=64)
@qml.QueuingManager.stop_recording()
def _layer_gates(
    decompose: Any, shape: tuple[int, ...], wires: Any, settings: Any
) -> Sequence[Any]:
    return decompose(np.zeros(shape), wires=wires, **dict(settings))


def gate_matrices(gates: Sequence[Any]) -> list[Array]:
    """Each gate's matrix by itself, and a state's column."""
    matrices: dict[int, Array] = {}
    for kind in sorted_by_kind(gates)[1]:
        matrices.update(zip(kind.places, itertools.cycle(unstack(kind.stack()))))
    return [matrices[place] for place in range(len(gates))]


def read_ket(op: qml.StatePrep) -> Array:
    ket = op.data[0]
    if hasattr(ket, "toarray"):
        ket = ket.toarray().ravel()
    return read_state(f"{op.name} in {BODY}", ket, kets=True).array[..., None]
