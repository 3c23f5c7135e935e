"""The quantum Fisher information of a QNode's reduced state."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.circuits.routine import operations
from pl_uhlmann.devices.mixed import UhlmannMixed
from pl_uhlmann.engines.density.engine import DensityEngine
from pl_uhlmann.engines.lowering import defer_as_channels
from pl_uhlmann.engines.task import Context, Preparation, Task
from pl_uhlmann.math.arrays import Array, as_complex, namespace
from pl_uhlmann.math.factored_fidelity import Reduced
from pl_uhlmann.math.fisher import density_fisher, factor_fisher
from pl_uhlmann.math.tangents import tangents
from pl_uhlmann.measurements.overlap_circuit import further_wires, recorded_body
from pl_uhlmann.measurements.results import Batch, unwrap_single, wrap_tape
from pl_uhlmann.templates.registers import Labels, read_registers
from pl_uhlmann.typing import WiresLike

_DENSITY_UP_TO = 6  # wires


def quantum_fisher(
    qnode: qml.QNode, system_wires: WiresLike, *, argnums: int | Sequence[int] | None = None
) -> Callable[..., Any]:
    """The quantum Fisher information matrix of the state that a QNode leaves on `system_wires`.

    It says how fast that mixed state changes with the QNode's arguments: 1 − F between the states
    at x and x + dx is dx · matrix · dx / 4, wherever the rank does not change. For a pure state it
    is `qml.gradients.quantum_fisher`, which is four times the metric tensor.

    The body is simulated exactly, with any noise in it or in a noise model, whatever the QNode's
    device, shots and measurements. Give the result to `qml.QNGOptimizer` as `metric_tensor_fn`.

    Args:
        qnode: Any QNode.
        system_wires: The wires to keep. The others are traced out.
        argnums: The positional arguments to differentiate. None takes the trainable ones, and under
            JAX the first.

    Returns:
        A function of the QNode's arguments. For an argument of shape s it gives an array of shape
        s + s, and for several arguments a tuple of those.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def circuit(theta):
    ...     qml.RY(theta, 0)
    ...     qml.DepolarizingChannel(0.15, 0)
    ...     return qml.probs(0)
    >>> print(f"{pu.quantum_fisher(circuit, [0])(qml.numpy.array(0.3)):.2f}")
    0.64
    """
    if not isinstance(qnode, qml.QNode):
        raise ValueError(
            f"qnode must be a QNode, got {type(qnode).__name__}. For a density matrix and its "
            "derivatives, use pu.math.quantum_fisher."
        )
    (system,) = read_registers(system_wires=system_wires)
    unmeasured = copy.copy(qnode)
    unmeasured.device = UhlmannMixed()  # on which a fidelity leaves the gates as they are
    unmeasured.compile_pipeline.insert(0, qml.transforms.core.BoundTransform(_on_system, (system,)))
    for transform in added_transforms(qnode.device):
        unmeasured.compile_pipeline.append(transform)

    def fisher(*args: Any, **kwargs: Any) -> Any:
        def state(k: int, point: Array) -> Reduced:
            tapes, _ = qml.workflow.construct_batch(unmeasured)(
                *args[:k], point, *args[k + 1 :], **kwargs
            )
            if len(tapes) != 1 or tapes[0].batch_size:
                raise ValueError(
                    "qnode makes a batch of circuits, and has no one state. Pass one input at a "
                    "time, and leave out transforms that split it."
                )
            return _simulated(tapes[0], system)

        return unwrap_single(
            [_block(partial(state, k), _point(args[k])) for k in _chosen(args, argnums)]
        )

    return fisher


@qml.transform
def _on_system(tape: QuantumScript, system: Labels) -> Batch:
    with qml.QueuingManager.stop_recording():
        return wrap_tape(tape.copy(measurements=[qml.probs(system)], shots=None))


def _chosen(args: Sequence[Any], argnums: int | Sequence[int] | None) -> list[int]:
    if argnums is not None:
        chosen = [argnums] if isinstance(argnums, int) else list(argnums)
    elif any(namespace(arg).__name__ == "jax.numpy" for arg in args):
        chosen = [0]
    else:
        chosen = [k for k, arg in enumerate(args) if qml.math.requires_grad(arg)]
    if not chosen or not all(0 <= k < len(args) for k in chosen):
        raise ValueError(
            f"There is no trainable positional argument among the {len(args)} given, or argnums "
            "names none. Pass a trainable tensor, or set argnums."
        )
    return chosen


def _point(argument: Any) -> Array:
    name = namespace(argument).__name__
    if name == "torch":
        return argument if argument.requires_grad else argument.clone().requires_grad_()
    return qml.numpy.array(argument, dtype=float) if name == "numpy" else argument


def _block(state: Callable[[Array], Reduced], point: Array) -> Array:
    here, count = state(point), math.prod(point.shape)
    require_memory(
        8 * COMPLEX_BYTES * count * math.prod(here.array.shape),
        f"The state's derivatives in {count} parameters",
        "Use fewer wires, or split the parameters among several arguments.",
    )
    arrays = as_complex(here.array, tangents(lambda x: state(x).array, point))
    matrix = (factor_fisher if here.is_factor else density_fisher)(*arrays)
    return namespace(matrix).reshape(matrix, tuple(point.shape) * 2)


def _simulated(tape: QuantumScript, system: Labels) -> Reduced:
    ops, wires = tape.operations, tape.wires.labels
    if any(map(is_noise, ops)):
        ops = defer_as_channels(tape).operations
        if len(wires) > _DENSITY_UP_TO:
            body, own = recorded_body(tape.operations, wires)
            if body.size < 2 * len(wires):  # a little noise on many wires is cheaper purified
                wires = own + further_wires(own, body.size - len(own), None, None)
                ops = operations(body, wires, native=True, first=True)
    preparation = Preparation(ops, wires, system)
    return (
        DensityEngine(Task([preparation], "backprop"), Context())
        .prepare(preparation)
        .reduced(system)
    )
