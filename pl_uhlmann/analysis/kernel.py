"""All the fidelities between two lists of states, for kernel methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, fraction, require_memory
from pl_uhlmann.access.states import comparable, read_preparation, refuse_batches
from pl_uhlmann.analysis.broadcasting import stacked_circuits
from pl_uhlmann.analysis.executors import spreader
from pl_uhlmann.analysis.mps_kernel import mps_rows, traced_mps_rows
from pl_uhlmann.circuits.record import is_circuit, listed, record
from pl_uhlmann.circuits.routine import Routine, split_params, without_gradient
from pl_uhlmann.closed_forms.circuit_value import circuit_value
from pl_uhlmann.engines.backend.device import Backend
from pl_uhlmann.engines.measuring import reduced_state
from pl_uhlmann.engines.select import OWN_UP_TO
from pl_uhlmann.math.arrays import Array, as_complex, is_traced, namespace
from pl_uhlmann.math.factored_fidelity import DensityPair, PurifiedPair, Reduced
from pl_uhlmann.math.mps import Truncation
from pl_uhlmann.math.padding import padded
from pl_uhlmann.math.readers.mps import is_mps
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.qsp.certificate import read_promise
from pl_uhlmann.templates.registers import Labels, read_parties
from pl_uhlmann.typing import DeviceLike, WiresLike


def fidelity_matrix(
    states: Sequence[Any],
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    others: Sequence[Any] | None = None,
    delta: float = 0.0,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | None = None,
    backend: DeviceLike = "lightning.qubit",
    executor: Any = None,
    progress: bool = True,
) -> Array:
    """The matrix of what `fidelity` measures between every two states, each simulated once.

    States with trainable parameters are simulated by backpropagation, in this process.

    Args:
        states: Circuits, state vectors, density matrices or quimb's matrix product states, one for
            each row.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system.
        others: The states for the columns, if they are not the same.
        delta: The circuit's error. The default, 0, gives the exact F.
        rank: As in `fidelity`.
        s_min: As in `fidelity`.
        degree: As in `fidelity`.
        backend: The simulator: a device, or its name. "default.tensor" holds matrix product states.
        executor: One of `pennylane.concurrency.executors`, or the name of one. With
            "mpi4py_comm", every process of an MPI run calls this and gets the whole matrix.
        progress: Whether to show a progress bar on long runs.

    >>> pu.fidelity_matrix([qml.RY(x, 0) for x in (0, np.pi / 2)], [0], [1]).round(3)
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    promise = read_promise(rank, s_min, "fidelity", most=2 ** min(len(system), len(purifying)))
    accuracy = Accuracy(fraction("delta", delta, zero=True), promise, degree)
    lists = {"states": states} if others is None else {"states": states, "others": others}
    for name, items in lists.items():
        if not hasattr(items, "__len__") or not len(items):
            raise ValueError(f"{name} must be a list of at least one state, got {items!r}.")
    count = sum(map(len, lists.values()))
    named = {f"{name}[{k}]": items[k] for name, items in lists.items() for k in range(len(items))}
    simulator = Backend(backend, np.random.default_rng())
    if simulator.world is not None and executor is not None:
        raise ValueError(
            "backend runs under MPI, so all processes must simulate each state together, and "
            "executor would give them different ones. Use one or the other."
        )
    width, limits = len(system + purifying), simulator.truncation
    if limits is None and not simulator.chosen and all(map(is_mps, named.values())):
        limits = Truncation()
    if limits is None:
        require_memory(
            5 * COMPLEX_BYTES * count * 2**width,
            f"Holding {count} states on {width} wires",
            "Compute the matrix in blocks, with others=. For shallow circuits on a chain, use "
            'backend="default.tensor".',
        )
    here = executor is None and limits is None and not simulator.chosen and width <= OWN_UP_TO
    groups = _read_groups(dict(zip(named, comparable(named), strict=True)), system, purifying, here)
    traced = any(map(is_traced, split_params(tuple(routine for _, routine in groups))[0]))

    first = None if others is None else len(states)
    with spreader(None if traced else executor, progress) as spread:
        if limits is None:
            stack, factors = _stack(groups, system, purifying, traced or here, spread, backend)
            rows = spread(_rows, list(range(len(states))), (stack, factors, first, accuracy))
        else:
            routines, parties = [routine for _, routine in groups], (system, purifying)
            pairs = [[(j, k) for k in range(first or j, count)] for j in range(len(states))]
            if traced:
                rows = traced_mps_rows(routines, pairs, parties, accuracy, backend)
            else:
                routines = list(map(without_gradient, routines))
                rows = mps_rows(routines, pairs, parties, accuracy, limits, spread)
    xp = namespace(*rows)
    if others is not None:
        return xp.stack(rows)
    places = np.zeros((count, count), dtype=int)
    places[np.triu_indices(count)] = np.arange(count * (count + 1) // 2)
    return xp.concatenate(rows)[np.maximum(places, places.T)]


def _stack(
    groups: list[tuple[list[int], Routine]],
    system: Labels,
    purifying: Labels,
    here: bool,
    spread: Any,
    backend: Any,
) -> tuple[Array, bool]:
    """The reduced states in order, and whether they are factors."""
    if here:
        reduced = [reduced_state(routine, len(system)) for _, routine in groups]
    else:
        kets = spread(_prepare, [without_gradient(routine) for _, routine in groups], backend)
        reduced = [Reduced(ket.reshape(2 ** len(system), -1), True) for ket in kets]
    factors = all(state.is_factor for state in reduced)
    arrays = [padded(s.array, 2 ** len(purifying)) if factors else s.density for s in reduced]
    xp = namespace(*arrays)
    stack = xp.concatenate([xp.reshape(a, (-1, *a.shape[-2:])) for a in as_complex(*arrays)])
    return stack[np.argsort([k for keys, _ in groups for k in keys])], factors


def _read_groups(
    states: dict[str, Any], system: Labels, purifying: Labels, stack: bool
) -> list[tuple[list[int], Routine]]:
    """The states' places in the list, and a routine that prepares those, as a batch if several."""
    names, items = list(states), list(states.values())
    circuits = {k: listed(names[k], item) for k, item in enumerate(items) if is_circuit(item)}
    wires = system + purifying
    stacks = stacked_circuits(circuits) if stack else []
    groups: list[tuple[list[int], Routine]] = [
        (keys, record(names[keys[0]], ops, wires)) for keys, ops in stacks
    ]
    for k in sorted(set(range(len(items))).difference(*(keys for keys, _ in stacks))):
        if k in circuits:
            routine: Routine = record(names[k], circuits[k], wires)
        else:
            routine = read_preparation(names[k], items[k], system, purifying)
        refuse_batches("states", routine)
        groups.append(([k], routine))
    return groups


def _prepare(routines: list[Routine], backend: Any) -> list[np.ndarray]:
    simulator = Backend(backend, np.random.default_rng())
    return list(map(simulator.prepare_ket, routines))


def _rows(indices: list[int], shared: tuple[Array, bool, int | None, Accuracy]) -> list[Array]:
    """Whole rows from the column `first` on, or without it from the diagonal on."""
    stack, factors, first, accuracy = shared
    kind = PurifiedPair if factors else DensityPair
    pairs = (kind(stack[k : k + 1], stack[k if first is None else first :]) for k in indices)
    return [circuit_value(pair, accuracy) for pair in pairs]
