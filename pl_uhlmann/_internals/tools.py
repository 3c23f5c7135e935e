"""Whether one of PennyLane's tools is the caller, read from the call stack.

A tool that had moved would never be found, and a guard against it would then let it pass in
silence. So before the first answer about a tool, a small *probe* runs that tool and must find it.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from types import FrameType
from typing import Any, NamedTuple, NoReturn, TypeAlias

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import CountedOperation, counted

Ask: TypeAlias = Callable[[], None]
"""A probe calls this wherever our own code would call `asked_by`."""


class _Tool(NamedTuple):
    """It is the caller if its `module` is among the nearest `depth` frames, or among any."""

    module: str
    probe: Callable[[Ask], object]
    depth: int | None = None


def asked_by(tool: str) -> bool:
    """Whether this one of `_TOOLS` has called the function that asks.

    The first question about a tool runs its probe, inside whatever is tracing the caller.
    """
    _require_found(tool)
    return _is_on_stack(_TOOLS[tool], sys._getframe(2))


def _is_on_stack(tool: _Tool, frame: FrameType | None) -> bool:
    """Every `pu.fidelity` asks this, so it walks the frames itself, sooner than `callers` does."""
    depth = 0
    while frame is not None and depth != tool.depth:
        if frame.f_globals.get("__name__") == tool.module:
            return True
        frame, depth = frame.f_back, depth + 1
    return False


def callers(frame: FrameType | None) -> Iterator[FrameType]:
    """This frame and those outside it. `traceback.walk_stack` also works out each line's number."""
    while frame is not None:
        yield frame
        frame = frame.f_back


@cache
def _require_found(name: str) -> None:
    tool, answers = _TOOLS[name], []

    def ask() -> None:
        answers.append(_is_on_stack(tool, sys._getframe(2)))

    # `pause` turns capture on when it ends, whether or not it was on before.
    uncaptured = qml.capture.pause() if qml.capture.enabled() else contextlib.nullcontext()
    with qml.QueuingManager.stop_recording(), uncaptured:
        tool.probe(ask)
    if not any(answers):
        refuse_version(f"tell when {name} calls it")


def refuse_version(what: str) -> NoReturn:
    raise RuntimeError(
        f"pl_uhlmann cannot {what} under PennyLane {qml.version()}, and could be silently wrong. "
        "Install the version that pl_uhlmann requires."
    )


def _circuit(ask: Ask) -> Callable[..., Any]:
    def circuit(angle: Any = 0.0) -> Any:
        ask()
        qml.RX(angle, 0)
        return qml.probs(0)

    return circuit


def _qnode(ask: Ask) -> qml.QNode:
    return qml.QNode(_circuit(ask), qml.devices.NullQubit(wires=1))


def _asking_tape(ask: Ask) -> QuantumScript:
    """Of one trainable gate, which asks whenever a tool looks into it."""

    class Asking(CountedOperation):
        @property
        def has_decomposition(self) -> bool:
            ask()
            return True

        @property
        def has_generator(self) -> bool:
            ask()
            return False

        def resources(self) -> Any:
            ask()
            return counted(1, {"RX": 1}, {1: 1}, 1)

        @staticmethod
        def compute_decomposition(angle: Any, wires: Any) -> list[Any]:
            ask()
            return [qml.RX(angle, wires)]

    return QuantumScript([Asking(qml.numpy.array(0.1), wires=0)], [qml.probs(0)])


def _execute(ask: Ask) -> None:
    @qml.transform
    def asking(tape: QuantumScript) -> Any:
        ask()
        return [], lambda _: None

    qml.execute([QuantumScript()], asking(qml.devices.NullQubit()), diff_method=None)


_TOOLS = {
    "qml.add_noise": _Tool(
        "pennylane.noise.add_noise",
        lambda ask: qml.add_noise(_asking_tape(ask), qml.NoiseModel({})),
        depth=1,
    ),
    "qml.noise.insert": _Tool(
        "pennylane.noise.insert_ops",
        lambda ask: qml.noise.insert(_asking_tape(ask), qml.BitFlip, 0.1),
        depth=1,
    ),
    "qml.metric_tensor": _Tool(
        "pennylane.gradients.metric_tensor",
        lambda ask: qml.metric_tensor(_asking_tape(ask), approx="diag"),
        depth=1,
    ),
    "a tape's depth": _Tool(
        "pennylane.circuit_graph", lambda ask: _asking_tape(ask).graph.get_depth(), depth=1
    ),
    "qml.fourier.qnode_spectrum": _Tool(
        "pennylane.fourier.qnode_spectrum",
        lambda ask: qml.fourier.qnode_spectrum(_qnode(ask), argnum=0)(qml.numpy.array(0.1)),
    ),
    "qml.to_openqasm": _Tool(
        "pennylane.io.to_openqasm", lambda ask: qml.to_openqasm(_qnode(ask))()
    ),
    "qml.specs": _Tool("pennylane.resource.specs", lambda ask: qml.specs(_qnode(ask))()),
    "qml.estimator": _Tool(
        "pennylane.estimator.estimate", lambda ask: qml.estimator.estimate(_circuit(ask))()
    ),
    "qml.execute": _Tool(qml.execute.__module__, _execute),
}
