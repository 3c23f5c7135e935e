"""All that follows for a network from its wires alone, which training meets again at every step."""

import itertools
from collections.abc import Hashable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from pl_uhlmann.circuits.matrix_product import along_chain
from pl_uhlmann.engines.dense.tables import HERMITIAN, Space
from pl_uhlmann.engines.memory import keep_freed_memory
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.networks.contraction import Contraction, cheapest_contraction
from pl_uhlmann.networks.fusion import Fusion, Wires
from pl_uhlmann.networks.layers import Layers

UNFUSED = 3
"""The number of the list of matrices that stay single, after the tables for one and two wires."""

_TRACE = np.outer([1.0, 0, 0, 0], [1, 0, 0, 1])  # in either basis, into a wire's first entry

_APART_IF_SHARED, _APART_IF_SHORT = 8, 128  # entries of a batch
_SHORT_VECTOR = 8  # wires
_LAYERS_FROM = 14  # wires; on fewer, the calls cost more than moving the vector does


class KindOutline(NamedTuple):
    """A `Kind` of step without its numbers.

    Attributes:
        places: Those of its steps in the circuit.
        rows: How many matrices it has.
        batch: About the size of its batch, so that one layout serves many sizes.
        suits_layers: Whether it is the CNOT, or a gate on one wire.
    """

    places: tuple[int, ...]
    rows: int
    batch: int
    suits_layers: bool


class Outline(NamedTuple):
    """A network without its numbers.

    Attributes:
        wires: Those of each step.
        held: The wires of the state that the steps act on. Any others are fresh.
        dropped: The wires that are traced out.
    """

    wires: tuple[Wires, ...]
    kinds: tuple[KindOutline, ...]
    held: Wires
    dropped: Wires
    space: Space


class _Placing(NamedTuple):
    """Where the matrix of each step lies, and of each trace that follows a wire's last step.

    Attributes:
        wires: Those of each step.
        rows: The row of each step in its table.
        apart: The places of the steps with a batch, if those are to be kept from the others.
        tables: The table of each kind.
        two_wire_rows: The length of the table for two wires.
    """

    wires: tuple[Wires, ...]
    rows: tuple[int, ...]
    apart: frozenset[int]
    tables: list[int]
    two_wire_rows: int


def _keeps_apart(outline: Outline) -> bool:
    """Whether the steps with a batch are better applied one by one than fused.

    That is so if the batch shares most gates, which are then multiplied only once. It is also so
    for many short vectors, which a gate acts on sooner than it is multiplied into a block.
    """
    batch = max(kind.batch for kind in outline.kinds)
    batched = sum(len(kind.places) for kind in outline.kinds if kind.batch > 1)
    if batch >= _APART_IF_SHARED and 2 * batched <= len(outline.wires):
        return True
    width = len(set(itertools.chain(outline.held, *outline.wires)))
    return batch >= _APART_IF_SHORT and outline.space == "ket" and width <= _SHORT_VECTOR


def _placing(outline: Outline) -> _Placing:
    wires, kinds, dropped = outline.wires, outline.kinds, outline.dropped
    keeps_apart = _keeps_apart(outline)
    # Each step's wires, its row, and whether it is kept apart for its batch.
    placed: list[Any] = [None] * len(wires)
    # Each table begins with the identity, and that for one wire then has any trace.
    tables, lengths = [], {1: 1 + bool(dropped), 2: 1, UNFUSED: 0}
    for kind in kinds:
        is_apart = keeps_apart and kind.batch > 1
        width = len(wires[kind.places[0]])
        table = UNFUSED if is_apart or width > 2 else width
        for k, place in enumerate(kind.places):
            placed[place] = wires[place], lengths[table] + k % kind.rows, is_apart
        tables.append(table)
        lengths[table] += kind.rows
    last = {wire: k for k, own in enumerate(wires) for wire in own}
    for wire in sorted(dropped, key=lambda wire: -last[wire]):
        placed.insert(last[wire] + 1, ((wire,), 1, False))
    all_wires, rows, are_apart = zip(*placed, strict=True)
    apart = frozenset(itertools.compress(itertools.count(), are_apart))
    return _Placing(all_wires, rows, apart, tables, lengths[2])


