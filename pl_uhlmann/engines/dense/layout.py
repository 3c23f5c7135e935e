"""All that follows for a network from its wires alone, which training meets again at every step."""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pl_uhlmann.circuits.matrix_product import along_chain
from pl_uhlmann.engines.dense.tables import HERMITIAN, Space
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.networks.contraction import Contraction, cheapest_contraction
from pl_uhlmann.networks.fusion import Fusion, Wires
from pl_uhlmann.networks.layers import Layers

_LAYERS_FROM = 14  # wires; on fewer, the calls cost more than moving the vector does


class Outline(NamedTuple):
    """A network without its numbers.

    Attributes:
        wires: Those of each step.
        rows: The row of each step in its table.
        two_wire_rows: The length of the table for two wires.
        held: The wires of the state that the steps act on. Any others are fresh.
        dropped: The wires that are traced out.
        apart: The places of the steps with a batch, if those are to be kept from the others.
        batch: About the size of that batch.
        only_cnots: Whether it is gates on one wire and CNOTs alone, with no batch.
    """

    wires: tuple[Wires, ...]
    rows: tuple[int, ...]
    two_wire_rows: int
    held: Wires
    dropped: Wires
    space: Space
    apart: frozenset[int]
    batch: int
    only_cnots: bool


class Cut(NamedTuple):
    """Which of a fused matrix's outputs and inputs are legs, wire by wire.

    Any other input is a fresh wire, and any other output has been traced out. Either way only its
    first entry counts. A wide state has no input but that.
    """

    outputs: tuple[bool, ...]
    inputs: tuple[bool, ...]
    size: int

    def _entries(self, matrix: Array) -> tuple[slice | int, ...] | None:
        return _index(self.outputs + self.inputs if matrix.shape[-1] > 1 else self.outputs)

    def __call__(self, matrix: Array) -> Array:
        if (entries := self._entries(matrix)) is None:
            return matrix
        batch = tuple(matrix.shape[:-2])
        by_wire = matrix.reshape(batch + (self.size,) * len(entries))
        return by_wire[..., *entries].reshape(*batch, self.size ** sum(self.outputs), -1)

    def undone(self, gradient: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The gradient in the matrix, from that in what was cut from it."""
        if (entries := self._entries(matrix)) is None:
            return gradient
        by_wire = np.zeros(matrix.shape[:-2] + (self.size,) * len(entries), gradient.dtype)
        kept = by_wire[..., *entries]
        kept[...] = gradient.reshape(kept.shape)
        return by_wire.reshape(matrix.shape)


@lru_cache(maxsize=1024)
def _index(legs: tuple[bool, ...]) -> tuple[slice | int, ...] | None:
    return None if all(legs) else tuple(slice(None) if leg else 0 for leg in legs)


class Layout(NamedTuple):
    """`wires` are those of the result, in the order of its axes.

    `layers` is another way to the same result, if that is the faster in NumPy.
    """

    fusion: Fusion
    cuts: list[Cut]
    contraction: Contraction
    wires: list[Hashable]
    layers: Layers | None


@lru_cache(maxsize=64)
def layout_of(outline: Outline) -> Layout:
    wires, rows, held, size = (
        outline.wires,
        outline.rows,
        outline.held,
        2 if outline.space == "ket" else 4,
    )
    fusion = Fusion(wires, rows, outline.two_wire_rows, outline.apart)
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
    batched = {rows[place] for place in outline.apart}
    contraction = cheapest_contraction(
        legs,
        [held, *fusion.wires] if held else fusion.wires,
        tuple(current[wire] for wire in along_chain(order) if wire in current),
        size,
        HERMITIAN if outline.space == "hermitian" else None,
        {k + bool(held): outline.batch for k, row in fusion.unfused.items() if row in batched},
    )
    on_leg = {leg: wire for wire, leg in current.items()}
    result = [on_leg[leg] for leg in contraction.legs[contraction.result]]
    layers = None
    if outline.only_cnots and size == 2 and not held and len(result) >= _LAYERS_FROM:
        layers = Layers(wires, rows, result)
        layers = layers if layers.cost < contraction.cost else None
    return Layout(fusion, cuts, contraction, result, layers)
