"""A circuit as gates and channels on one and two wires, and the order of its wires on a chain."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry
from pl_uhlmann.circuits.matrix_product import MatrixProduct, PurifiedProduct
from pl_uhlmann.circuits.noise import Noise, free_noise, leaves
from pl_uhlmann.circuits.record import recorded_body
from pl_uhlmann.circuits.routine import Call, Gate, Inverse, Routine, Step, uninverted
from pl_uhlmann.engines.purified_mps.actions import Action, Part
from pl_uhlmann.engines.task import Preparation, fill_sites
from pl_uhlmann.linalg.arrays import Array, dagger, is_traced


class Reading(NamedTuple):
    """Constant states on fresh wires, and what acts on them. Wires are numbered as in a routine.

    Attributes:
        openings: Those states. A purified one is called on its sites' wires alone.
        parts: The gates and channels, which hold the user's numbers as they came.
        actions: The order in which those are applied, with neighbours in time fused.
        kept: The wires whose state will be asked for.
        places: The site that each wire would have by its label.
    """

    openings: list[Call]
    parts: list[Part]
    actions: list[Action]
    kept: tuple[int, ...]
    places: dict[int, int]

    @property
    def numbers(self) -> list[Array]:
        return [number for part in self.parts for number in part.params]

    def is_pure_on(self, wires: Collection[int]) -> bool:
        """Whether it has no noise and no other wires, so that it is pure at any numbers."""
        used = {wire for step in self.openings for wire in step.wires}
        used.update(self.kept, *(part.wires for part in self.parts))
        legs = any(
            isinstance(step.routine, PurifiedProduct) and step.routine.leg for step in self.openings
        )
        unitary = all(
            part.kind in ELEMENTARY or (part.kind is qml.QubitChannel and len(part.params) == 1)
            for part in self.parts
        )
        return unitary and not legs and used <= set(wires)


@qml.QueuingManager.stop_recording()
def read_circuit_actions(preparation: Preparation) -> Reading:
    routine, _ = recorded_body(preparation.operations, preparation.wires)
    kept = tuple(map(preparation.wires.index, preparation.kept))
    steps, touched = leaves(routine), set[int]()
    uses = Counter([*kept, *(wire for step in steps for wire in step.wires)])
    openings: list[Call] = []
    parts: list[Part] = []

    def read(step: Step) -> None:
        if isinstance(step, Gate):
            parts.extend([Part(step.kind, (), step.wires, step.params)] * bool(step.wires))
        elif touched.isdisjoint(step.wires) and _is_constant_state(step.routine):
            openings.append(step)
        elif (unitary := _small_unitary(step.routine)) is not None:
            parts.extend([Part(qml.QubitChannel, (), step.wires, (unitary,))] * step.repeats)
        else:
            for inner in step.routine.steps * step.repeats:
                read(inner.on(step.wires))
        touched.update(step.wires)

    for step, is_channel in zip(steps, free_noise(steps, kept), strict=True):
        inner = getattr(step, "routine", None)
        if isinstance(inner, Noise) and is_channel and inner.qubits <= 2:
            parts.append(Part(inner.kind, inner.settings, step.wires[: inner.qubits], inner.params))
        elif isinstance(inner, PurifiedProduct) and (
            touched.isdisjoint(step.wires) and all(uses[w] == 1 for w in step.wires[inner.length :])
        ):
            openings.append(Call(inner, step.wires[: inner.length]))
        else:
            read(step)
        touched.update(step.wires)
    sites = fill_sites(preparation.sites, max(routine.size, len(preparation.sites)))
    return Reading(openings, parts, _fused(parts), kept, dict(enumerate(sites)))


def _is_constant_state(routine: Routine) -> bool:
    return isinstance(routine, (Amplitudes, MatrixProduct)) and not any(
        map(is_traced, routine.params)
    )


def _small_unitary(routine: Routine) -> Array | None:
    forward = uninverted(routine)
    if not isinstance(forward, Isometry) or forward.size > 2:
        return None
    (matrix,) = forward.params
    if matrix.shape[-1] != matrix.shape[-2]:
        return None
    return dagger(matrix) if isinstance(routine, Inverse) else matrix


def _fused(parts: Sequence[Part]) -> list[Action]:
    """All that acts on a pair of wires in a row becomes one action, whose rank is at most 16."""
    actions: dict[int, Action] = {}  # by the place of each one's last part
    since: dict[int, list[int]] = defaultdict(list)  # from each wire's latest action on a pair
    for place, part in enumerate(parts):
        members = [place]
        if len(part.wires) == 1:
            since[part.wires[0]].append(place)
        else:
            first, second = (since[wire] for wire in part.wires)
            if first and first[:1] == second[:1]:
                members[:0] = (k for last in first + second[1:] for k in actions.pop(last).parts)
            since.update({wire: [place] for wire in part.wires})
        actions[place] = Action(part.wires, tuple(members))
    return list(actions.values())


def arrange(readings: Sequence[Reading], wires: Iterable[int] = ()) -> list[int]:
    """The wires in use, and these, as they are to lie on the chain.

    They go by their labels. But a wire that is traced out may lie anywhere, so each goes beside the
    wire that it first meets, if fewer gates then cross the worst bond.
    """
    first = readings[0]
    pairs = [action.wires for reading in readings for action in reading.actions]
    openings = [step.wires for reading in readings for step in reading.openings]
    used = {*wires, *first.kept, *(wire for group in pairs + openings for wire in group)}
    places = {wire: site for reading in readings for wire, site in reading.places.items()}
    by_label, pairs = sorted(used, key=places.__getitem__), [p for p in pairs if len(p) == 2]
    position: dict[int, tuple[int, ...]] = {wire: (places[wire],) for wire in first.kept}
    for time, pair in enumerate(pairs):
        for host, guest in pair, pair[::-1]:
            if host in position:
                position.setdefault(guest, (*position[host], time))
    attached = sorted(by_label, key=lambda wire: position.get(wire, (math.inf,)))

    def crossings(order: list[int]) -> int:
        sites = {wire: site for site, wire in enumerate(order)}
        changes = np.zeros(len(order), dtype=int)
        for pair in pairs:
            changes[sorted(map(sites.__getitem__, pair))] += 1, -1
        return int(np.cumsum(changes).max())

    movable = all(len(group) == 1 for group in openings)
    return min(by_label, attached, key=crossings) if movable else by_label