class Cut:
    """What stays of a fused matrix, given which of its outputs and inputs are legs, wire by wire.

    Any other input is a fresh wire, and any other output has been traced out. Either way only its
    first entry counts. A wide state has no input but that.
    """

    def __init__(self, outputs: tuple[bool, ...], inputs: tuple[bool, ...], size: int) -> None:
        self._is_whole = all(outputs + inputs)
        # A trace is fused only into blocks on two wires, so the rows are always a slice.
        self._index = ..., _staying(outputs, size), _staying(inputs, size)

    def __call__(self, matrix: Array) -> Array:
        return matrix if self._is_whole else matrix[self._index]

    def undone(self, gradient: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The gradient in the matrix, from that in what was cut from it."""
        if self._is_whole:
            return gradient
        whole = np.zeros(matrix.shape, gradient.dtype)
        whole[self._index] = gradient
        return whole


def _staying(legs: tuple[bool, ...], size: int) -> slice | np.ndarray:
    """The indices in which each wire without a leg is 0. For neighbouring legs that is a slice."""
    strides = [size ** (len(legs) - 1 - k) for k, leg in enumerate(legs) if leg]
    if not strides:
        return slice(0, 1)
    if strides[0] == strides[-1] * size ** (len(strides) - 1):
        return slice(0, strides[0] * size, strides[-1])
    return reduce(np.add.outer, (stride * np.arange(size) for stride in strides)).ravel()


class Layout(NamedTuple):
    """`wires` are those of the result, in the order of its axes.

    `layers` is another way to the same result, if that is the faster in NumPy. Each table is a list
    of stacks, which begins with its `heads`: the identity, and any trace. `places` has the table of
    each kind, and its place there. `table_entries` is what one more state of a batch adds to them.
    """

    fusion: Fusion
    cuts: list[Cut]
    contraction: Contraction
    wires: list[Hashable]
    layers: Layers | None
    heads: dict[int, list[np.ndarray]]
    places: list[tuple[int, int]]
    table_entries: int

    def sorted(self, stacks: Sequence[Array]) -> dict[int, list[Array]]:
        """The tables, from the rows of each kind."""
        tables = {table: list(head) for table, head in self.heads.items()}
        for (table, _), stack in zip(self.places, stacks, strict=True):
            tables[table].append(stack)
        return tables


@lru_cache(maxsize=64)
def layout_of(outline: Outline) -> Layout:
    keep_freed_memory()
    wires, rows, apart, tables, two_wire_rows = _placing(outline)
    held, size = outline.held, 2 if outline.space == "ket" else 4
    fusion = Fusion(wires, rows, two_wire_rows, apart)
    last = {
        wire: k for k, own in enumerate(fusion.wires) for wire in own if wire in outline.dropped
    }
    current, count = {wire: leg for leg, wire in enumerate(held)}, len(held)
    legs, cuts = [tuple(current.values())] if held else [], []
    for k, tensor_wires in enumerate(fusion.wires):
        staying = [wire for wire in tensor_wires if last.get(wire) != k]
        outputs = tuple(wire in staying for wire in tensor_wires)
        cuts.append(Cut(outputs, tuple(wire in current for wire in tensor_wires), size))
        before = [current.pop(wire) for wire in tensor_wires if wire in current]
        after = {wire: count + leg for leg, wire in enumerate(staying)}
        current, count = current | after, count + len(tensor_wires)
        legs.append((*after.values(), *before))
    order = list(dict.fromkeys(wire for own in (held, *wires) for wire in own))
    batched, batch = {rows[place] for place in apart}, max(kind.batch for kind in outline.kinds)
    contraction = cheapest_contraction(
        legs,
        [held, *fusion.wires] if held else fusion.wires,
        tuple(current[wire] for wire in along_chain(order) if wire in current),
        size,
        HERMITIAN if outline.space == "hermitian" else None,
        {k + bool(held): batch for k, row in fusion.unfused.items() if row in batched},
    )
    on_leg = {leg: wire for wire, leg in current.items()}
    result = [on_leg[leg] for leg in contraction.legs[contraction.result]]
    layers = None
    only_cnots = batch == 1 and all(kind.suits_layers for kind in outline.kinds)
    if only_cnots and size == 2 and not held and len(result) >= _LAYERS_FROM:
        layers = Layers(wires, rows, result)
        layers = layers if layers.cost < contraction.cost else None
    entries = sum(
        len(kind.places) * size ** (2 * min(2, len(outline.wires[kind.places[0]])))
        for kind in outline.kinds
        if kind.batch > 1 or not apart
    )
    heads = {1: [np.eye(size)[None]], 2: [np.eye(size**2)[None]], UNFUSED: []}
    if outline.dropped:
        heads[1].append(_TRACE[None])
    counters = {table: itertools.count(len(head)) for table, head in heads.items()}
    places = [(table, next(counters[table])) for table in tables]
    return Layout(fusion, cuts, contraction, result, layers, heads, places, entries)
