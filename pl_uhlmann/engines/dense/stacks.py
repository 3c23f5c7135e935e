"""The matrices of a circuit's gates and channels, with all of one kind worked out in one call."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.ops.qubit.attributes import supports_broadcasting

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.batches import LAYERS, batch_of
from pl_uhlmann.circuits.gates import ROTATIONS, SELF_INVERSE
from pl_uhlmann.circuits.record import BODY
from pl_uhlmann.engines.lowering import is_standard, settings_of
from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    as_real,
    is_traced,
    namespace,
    permute,
    shape_of,
    stack_many,
    unstack,
)
from pl_uhlmann.networks.rotations import Rotation
from pl_uhlmann.networks.superoperators import is_named, stacked_superoperators, superoperator
from pl_uhlmann.readers.states import read_state

_ROTATIONS: dict[Hashable, Rotation | None] = {}


class Kind(NamedTuple):
    """Steps that differ only in their wires and their angles, and their `places` in the circuit.

    `numbers` are those of each step in turn. But if `axes` is not 0, they are one array of weights,
    with this many axes after any batch, from which the gates of a template take their angles in
    order. Reading those out one by one would cost more than the whole simulation of a few wires.
    `sources` are the places of its numbers among those of the whole circuit.
    """

    steps: list[Any]
    places: list[int]
    numbers: list[Array]
    sources: list[int]
    axes: int = 0

    def of_steps(self, steps: list[Any]) -> "Kind":
        """The same places, with other steps of this kind in them."""
        return Kind(steps, self.places, [n for step in steps for n in step.data], self.sources)

    @property
    def is_channel(self) -> bool:
        return isinstance(self.steps[0], qml.operation.Channel)

    @property
    def is_traced(self) -> bool:
        """Its steps are all alike in that, so the first one's numbers tell."""
        return any(map(is_traced, self.numbers[: len(self.steps[0].data)]))

    @property
    def rows(self) -> int:
        """How many matrices its `stack` has. Steps without angles share one."""
        return len(self.steps) if self.numbers else 1

    @property
    def batch(self) -> int:
        """How many matrices each of its steps stands for."""
        if self.axes:
            return math.prod(self.numbers[0].shape[: -self.axes])
        return max(1, batch_of(self.steps[0]))

    @qml.QueuingManager.stop_recording()
    def in_parts(self, size: int) -> Iterator["Kind"]:
        """The kind for each `size` entries of its batch in turn, and without a batch for ever."""
        first = self.steps[0]
        if self.batch == 1:
            yield from itertools.repeat(self)
        elif is_named(first) or _broadcasts(first):
            by_parameter = stack_many(self._columns()[1]).reshape(-1, len(self.steps), self.batch)
            weights = permute(by_parameter, [2, 1, 0])
            for start in range(0, self.batch, size):
                yield self._replace(numbers=[weights[start : start + size]], axes=2)
        else:  # one step, whose first number is a batch of matrices or of kets
            for start in range(0, self.batch, size):
                part = [first.data[0][start : start + size], *first.data[1:]]
                yield self.of_steps([qml.ops.functions.bind_new_parameters(first, part)])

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
            whole = _matrices(first, *columns)
        return as_complex(whole)[0].reshape(len(self.steps), *batch, *whole.shape[-2:])

    def _columns(self) -> tuple[tuple[int, ...], Sequence[Array]]:
        """The batch, and each parameter for every step and every entry of the batch."""
        count, each = len(self.steps), len(self.steps[0].data)
        if self.axes:
            (weights,) = as_real(*self.numbers)
            by_parameter = permute(weights.reshape(-1, count, each), [2, 1, 0])
            return tuple(weights.shape[: -self.axes]), unstack(by_parameter.reshape(each, -1))
        batch = np.broadcast_shapes(*map(shape_of, self.numbers[:each]))
        columns = []
        for parameter in range(each):
            column = stack_many(self.numbers[parameter::each]).reshape(count, -1)
            if column.shape[1] < math.prod(batch):
                column = namespace(column).concatenate([column] * math.prod(batch), axis=1)
            columns.append(column.reshape(-1))
        return batch, as_real(*columns)

    @property
    def rotation(self) -> Rotation | None:
        """Its matrix as a series in its angles, if it is a gate that has one."""
        first = self.steps[0]
        if not self.numbers:
            return None
        if (key := (type(first), len(wires_of(first)), settings_of(first))) not in _ROTATIONS:
            fitted = partial(Rotation.fitted, partial(_matrices, first), len(first.data))
            _ROTATIONS[key] = fitted() if _broadcasts(first) else None
        return _ROTATIONS[key]


@qml.QueuingManager.stop_recording()
def _matrices(gate: Any, *angles: Array) -> Array:
    return qml.ops.functions.bind_new_parameters(gate, angles).matrix()


def _broadcasts(op: Any) -> bool:
    return bool(op.data) and is_standard(op) and op.name in supports_broadcasting


def sorted_by_kind(steps: Sequence[Any]) -> tuple[list[tuple[Hashable, ...]], list[Kind]]:
    """The wires of each gate, with any template of layers opened, and the gates by their kinds."""
    wires: list[tuple[Hashable, ...]] = []
    kinds: dict[Hashable, Kind] = defaultdict(lambda: Kind([], [], [], []))
    count = 0
    for step in steps:
        start, numbers = len(wires), step.data
        sources, count = range(count, count + len(numbers)), count + len(numbers)
        if type(step) not in LAYERS:
            kind = kinds[_key(step) or start]
            kind.steps.append(step)
            kind.places.append(start)
            kind.numbers.extend(numbers)
            kind.sources.extend(sources)
            wires.append(wires_of(step))
            continue
        (weights,), axes = numbers, LAYERS[type(step)]
        settings = tuple(step.hyperparameters.items())
        inner = _opened(step.compute_decomposition, shape_of(weights)[-axes:], step.wires, settings)
        wires += inner[0]
        for part in inner[1]:
            places = [start + place for place in part.places]
            if part.numbers:
                kinds[start, None] = Kind(part.steps, places, [weights], list(sources), axes)
            else:
                kind = kinds[_key(part.steps[0]) or places[0]]
                kind.steps.extend(part.steps)
                kind.places.extend(places)
    return wires, list(kinds.values())


def _key(op: Any) -> Any:
    """What steps must share to be one kind, and None for one that stays alone."""
    if type(op) in SELF_INVERSE:
        return op.name
    if type(op) in ROTATIONS and type(op) is not qml.GlobalPhase:  # the commonest, with no settings
        return type(op), shape_of(op.data[0]), is_traced(op.data[0])
    if not (is_named(op) or _broadcasts(op)):
        return None
    numbers = *map(shape_of, op.data), *map(is_traced, op.data)
    return type(op), len(op.wires), settings_of(op), *numbers


@lru_cache(maxsize=64)
@qml.QueuingManager.stop_recording()
def _opened(decompose: Any, shape: tuple[int, ...], wires: Any, settings: Any) -> Any:
    """`sorted_by_kind` of a template's gates, with zeros for their angles."""
    return sorted_by_kind(decompose(np.zeros(shape), wires=wires, **dict(settings)))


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
