"""How our operations and measurements hook into PennyLane's."""

import copy
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn, Self

import autoray
import pennylane as qml
from pennylane.devices.qubit import apply_operation
from pennylane.estimator.resource_mapping import _map_to_resource_op
from pennylane.measurements import CountsMP, MeasurementProcess, VnEntropyMP
from pennylane.resource import Resources
from pennylane.tape import QuantumScript
from pennylane.transforms.diagonalize_measurements import (
    _diagonalize_non_basic_observable,
    _diagonalize_observable,
)

CountedOperation: Any = getattr(qml.resource, "ResourcesOperation", qml.operation.Operation)
"""The base of an operation whose `resources` method `qml.specs` calls. It goes after 0.45."""

_SINGLY_CONTROLLED = frozenset({qml.CNOT, qml.CY, qml.CZ, qml.CRX, qml.CRY, qml.CRZ})

estimator_resources = _map_to_resource_op
"""What `qml.estimator` makes of an operation, by its class. `.register` adds a class."""


def gate(kind: Any, params: Sequence[Any], wires: Sequence[Hashable]) -> qml.operation.Operator:
    # GlobalPhase takes no wires after 0.45.
    return kind(*params) if kind is qml.GlobalPhase else kind(*params, wires=wires)


def wires_of(op: Any) -> tuple[Hashable, ...]:
    """`op.wires.labels`. A controlled gate works its wires out anew each time, which is slow."""
    if type(op) in _SINGLY_CONTROLLED:
        settings = op.hyperparameters
        return settings["control_wires"].labels + settings["base"].wires.labels
    return op.wires.labels


def wires_of_tape(tape: QuantumScript) -> tuple[Hashable, ...]:
    """`tape.wires.labels`, several times sooner. It fills the tape's cache of those, too."""
    if "wires" not in vars(tape):
        labels = dict.fromkeys(itertools.chain.from_iterable(map(wires_of, tape.circuit)))
        vars(tape)["wires"] = qml.wires.Wires(tuple(labels), _override=True)
    return tape.wires.labels


def inside_wrappers(change: Callable[[Any], Any], op: Any) -> Any:
    """The operation, with `change` applied inside its adjoints, controls and products."""
    if not isinstance(op, (qml.ops.Adjoint, qml.ops.Controlled, qml.ops.Pow, qml.ops.Prod)):
        return change(op)
    parts = op.operands if isinstance(op, qml.ops.Prod) else [op.base]
    with qml.QueuingManager.stop_recording():
        changed = [inside_wrappers(change, part) for part in parts]
        if all(new is old for new, old in zip(changed, parts, strict=True)):
            return op
        data, layout = op._flatten()
        return type(op)._unflatten((*changed, *data[len(parts) :]), layout)


def counted(wires: int, by_name: dict[str, int], by_size: dict[int, int], depth: int) -> Resources:
    return Resources(
        num_wires=wires,
        num_gates=sum(by_name.values()),
        gate_types=by_name,
        gate_sizes=by_size,
        depth=depth,
    )


class LaidOut(qml.operation.Operator):
    """An operator that is its `data`, its wires and one hashable `layout`, however it was made.

    That is all that rebinding, pickling, pytrees, caches and program capture need to know.
    """

    def _start(self, data: Sequence[Any], layout: Any, wires: Sequence[Hashable]) -> None:
        self._hyperparameters = {"layout": layout}
        super().__init__(*data, wires=wires)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls._primitive is not None:
            cls._primitive.def_impl(cls._from_capture)

    def _fingerprint(self) -> Hashable:
        return super().hash

    # Tapes read `.hash` in 0.45, and call `hash()` afterwards.
    def __hash__(self) -> int:
        return hash(self._fingerprint())

    @property
    def hash(self) -> int:
        return hash(self)

    def _flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        return self.data, (self.wires.labels, self.hyperparameters["layout"])

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Self:
        wires, layout = metadata
        if qml.capture.enabled():
            return cls._primitive.bind(*data, *wires, n_wires=len(wires), layout=layout)
        op = cls.__new__(cls)
        op._start(data, layout, wires)
        return op

    @classmethod
    def _from_capture(cls, *args: Any, n_wires: int, layout: Any) -> Self:
        with qml.capture.pause():
            return cls._unflatten(args[:-n_wires], ([int(w) for w in args[-n_wires:]], layout))

    @classmethod
    def _primitive_bind_call(cls, *args: Any, **kwargs: Any) -> Self:
        with qml.capture.pause(), qml.QueuingManager.stop_recording():
            flat = cls(*args, **kwargs)._flatten()
        return cls._unflatten(*flat)

    def __deepcopy__(self, memo: Any) -> Self:
        return copy.copy(self)


