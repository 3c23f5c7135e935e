"""What a quantum function can learn of the queue and the QNode that it is being run for."""

import inspect
import sys
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from types import FrameType, ModuleType
from typing import Any, ClassVar, NamedTuple

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.ops import SymbolicOp

from pl_uhlmann._internals.tools import asked_by, callers, refuse_version

# What PennyLane's transforms do with a tape, by the names of their functions.
NOISE = frozenset({"add_noise", "insert"})
FOLDING = frozenset({"mitigate_with_zne", "fold_global"})
DECOMPOSING = frozenset({"decompose", "clifford_t_decomposition", "gridsynth"})
UNBATCHING = frozenset({"broadcast_expand", "batch_params", "batch_input"})
SHIFTING = frozenset({"param_shift", "param_shift_hessian", "hadamard_grad"})
MEASURING = frozenset(
    {"diagonalize_measurements", "measurements_from_samples", "measurements_from_counts"}
)
DIFFERENCING = frozenset({"finite_diff", "spsa_grad"})
MEASUREMENT_BLIND = frozenset(
    {"metric_tensor", "adjoint_metric_tensor", "quantum_fisher", "_make_probs"}
)
_KNOWN = tuple(f"pennylane.{p}" for p in ("transforms", "gradients", "noise", "devices", "ops"))


def stock_name(transform: Any) -> str | None:
    """The name of a transform of PennyLane's that is listed above or keeps the state, or None."""
    function = transform.tape_transform
    function = getattr(function, "func", function)
    if function is None:  # a compiler's pass
        return transform.pass_name
    return function.__name__ if function.__module__.startswith(_KNOWN) else None


def queued_wires() -> set[Hashable]:
    """The wires of every queue that is open, the outer ones included."""
    items = (item for queue in open_queues() for item in queue.queue)
    return {wire for item in items for wire in getattr(item, "wires", ())}


def open_queues() -> list[Any]:
    """The innermost comes last."""
    return list(qml.QueuingManager._active_contexts)


def queues_of_circuit() -> list[Any]:
    """The innermost queue, and those around it that belong to the same circuit.

    `qml.cond` calls a template in an inner queue, after its arguments were made in the outer one.
    The queue of a QNode that calls another QNode belongs to another circuit.
    """
    queues, count = open_queues(), 1
    for frame in callers(sys._getframe(1)) if len(queues) > 1 else ():
        module = frame.f_globals.get("__name__", "")
        if module.startswith("pennylane.workflow"):
            break
        if module == "pennylane.tape.qscript" and frame.f_back is not None:
            if not frame.f_back.f_globals.get("__name__", "").startswith("pennylane.ops.op_math"):
                break
            count += 1
    return queues[-count:]


def _watched(queue: Any, method: str, watchers: list[Any], item: Any, **options: Any) -> None:
    for watcher in watchers:
        watcher(queue, item)
    getattr(type(queue), method)(queue, item, **options)


def watch_queue(queue: Any, method: str, watcher: Callable[[Any, Any], None]) -> None:
    """Calls `watcher(queue, item)` before each later "append" or "remove"."""
    earlier = vars(queue)[method].args[2] if method in vars(queue) else []
    if watcher not in earlier:
        setattr(queue, method, partial(_watched, queue, method, [*earlier, watcher]))


def requeue(queue: Any, items: Sequence[Any]) -> None:
    """Replaces all that is in the queue. It holds each object once, so repeats must be copies."""
    for item in queue.queue:
        type(queue).remove(queue, item)
    for item in items:
        type(queue).append(queue, item)


class Caller(NamedTuple):
    """The QNode, if there is one, and the transforms that its tape will meet, in order."""

    qnode: Any
    transforms: tuple[Any, ...]


def caller() -> Caller:
    """Reads the call stack, since PennyLane has no hook that tells."""
    require_known_stack()
    return _read_stack()


@cache
@qml.QueuingManager.stop_recording()
def require_known_stack() -> None:
    """Builds one tape of a known QNode. A misread stack would give wrong numbers, not errors."""
    seen: list[Caller] = []

    def circuit() -> MeasurementProcess:
        seen.append(_read_stack())
        return qml.probs(0)

    inner = qml.transforms.cancel_inverses(circuit)
    qnode = qml.transforms.undo_swaps(qml.QNode(inner, qml.devices.NullQubit()))
    qnode.construct((), {})
    qml.workflow.construct_batch(qnode, level=0)()
    qml.QNode(lambda: (qml.tape.make_qscript(circuit)(), qml.probs(0))[1], qnode.device).construct(
        (), {}
    )
    found = [(each.qnode, list(map(stock_name, each.transforms))) for each in seen]
    if found != [(qnode, ["cancel_inverses", "undo_swaps"])] * 2 + [(None, [])]:
        refuse_version("find its QNode and transforms")
    for names, transforms in _public_transforms():
        if unknown := {stock_name(transform) for transform in transforms} - names:
            refuse_version(f"recognise the transform {unknown.pop()}")


