"""What makes a routine a PennyLane operation."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import pennylane as qml
from pennylane.resource import Resources

from pl_uhlmann._internals.operators import (
    CountedOperation,
    LaidOut,
    counted,
    estimator_resources,
    gate,
)
from pl_uhlmann.circuits.gates import Reset, is_two_qubit
from pl_uhlmann.circuits.routine import (
    COPIES,
    Inverse,
    Node,
    Routine,
    operations,
    param_ranks,
    split_params,
    uninverted,
    with_params,
)
from pl_uhlmann.math.arrays import Array, concrete
from pl_uhlmann.templates.broadcasting import watch_for_broadcasting


class RoutineHolder(LaidOut):
    """An operator whose `data` are the user's numbers. Its one hyperparameter is the rest."""

    def __init__(self, routine: Node, wires: Sequence[Hashable]) -> None:
        self._start(*split_params(routine), wires)

    @property
    def routine(self) -> Any:
        # Not cached: it gathers values derived from the data, which may belong to one trace.
        return with_params(self.hyperparameters["layout"], self.data)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return param_ranks(self.hyperparameters["layout"])

    def __repr__(self) -> str:
        return f"{self.label()}(wires={self.wires.tolist()})"

    def _fingerprint(self) -> Hashable:
        # The default prints arrays, and so confuses two long ones that differ in the middle. The
        # layout goes in as text, because -1.0 and -2.0 have the same hash.
        values = [
            id(p) if (v := concrete(p)) is None else (v.shape, v.dtype.str, v.tobytes())
            for p in self.data
        ]
        return self.name, self.wires, repr(self.hyperparameters["layout"]), *values


class Template(RoutineHolder, CountedOperation):
    """A routine as an operation."""

    grad_method = None
    resource_keys: ClassVar[set[str]] = {"gates"}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        qml.add_decomps(cls, qml.register_resources(_gate_resources, _queue_gates))

    @classmethod
    def _of(cls, routine: Routine, wires: Sequence[Hashable]) -> Self:
        data, layout = split_params(routine)
        return cls._unflatten(data, (tuple(wires), layout))

    def queue(self, context: Any = qml.QueuingManager) -> Self:
        if qml.QueuingManager.recording():
            watch_for_broadcasting()
        return super().queue(context)

    @property
    def _plan(self) -> Any:
        """The routine without its numbers, and without any inversion."""
        return uninverted(self.hyperparameters["layout"])

    @property
    def copies(self) -> int:
        """How many copies of the states, or uses of the channel, one run consumes."""
        return self.routine.counts[COPIES] if self._plan.takes_copies else 0

    @staticmethod
    def compute_decomposition(*params: Array, wires: Any, layout: Routine) -> list[Any]:
        gates = operations(with_params(layout, params), wires)
        return [qml.apply(gate) for gate in gates] if qml.QueuingManager.recording() else gates

    def adjoint(self) -> Self:
        inverse = self.routine.inverse
        if inverse.takes_copies:
            inverse.steps  # noqa: B018  (raises now if there is none)
        return self._of(inverse, self.wires)

    def pow(self, z: float) -> list[Any]:
        if isinstance(z, int) and z < 0:
            with qml.QueuingManager.stop_recording():
                inverse = self.adjoint()
            return inverse.pow(-z)
        return super().pow(z)

    @property
    def resource_params(self) -> dict[str, Any]:
        counts = self.routine.gate_counts.items()
        return {"gates": tuple(sorted(counts, key=lambda item: item[0].__name__))}

    def resources(self) -> Resources:
        """The gates of the decomposition, counted without building it. Depth is an upper bound."""
        routine = self.routine
        sizes: Counter[int] = Counter()
        for kind, count in routine.gate_counts.items():
            sizes[0 if kind is qml.GlobalPhase else 1 + is_two_qubit(kind)] += count
        names = {kind.__name__: count for kind, count in routine.gate_counts.items()}
        return counted(len(self.wires), names, dict(sizes), routine.depth)

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        inverted = isinstance(self.hyperparameters["layout"], Inverse)
        return (base_label or self.name) + "†" * inverted


def _gate_resources(gates: tuple[tuple[type, int], ...]) -> dict[type, int]:
    return dict(gates)


def _queue_gates(*params: Array, wires: Any, layout: Routine) -> None:
    Template.compute_decomposition(*params, wires=wires, layout=layout)


def plan_of(op: Any) -> Any:
    """A template's routine without its numbers or inversion, and None for any other operation."""
    return op._plan if isinstance(op, Template) else None


class Subcircuit(Template):
    """Any routine, for the circuits that estimators and protocols run."""


@estimator_resources.register
def _estimator_resources(op: Template) -> Any:
    with qml.QueuingManager.stop_recording():
        factors = [
            (estimator_resources(_example(kind)), n)
            for kind, n in op.routine.gate_counts.items()
            if kind is not Reset
        ]
        return qml.estimator.Prod(factors or [qml.estimator.Identity()], wires=op.wires)


def _example(kind: Any) -> qml.operation.Operator:
    return gate(kind, [1.0] * kind.num_params, range(kind.num_wires or 0))
