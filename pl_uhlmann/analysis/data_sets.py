"""The states of a kernel as users give them, read into as few routines as their batches allow."""

import contextlib
import itertools
import reprlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from pl_uhlmann.access.states import (
    circuits_among,
    read_array_state,
    read_circuit,
    reconcile_subsystem_order,
)
from pl_uhlmann.access.wires import warn_of_idle_wires
from pl_uhlmann.analysis.broadcasting import stacked_circuits
from pl_uhlmann.circuits.batches import batch_of
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.routine import Routine, batch_entry, batch_sizes
from pl_uhlmann.measurements.targets import other_wires
from pl_uhlmann.readers.mps import is_mps
from pl_uhlmann.templates.broadcasting import revealed
from pl_uhlmann.templates.registers import read_parties
from pl_uhlmann.typing import WiresLike


class DataSet:
    """The states of the arguments that are `given` by name, numbered through all of them.

    Attributes:
        count: How many there are.
        height: How many of them the first argument has.
        wires: The system's, and then the purifying ones.
    """

    def __init__(
        self, given: Mapping[str, Any], system_wires: WiresLike, purifying_wires: WiresLike | None
    ) -> None:
        self._named_purifying = purifying_wires is not None
        declared = () if purifying_wires is None else purifying_wires
        self.system, purifying = read_parties(system_wires, declared)
        self._items: dict[str, Any] = {}
        self._batches: dict[str, int] = {}  # of the arguments that are one circuit
        lengths = [self._add(name, states) for name, states in given.items()]
        self.height, self.count = lengths[0], sum(lengths)
        self.all_mps = all(map(_begins_as_mps, self._items.values()))
        self._circuits = circuits_among(self._items)
        if purifying_wires is None:
            purifying = other_wires(self._circuits.values(), self.system)
        self._purifying, self.wires = purifying, self.system + purifying
        self._items = reconcile_subsystem_order(self._items, self.wires)

    def _add(self, name: str, states: Any) -> int:
        """Takes in one argument, and says how many states it holds."""
        if is_circuit(states) and not isinstance(states, (list, tuple)):
            ops = listed(name, states)
            parts = [part for op in ops for part in ([op] if batch_of(op) else revealed(op))]
            if batch := max(map(batch_of, parts), default=0):
                self._items[name], self._batches[name] = QuantumScript(ops), batch
                return batch
        if not hasattr(states, "__len__") or not len(states):
            raise ValueError(
                f"{name} must be a list of at least one state, or one circuit whose gates hold a "
                f"batch, got {reprlib.repr(states)}."
            )
        self._items.update({f"{name}[{k}]": states[k] for k in range(len(states))})
        return len(states)

    def routines(self, batched: bool) -> tuple[list[list[int]], tuple[Routine, ...]]:
        """For each routine the numbers of the states that it prepares, and those routines.

        If `batched`, a routine may prepare several states. Otherwise routine k prepares state k.
        """
        circuits, only_circuits = self._circuits, len(self._circuits) == len(self._items)
        suspects = () if self._named_purifying else circuits.values()
        warn_of_idle_wires(self.system, circuits.values(), only_circuits, suspects)
        sizes = [self._batches.get(name, 1) for name in self._items]
        starts = dict(zip(self._items, itertools.accumulate(sizes, initial=0), strict=False))
        singles = {name: ops for name, ops in circuits.items() if name not in self._batches}
        places: list[list[int]] = []
        routines: list[Routine] = []
        for names, ops in stacked_circuits(singles) if batched else ():
            places.append([starts.pop(name) for name in names])
            routines.append(self._read_circuit(names[0], ops))
        for names, routine in self._stacked_arrays() if batched else ():
            places.append([starts.pop(name) for name in names])
            routines.append(routine)
        for name, start in starts.items():
            routine, size = self._read(name), self._batches.get(name, 0)
            _require_batch(name, routine, size)
            if size and not batched:
                places += [[start + k] for k in range(size)]
                routines += [batch_entry(routine, k) for k in range(size)]
            else:
                places.append(list(range(start, start + max(1, size))))
                routines.append(routine)
        return places, tuple(routines)

    def _stacked_arrays(self) -> Iterator[tuple[list[str], Routine]]:
        """NumPy kets or density matrices of one shape and precision, read as one batch."""
        groups = defaultdict(list)
        for name, item in self._items.items():
            if type(item) is np.ndarray and item.shape[1:] in ((), item.shape[:1]):
                groups[item.shape, item.dtype].append(name)
        for names in (names for names in groups.values() if len(names) > 1):
            stack = np.array([self._items[name] for name in names])
            # If any is no state, they are left to be read singly, for the refusal to name it.
            with contextlib.suppress(ValueError):
                columns = stack[..., None] if stack.ndim == 2 else stack
                yield names, self._read_array(f"One of {names[0]} to {names[-1]}", columns)

    def _read(self, name: str) -> Routine:
        if name in self._circuits:
            return self._read_circuit(name, self._circuits[name])
        return self._read_array(name, self._items[name])

    def _read_array(self, name: str, array: Any) -> Routine:
        purifying = len(self._purifying) if self._named_purifying else None
        routine = read_array_state(name, array, len(self.system), purifying)
        return routine.beside_idle(max(routine.size, len(self.wires)))

    def _read_circuit(self, name: str, ops: list[Any]) -> Routine:
        return read_circuit(name, ops, self.system, self._purifying, grow=True)


def _require_batch(name: str, routine: Routine, size: int) -> None:
    """`size` is 0 for an item of a list, which must hold no batch."""
    found = batch_sizes(routine)
    if found and not size:
        raise ValueError(
            f"There is a batch in {name}, an item of a list. Pass its entries one by one, or pass "
            "the whole circuit as one quantum function, in place of the list."
        )
    if size and found != {size}:
        raise ValueError(f"{name} holds batches of the sizes {sorted(found)}. Give them one size.")


def _begins_as_mps(state: Any) -> bool:
    return is_mps(state[0] if isinstance(state, (list, tuple)) and state else state)