def _public_transforms() -> list[tuple[frozenset[str], list[Any]]]:
    """Each group of names above, with the transforms that users apply and that it must cover."""
    gradients, transforms, preprocess = qml.gradients, qml.transforms, qml.devices.preprocess
    return [
        (NOISE, [qml.add_noise, qml.noise.insert]),
        (FOLDING, [qml.mitigate_with_zne, qml.fold_global]),
        (DECOMPOSING, [transforms.decompose, preprocess.decompose, qml.clifford_t_decomposition]),
        (UNBATCHING, [transforms.broadcast_expand, qml.batch_params, qml.batch_input]),
        (SHIFTING, [gradients.param_shift, gradients.param_shift_hessian, gradients.hadamard_grad]),
        (MEASURING, [transforms.diagonalize_measurements, preprocess.measurements_from_samples]),
        (DIFFERENCING, [gradients.finite_diff, gradients.spsa_grad]),
        (
            MEASUREMENT_BLIND,
            [qml.metric_tensor, qml.adjoint_metric_tensor, gradients.quantum_fisher],
        ),
    ]


def _read_stack() -> Caller:
    transforms = []
    for frame in callers(sys._getframe(1)):
        place = frame.f_globals.get("__name__"), frame.f_code.co_name
        if place == _TRANSFORMED_FUNCTION:
            own = frame.f_locals
            bound = qml.transforms.core.BoundTransform
            transforms.append(bound(own["transform"], own["targs"], own["tkwargs"]))
        elif place in (_CONSTRUCT, _MAKE_QSCRIPT, _CATALYST):
            qnode = _qnode_in(frame.f_back if place == _MAKE_QSCRIPT else frame)
            return Caller(qnode, (*transforms, *(qnode.compile_pipeline if qnode else ())))
    return Caller(None, tuple(transforms))


_CONSTRUCT = qml.QNode.__module__, "construct"
_TRANSFORMED_FUNCTION = qml.transforms.core.Transform.__module__, "qfunc_transformed"
_MAKE_QSCRIPT = qml.tape.make_qscript.__module__, "wrapper"
_EXECUTE = qml.execute.__module__, qml.execute.__code__.co_name
_CATALYST = "catalyst.jax_tracer", "trace_quantum_function"


def _qnode_in(frame: FrameType | None) -> Any:
    if frame is None or not frame.f_globals.get("__name__", "").startswith(
        ("pennylane.", "catalyst.")
    ):
        return None
    found = frame.f_locals.get("qnode", frame.f_locals.get("self"))
    found = getattr(found, "qnode", found)  # a TorchLayer
    return found if isinstance(found, qml.QNode) else None


def shifts_by_hand() -> bool:
    """Whether the tapes being executed come from a shift rule that the user applied to a QNode."""
    for frame in callers(sys._getframe(1)):
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == _EXECUTE:
            return not SHIFTING.isdisjoint(map(stock_name, frame.f_locals["transform_program"]))
    return False


def collected_snapshots() -> dict[Any, Any] | None:
    """Where `qml.snapshots` expects a device to leave them, if it is running."""
    for frame in callers(sys._getframe(1)):
        place = frame.f_globals.get("__name__"), frame.f_code.co_name
        if place == ("pennylane.debugging.snapshot", "get_snapshots"):
            return frame.f_locals["dbg"].snapshots
    return None


def under_catalyst_gradient() -> bool:
    if not qml.compiler.active():
        return False
    module = sys.modules["catalyst"].grad.__module__
    frames = callers(sys._getframe(1))
    return any(frame.f_globals.get("__name__") == module for frame in frames)


class Guarded:
    """An operation that holds gates, and refuses the transforms that would pass them over.

    Noise models ask whether it has a decomposition, and the metric tensor for a generator.
    """

    refusal: ClassVar[str]

    @property
    def has_decomposition(self) -> bool:
        if asked_by("qml.add_noise") or asked_by("qml.noise.insert"):
            raise ValueError(self.refusal)
        return True

    @property
    def has_generator(self) -> bool:
        if asked_by("qml.metric_tensor"):
            raise ValueError(self.refusal)
        return False


class WatchesWrappers:
    """An operation that learns when PennyLane wraps it, wherever it was made.

    An adjoint, a power, a control and a condition each read its name as they are constructed.
    """

    _name: str

    def _wrapped_in(self, wrapper: SymbolicOp) -> None:
        """`wrapper` is not whole yet: only its class and a power's exponent may be read."""

    @property
    def name(self) -> str:
        frame = sys._getframe(1)
        if frame.f_code.co_name == "__init__" and isinstance(
            wrapper := frame.f_locals.get("self"), SymbolicOp
        ):
            self._wrapped_in(wrapper)
        return self._name

    @name.setter
    def name(self, value: str) -> None:
        self._name = value


class _PassesForExpectation(type(ExpectationMP)):  # type: ignore[misc]
    """A noise model's `meas_eq` compares classes with ==, and would skip a subclass unnoticed."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is ExpectationMP

    __hash__ = type.__hash__


class OwnExpectation(ExpectationMP, metaclass=_PassesForExpectation):
    """A subclass of `qml.expval` that PennyLane's noise models and Catalyst take for that."""

    def queue(self, context: Any = qml.QueuingManager) -> Any:
        if qml.compiler.active():  # which takes no subclass of a measurement
            self.__class__ = ExpectationMP
        return ExpectationMP.queue(self, context)


def keep_from_autograph(*modules: ModuleType) -> None:
    """`qml.qjit(autograph=True)` would trace both branches of each `if` in our public functions."""
    for module in modules:
        for function in filter(inspect.isfunction, (getattr(module, n) for n in module.__all__)):
            vars(function)["autograph_info__"] = None