@qml.ops.functions.bind_new_parameters.register
def _bind_new_parameters(op: LaidOut, params: Sequence[Any]) -> LaidOut:
    return op._unflatten(params, op._flatten()[1])


class FactoredProduct(qml.ops.Prod):
    """A product that devices take for PennyLane's own, and whose matrix is never built."""

    @property
    def name(self) -> str:
        return "Prod"


@apply_operation.register
def _apply_by_factor(op: FactoredProduct, state: Any, *args: Any, **kwargs: Any) -> Any:
    """The adjoint method of default.qubit would otherwise build the whole matrix."""
    for factor in op.operands:
        state = apply_operation(factor, state, *args, **kwargs)
    return state


class AdmittedChannel(qml.operation.Channel):
    """A channel of ours that runs on `default.mixed`, which admits by name alone."""

    def __init__(self, wires: Any) -> None:
        super().__init__(wires=wires)
        self.name = "ResetError"


def named_as(original: type) -> Callable[[Any], Any]:
    """Braket's devices admit a measurement by the name of its class."""

    def rename(kind: Any) -> Any:
        kind.__name__ = original.__name__
        return kind

    return rename


def no_array(kind: type) -> Any:
    """Sends `qml.math` to NumPy, which asks the object. It would look for a backend of ours."""
    autoray.register_backend(kind, "numpy")
    return kind


class NoArithmetic:
    """A measurement that says why it is no number."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "pu.fidelity is a measurement, and has no value until the QNode has run. Return it as "
            "it is, and take the logarithm, or any other function, of the QNode's result."
        )

    @property
    def data(self) -> NoReturn:
        """What a tape asks of an observable. It must stay absent to `hasattr`."""
        raise AttributeError(
            "pu.fidelity is itself a measurement, and no observable. Return it as it is, without "
            "qml.expval or the like around it."
        )

    __array_ufunc__ = __neg__ = __pow__ = __truediv__ = __rtruediv__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse


class NonlinearMeasurement(NoArithmetic, VnEntropyMP):
    """A measurement of an operator `obs` that is not linear in the state.

    No shift rule holds for it. PennyLane's gradient transforms know that of the entropy, which they
    refuse by its class, and would give a wrong number for any other.
    """

    log_base = None

    def __hash__(self) -> int:
        """The entropy's own ignores `obs`, so a cache would confuse two targets."""
        return hash((type(self).__name__, self.obs))

    @property
    def hash(self) -> int:
        return hash(self)

    def __init__(self, obs: Any = None, wires: Any = None) -> None:
        MeasurementProcess.__init__(self, obs=obs, wires=wires)

    def _flatten(self) -> Any:
        return MeasurementProcess._flatten(self)


class WholeState(qml.operation.Operator):
    """An `obs` that depends on all of the state of its wires, and so commutes with no rotation."""


@_diagonalize_non_basic_observable.register
def _keep_basis(observable: WholeState, visited: Any, **_: Any) -> Any:
    """Claims each wire as a Z would, so that turning it for another observable is an error."""
    for wire in observable.wires:
        visited = _diagonalize_observable(qml.Z(wire), visited)[2]
    return [], observable, visited


@named_as(CountsMP)
class OwnCounts(CountsMP):
    """Counts that we asked for, which a service's view gathers until it has all their shots."""


def is_own(tape: QuantumScript) -> bool:
    return len(tape.measurements) == 1 and isinstance(tape.measurements[0], OwnCounts)
