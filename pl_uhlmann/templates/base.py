"""What makes a routine a PennyLane operation."""

import copy
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import pennylane as qml
from pennylane.ops import SymbolicOp
from pennylane.resource import Resources

from pl_uhlmann._internals.operators import CountedOperation, LaidOut, counted, estimator_resources
from pl_uhlmann._internals.tools import asked_by
from pl_uhlmann._internals.workflow import WatchesWrappers
from pl_uhlmann._report import readable
from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.clifford_t import priced_gates
from pl_uhlmann.circuits.gates import is_two_qubit
from pl_uhlmann.circuits.portable import portable_gates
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
from pl_uhlmann.linalg.arrays import Array, concrete
from pl_uhlmann.templates.usage import refuse_control, refuse_repeats, watch_usage

_DEEPEST = 10**15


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


class Template(WatchesWrappers, RoutineHolder, CountedOperation):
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
        watch_usage()
        return super().queue(context)

    def _wrapped_in(self, wrapper: SymbolicOp) -> None:
        watch_usage()
        if isinstance(wrapper, (qml.ops.Controlled, qml.ops.Conditional)):
            refuse_control(self)
        if isinstance(wrapper, qml.ops.Pow):
            refuse_repeats(self, wrapper.hyperparameters["z"])

    @property
    def _spent_wires(self) -> tuple[Hashable, ...]:
        """The wires that it needs in |0⟩ and may leave in any state."""
        return ()

    @property
    def _is_inverse(self) -> bool:
        return isinstance(self.hyperparameters["layout"], Inverse)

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
        """Every gate is an object of its own: `qml.metric_tensor` drops one that stands twice."""
        routine = with_params(layout, params)
        if asked_by("qml.to_openqasm"):
            gates = portable_gates(routine, wires, keep_phase=True)
        else:
            gates = operations(routine, wires)
        return [gate.queue() for gate in map(copy.copy, gates)]

    def adjoint(self) -> Self:
        inverse = self.routine.inverse
        if inverse.takes_copies:
            inverse.steps  # noqa: B018  (raises now if there is none)
        return self._of(inverse, self.wires)

    def pow(self, z: float) -> list[Any]:
        refuse_repeats(self, z)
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
        depth = routine.depth
        if depth > _DEEPEST and asked_by("a tape's depth"):
            warn(
                f"{self.name} has a depth of up to {readable(depth)}, which PennyLane cannot add "
                f"up, and so it is counted as {readable(_DEEPEST)}. The gates are counted in full. "
                "Pass compute_depth=False to qml.specs, and read the template's .resources().depth."
            )
            depth = _DEEPEST
        return counted(len(self.wires), names, dict(sizes), depth)

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return (base_label or self.name) + "†" * self._is_inverse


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
@qml.QueuingManager.stop_recording()
def _estimator_resources(op: Template) -> Any:
    factors = [(estimator_resources(gate), count) for gate, count in priced_gates(op.routine)]
    return qml.estimator.Prod(factors or [qml.estimator.Identity()], wires=op.wires)
