"""A circuit as superoperators on one and two wires, and the order of its wires on a chain."""

import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pennylane as qml

from pl_uhlmann._internals.operators import gate
from pl_uhlmann.circuits.gates import ROTATIONS
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.circuits.matrix_product import MatrixProduct
from pl_uhlmann.circuits.noise import free_noise, leaves
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import Call, Gate, Routine, Step
from pl_uhlmann.closed_forms.superoperators import conjugation_superoperator
from pl_uhlmann.engines.lowering import gate_matrices
from pl_uhlmann.engines.task import Preparation, fill_sites
from pl_uhlmann.math.arrays import Array, as_complex, is_traced, namespace, permute, stack_many
from pl_uhlmann.measurements.overlap_circuit import BODY


class Action(NamedTuple):
    """A superoperator whose index is (row, column) for each of its wires in turn.

    `kind` is the gate, if it is one of one angle. That tells in which directions it can move.
    """

    wires: tuple[int, ...]
    matrix: Array
    kind: Any = None


class Reading(NamedTuple):
    """Constant states on fresh wires, and what acts on them. Wires are numbered as in a routine."""

    openings: list[Call]
    actions: list[Action]
    kept: tuple[int, ...]
    places: dict[int, int]
    """The site that each wire would have by its label."""


@qml.QueuingManager.stop_recording()
def read_circuit_actions(preparation: Preparation) -> Reading:
    routine = preparation.source
    if not isinstance(routine, Routine):
        ops = [op for op in routine if not isinstance(op, qml.Snapshot)]
        routine = record(BODY, ops, preparation.wires, noisy=True)
    kept = tuple(map(preparation.wires.index, preparation.kept))
    steps, touched = leaves(routine), set[int]()
    openings: list[Call] = []
    parts: list[Any] = []

    def read(step: Step) -> None:
        if isinstance(step, Gate):
            parts.extend([gate(step.kind, step.params, step.wires)] * bool(step.wires))
        elif touched.isdisjoint(step.wires) and _is_constant_state(step.routine):
            openings.append(step)
        elif (
            isinstance(whole := step.routine.native(step.wires, False), qml.QubitUnitary)
            and len(step.wires) <= 2
        ):
            parts.extend([whole] * step.repeats)
        else:
            for inner in step.routine.steps * step.repeats:
                read(inner.on(step.wires))
        touched.update(step.wires)

    for step, is_channel in zip(steps, free_noise(steps, kept), strict=True):
        noise: Any = getattr(step, "routine", None)
        if is_channel and noise.qubits <= 2:
            parts.append((noise, step.wires[: noise.qubits]))
            touched.update(step.wires)
        else:
            read(step)
    places = dict(enumerate(fill_sites(preparation.sites, routine.size)))
    return Reading(openings, _fused(_actions(parts)), kept, places)


def _is_constant_state(routine: Routine) -> bool:
    return isinstance(routine, (Amplitudes, MatrixProduct)) and not any(
        map(is_traced, routine.params)
    )


def _actions(parts: Sequence[Any]) -> list[Action]:
    """Gates, and (noise, wires). All of one kind are worked out in one call."""
    gates = [k for k, part in enumerate(parts) if not isinstance(part, tuple)]
    unitaries = dict(zip(gates, gate_matrices([parts[k] for k in gates]), strict=True))
    groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for k, part in enumerate(parts):
        if k in unitaries:
            groups[None, len(part.wires), is_traced(unitaries[k])].append(k)
        else:
            noise = part[0]
            own = k if noise.param_rank else noise.settings, *map(is_traced, noise.params)
            groups[noise.kind, noise.qubits, own].append(k)
    actions = {}
    for (kind, count, _), places in groups.items():
        if kind is None:
            stack = stack_many([unitaries[k] for k in places])
            stack = conjugation_superoperator(stack, stack)
        else:
            noise = parts[places[0]][0]
            if not noise.param_rank:
                columns = zip(*(parts[k][0].params for k in places), strict=True)
                noise = replace(noise, params=tuple(map(stack_many, columns)))
            stack = noise.superoperator()
        xp = namespace(stack)
        order = [0, 1, 3, 2, 4, 5, 7, 6, 8] if count == 2 else range(5)
        stack = permute(xp.reshape(stack, (-1,) + (2,) * 4 * count), list(order))
        for k, matrix in zip(places, xp.reshape(stack, (-1, 4**count, 4**count)), strict=True):
            rotation = type(parts[k]) if type(parts[k]) in ROTATIONS else None
            actions[k] = Action(parts[k][1] if kind else parts[k].wires.labels, matrix, rotation)
    return [actions[k] for k in range(len(parts))]


def swapped(matrix: Array) -> Array:
    """A superoperator on two wires, for those in the other order."""
    xp = namespace(matrix)
    return xp.reshape(permute(xp.reshape(matrix, (4,) * 4), [1, 0, 3, 2]), (16, 16))


def _fused(actions: Sequence[Action]) -> list[Action]:
    """All that acts on a pair of wires in a row becomes one action, whose rank is at most 16."""
    result: list[Action | None] = []
    since: dict[int, list[int]] = defaultdict(list)  # from each wire's latest action on a pair
    for action in actions:
        starts = {since[wire][0] if since[wire] else -1 for wire in action.wires}
        first = result[start] if len(starts) == 1 and (start := starts.pop()) >= 0 else None
        if len(action.wires) == 1:
            since[action.wires[0]].append(len(result))
            result.append(action)
            continue
        if first is not None:
            product = first.matrix if first.wires == action.wires else swapped(first.matrix)
            result[start] = None
            for side, wire in enumerate(action.wires):
                for k in since[wire][1:]:
                    single, product = as_complex(cast(Action, result[k]).matrix, product)
                    xp, result[k] = namespace(product), None
                    rows = single @ xp.reshape(product, (4**side, 4, -1))
                    product = xp.reshape(rows, (16, 16))
            action = Action(action.wires, operator.matmul(*as_complex(action.matrix, product)))
        for wire in action.wires:
            since[wire] = [len(result)]
        result.append(action)
    return [action for action in result if action is not None]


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
