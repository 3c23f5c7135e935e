"""A fidelity on a tape. It says what is wanted, and not how to measure it."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import NonlinearMeasurement, WholeState, no_array
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.routine import Node, batch_entry, memo_of, split_params, with_memo
from pl_uhlmann.linalg.remembered import Memo
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.base import RoutineHolder
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels


@dataclass(frozen=True)
class Comparison(Node):
    """Everything about one call of `fidelity` but its wires.

    Attributes:
        targets: Each is a state of the system and then of its own purifying wires.
        system: How many of the measurement's wires, from the first, are the system's.
        accuracy: Whether the exact F is wanted, or else the value of which circuit.
        listed: Whether the targets came as a list, and so give an axis of results.
        work_wires: Those that the user named.
        device_wires: The device's, if it has fixed ones. A transform is not shown the device.
        direct: Whether the user gave the unitary V. The system is then all the wires and the
            target V†|σ⟩, whose exact fidelity is the overlap that a circuit measures by undoing it.
        default_delta: Whether the user left the accuracy to the default, where 0 was possible.
    """

    targets: tuple[GivenState, ...]
    system: int
    accuracy: Accuracy
    listed: bool = False
    work_wires: Labels | None = None
    device_wires: Labels | None = None
    direct: bool = False
    default_delta: bool = False

    @property
    def sampled(self) -> bool:
        """Whether the targets are copies, whose error only their own circuit shows."""
        return not isinstance(self.targets[0], Oracle)


class Fidelity(RoutineHolder, WholeState):
    """Stands where an observable would, so that the targets' numbers are the tape's parameters."""

    grad_method = "F"

    def __init__(self, comparison: Comparison, wires: Any) -> None:
        targets = comparison.targets
        found = [memo_of(t.preparation) if isinstance(t, Oracle) else None for t in targets]
        memos = [memo for memo in found if memo and "batches" in memo]  # which a pickle's lacks
        if len(memos) < len(targets):
            super().__init__(comparison, wires)
            return
        # Constant targets, which training gives again at every step, are taken apart only once.
        numbers, layouts = zip(*map(_taken_apart, targets, memos), strict=True)
        layout = replace(comparison, targets=layouts)
        self._start(list(itertools.chain(*numbers)), layout, wires)
        single = not any(memo["batches"] for memo in memos)
        with_memo(layout, given=(self.data, comparison), single=single)

    @property
    def batch_size(self) -> int | None:
        """PennyLane's own check looks at every number, and is spared where the answer is known."""
        memo = memo_of(self.hyperparameters["layout"])
        if memo and memo["single"] and memo["given"][0] is self.data:
            return None
        return super().batch_size

    @property
    def routine(self) -> Any:
        """The very comparison that it was made of, with any memos, if no number differs."""
        if memo := memo_of(self.hyperparameters["layout"]):
            numbers, comparison = memo["given"]
            if numbers is self.data or all(map(_is_same_constant, numbers, self.data)):
                return comparison
        return super().routine

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return base_label or self.name

    def __format__(self, spec: str) -> str:
        # Drawings call `str`. A device that refuses the measurement formats it into its message.
        return f"{self!r}, which needs pu.expand_fidelity here,"

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        moved = super().map_wires(wire_map)
        layout = self.hyperparameters["layout"]
        if layout.work_wires is not None:
            work = tuple(wire_map.get(wire, wire) for wire in layout.work_wires)
            moved.hyperparameters["layout"] = replace(layout, work_wires=work)
        return moved


def _taken_apart(target: Any, memo: Memo) -> tuple[tuple[Any, ...], GivenState]:
    if "taken apart" not in memo:
        memo["taken apart"] = split_params(target)
    return memo["taken apart"]


def _is_same_constant(then: Any, now: Any) -> bool:
    if isinstance(then, (float, int)):
        return isinstance(now, (float, int)) and then == now
    return now is then


@no_array
class FidelityMP(NonlinearMeasurement):
    """Its wires are the system's and then the purifying ones. Any others are traced out too."""

    _shortname = "fidelity"

    def __str__(self) -> str:
        return "Fidelity"

    def __format__(self, spec: str) -> str:
        return format(self.obs)

    @classmethod
    def of(cls, comparison: Comparison, wires: Any) -> Self:
        return cls(Fidelity(comparison, wires))

    @property
    def comparison(self) -> Comparison:
        return self.obs.routine

    @property
    def layout(self) -> Comparison:
        """The comparison without its numbers."""
        return self.obs.hyperparameters["layout"]

    @property
    def system_wires(self) -> Labels:
        return self.wires.labels[: self.layout.system]

    @property
    def batch_size(self) -> int | None:
        return len(self.layout.targets) if self.layout.listed else self.obs.batch_size

    @qml.QueuingManager.stop_recording()
    def entry(self, index: int) -> Self:
        """The fidelity with one target of the batch."""
        whole = self.comparison
        if whole.listed:
            one = replace(whole, targets=whole.targets[index : index + 1], listed=False)
        else:
            one = batch_entry(whole, index)
        return self.of(one, self.wires)

    @qml.QueuingManager.stop_recording()
    def on_device(self, wires: Labels) -> Self:
        return self.of(replace(self.comparison, device_wires=wires), self.wires)

    def process_state(self, *_: Any, **__: Any) -> NoReturn:
        raise qml.exceptions.DeviceError(
            "This device cannot measure pu.fidelity on a tape. Apply pu.expand_fidelity to the "
            'tape or to the device, or use qml.device("uhlmann.qubit").'
        )

    process_density_matrix = diagonalizing_gates = process_state


class BodyAlone(ExpectationMP):
    """Stands for a fidelity on a tape whose measurements will be thrown away."""

    @classmethod
    @qml.QueuingManager.stop_recording()
    def on(cls, wires: Any) -> Self:
        return cls(qml.Identity(wires))


def fidelities(tape: QuantumScript) -> list[FidelityMP]:
    return [m for m in tape.measurements if isinstance(m, FidelityMP)]
