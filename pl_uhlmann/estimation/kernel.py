"""All the fidelities between two lists of states, for kernel methods."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pennylane.concurrency.executors import create_executor

from pl_uhlmann._checks import COMPLEX_BYTES, fraction, require_memory
from pl_uhlmann._report import progress_bar
from pl_uhlmann.access.states import comparable, read_preparation, refuse_batches
from pl_uhlmann.circuits.routine import Routine, split_params, without_gradient
from pl_uhlmann.closed_forms.circuit_value import circuit_value
from pl_uhlmann.devices.backend import Backend
from pl_uhlmann.devices.readings import reduced_state
from pl_uhlmann.math.arrays import Array, as_complex, is_traced, like, namespace
from pl_uhlmann.math.padding import padded
from pl_uhlmann.math.pairs import DensityPair, PurifiedPair
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.certificate import read_promise
from pl_uhlmann.qsp.sign import choose_sign
from pl_uhlmann.templates.registers import read_parties


def fidelity_matrix(
    states: Sequence[Any],
    system_wires: Any,
    purifying_wires: Any,
    *,
    others: Sequence[Any] | None = None,
    delta: float = 0.0,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | None = None,
    backend: Any = "lightning.qubit",
    executor: Any = None,
    progress: bool = True,
) -> Array:
    """The matrix of what `fidelity` measures between every two states, each simulated once.

    States with trainable parameters are simulated by backpropagation, in this process.

    Args:
        states: Circuits, state vectors or density matrices, one for each row.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system.
        others: The states for the columns, if they are not the same.
        delta: The circuit's error. The default, 0, gives the exact F.
        rank: As in `fidelity`.
        s_min: As in `fidelity`.
        degree: As in `fidelity`.
        backend: The state-vector simulator: a device, or its name.
        executor: One of `pennylane.concurrency.executors`, or the name of one.
        progress: Whether to show a progress bar on long runs.

    >>> pu.fidelity_matrix([qml.RY(x, 0) for x in (0, np.pi / 2)], [0], [1]).round(3)
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    promise = read_promise(rank, s_min, "fidelity", most=2 ** min(len(system), len(purifying)))
    exact = fraction("delta", delta, zero=True) == 0 and degree is None
    polynomial = None if exact else choose_sign(float(delta), promise, degree)
    lists = {"states": states} if others is None else {"states": states, "others": others}
    for name, items in lists.items():
        if not hasattr(items, "__len__") or not len(items):
            raise ValueError(f"{name} must be a list of at least one state, got {items!r}.")
    count = sum(map(len, lists.values()))
    require_memory(
        5 * COMPLEX_BYTES * count * 2 ** len(system + purifying),
        f"Holding {count} states on {len(system + purifying)} wires",
        "Compute the matrix in blocks, with others=.",
    )
    named = {f"{name}[{k}]": items[k] for name, items in lists.items() for k in range(len(items))}
    routines = [
        read_preparation(name, state, system, purifying)
        for name, state in zip(named, comparable(named), strict=True)
    ]
    refuse_batches("states", tuple(routines))
    traced = [p for p in split_params(tuple(routines))[0] if is_traced(p)]

    kind: type[PurifiedPair]
    with _mapper(None if traced else executor, progress) as spread:
        reduced = [reduced_state(routine, len(system)) for routine in routines] if traced else []
        if any(not state.is_factor for state in reduced):
            kind, arrays = DensityPair, [state.density for state in reduced]
        elif traced:
            kind, arrays = PurifiedPair, [padded(s.array, 2 ** len(purifying)) for s in reduced]
        else:
            kets = spread(_prepare, list(map(without_gradient, routines)), backend)
            kind, arrays = PurifiedPair, [ket.reshape(-1, 2 ** len(purifying)) for ket in kets]
        xp = namespace(*arrays)
        stack = xp.stack(list(as_complex(*arrays)))
        first = None if others is None else len(states)
        rows = spread(_rows, list(range(len(states))), (stack, kind, first, polynomial))
    if others is not None:
        return xp.stack(rows)
    upper = xp.stack([xp.concatenate([0 * rows[0][:k], row]) for k, row in enumerate(rows)])
    return upper + xp.swapaxes(upper, 0, 1) * xp.real(like(1 - np.eye(count), upper))


@contextlib.contextmanager
def _mapper(executor: Any, progress: bool) -> Iterator[Callable[..., list[Any]]]:
    """Gives `spread(task, items, shared)`, where `task(some_items, shared)` returns a list."""
    with contextlib.ExitStack() as stack:
        if isinstance(executor, str):
            executor = create_executor(executor, persist=True)
            stack.callback(executor.shutdown)

        def spread(task: Callable[..., list[Any]], items: list[Any], shared: Any) -> list[Any]:
            workers = 1 if executor is None else max(1, executor.size)
            # Every further wave would start the pool of a non-persistent executor again.
            waves = 50 if executor is None else 4 if executor.persist else 1
            parts = min(len(items), workers * waves)
            results: list[Any] = [None] * len(items)
            with progress_bar(progress, task.__name__.strip("_"), total=len(items)) as bar:
                for start in range(0, parts, workers):
                    offsets = range(start, min(parts, start + workers))
                    jobs = [items[k::parts] for k in offsets], [shared] * len(offsets)
                    done = map(task, *jobs) if executor is None else executor.map(task, *jobs)
                    for k, part in zip(offsets, done, strict=True):
                        results[k::parts] = part
                        bar.update(len(part))
            return results

        yield spread


def _prepare(routines: list[Routine], backend: Any) -> list[np.ndarray]:
    simulator = Backend(backend, np.random.default_rng())
    return list(map(simulator.prepared, routines))


def _rows(
    indices: list[int], shared: tuple[Array, Any, int | None, SignPolynomial | None]
) -> list[Array]:
    """Whole rows from the column `first` on, or without it from the diagonal on."""
    stack, kind, first, polynomial = shared
    pairs = (kind(stack[k : k + 1], stack[k if first is None else first :]) for k in indices)
    return [circuit_value(pair, polynomial) for pair in pairs]
