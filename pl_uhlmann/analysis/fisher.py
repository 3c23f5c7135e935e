"""The quantum Fisher information of a QNode's reduced state."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from autograd.builtins import DictBox, SequenceBox
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann._internals.views import viewed_device
from pl_uhlmann._precision import full_precision
from pl_uhlmann._tapes import Batch, unwrap_single, wrap_tape
from pl_uhlmann.access.wires import warn_of_idle_wires
from pl_uhlmann.analysis.shifted_states import shifted_tangents
from pl_uhlmann.circuits.postselection import postselects
from pl_uhlmann.devices.mixed import UhlmannMixed
from pl_uhlmann.engines.api import reduced
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.linalg.arrays import Array, as_complex, is_traced, is_trainable, namespace
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.fisher import density_fisher, factor_fisher
from pl_uhlmann.linalg.tangents import tangents
from pl_uhlmann.measurements.mid_circuit import defer_as_channels
from pl_uhlmann.services.plugins import has_own_noise_model
from pl_uhlmann.templates.registers import Labels, read_registers
from pl_uhlmann.typing import WiresLike


def quantum_fisher(
    qnode: qml.QNode, system_wires: WiresLike, *, argnums: int | Sequence[int] | None = None
) -> Callable[..., Any]:
    """The quantum Fisher information matrix of the state that a QNode leaves on `system_wires`.

    It says how fast that mixed state changes with the QNode's arguments: 1 − F between the states
    at x and x + dx is dx · matrix · dx / 4, wherever the rank does not change. For a pure state it
    is `qml.gradients.quantum_fisher`, which is four times the metric tensor.

    The body is simulated exactly, with any postselection and any noise in it or in a PennyLane
    noise model, whatever the QNode's device, shots and measurements. The result is differentiable
    once, in any argument. Give it to `qml.QNGOptimizer` as `metric_tensor_fn`.

    Args:
        qnode: Any QNode.
        system_wires: The wires to keep. The others are traced out.
        argnums: The positional arguments to differentiate. None takes the trainable ones, and under
            JAX the first.

    Returns:
        A function of the QNode's arguments. For an argument of shape s it gives an array of shape
        s + s, for a dict a dict of those, and for several arguments a tuple. For the entries
        between two arguments, join those into one array.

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
    device = viewed_device(qnode.device)
    if has_own_noise_model(device):
        raise ValueError(
            f"qnode runs on {device.name} under that toolkit's noise model, which cannot be read "
            "as channels on your gates. Put the noise on the QNode with qml.add_noise, or for the "
            'state without it pass qnode.update(device=qml.device("default.qubit")).'
        )
    unmeasured = copy.copy(qnode)
    unmeasured.device = UhlmannMixed()  # on which a fidelity leaves the gates as they are
    unmeasured.compile_pipeline.insert(0, qml.transforms.core.BoundTransform(_on_system, (system,)))
    if added_transforms(device):  # they see the gates that the device has decomposed
        config = device.setup_execution_config(ExecutionConfig(gradient_method=None))
        unmeasured.compile_pipeline.extend(device.preprocess_transforms(config))

    @full_precision
    def fisher(*args: Any, **kwargs: Any) -> Any:
        def tape_at(k: int, argument: Any) -> QuantumScript:
            tapes, _ = qml.workflow.construct_batch(unmeasured)(
                *args[:k], argument, *args[k + 1 :], **kwargs
            )
            if len(tapes) != 1 or tapes[0].batch_size:
                raise ValueError(
                    "qnode makes a batch of circuits, and has no one state. Pass one input at a "
                    "time, and leave out transforms that split it."
                )
            return tapes[0]

        framework = namespace(*_leaves([args, kwargs]))
        chosen = _chosen(args, argnums)
        return unwrap_single([_blocks(partial(tape_at, k), args[k], framework) for k in chosen])

    return fisher


@qml.transform
def _on_system(tape: QuantumScript, system: Labels) -> Batch:
    """Later transforms may move the wires, and then move this measurement with them."""
    warn_of_idle_wires(system, [tape.operations], True)
    with qml.QueuingManager.stop_recording():
        return wrap_tape(tape.copy(measurements=[qml.probs(system)], shots=None))


def _leaves(value: Any) -> list[Any]:
    if not isinstance(value, (dict, list, tuple, DictBox, SequenceBox)):
        return [value]
    items = value.values() if isinstance(value, (dict, DictBox)) else value
    return [leaf for item in items for leaf in _leaves(item)]


def _chosen(args: Sequence[Any], argnums: int | Sequence[int] | None) -> list[int]:
    if argnums is not None:
        chosen = [argnums] if isinstance(argnums, (int, np.integer)) else list(argnums)
    elif namespace(*_leaves(args)).__name__ == "jax.numpy":
        chosen = [0]
    else:
        chosen = [k for k, arg in enumerate(args) if any(map(is_trainable, _leaves(arg)))]
    if not chosen or not all(0 <= k < len(args) for k in chosen):
        raise ValueError(
            f"There is no trainable positional argument among the {len(args)} given, or argnums "
            "names none. Pass a trainable tensor, or set argnums."
        )
    return chosen


def _blocks(tape_at: Callable[[Any], QuantumScript], argument: Any, framework: Any) -> Any:
    """The matrix of an argument, or for a dict that of each value."""
    if isinstance(argument, (dict, DictBox)):

        def with_value(key: Hashable, value: Any) -> QuantumScript:
            return tape_at({name: value if name == key else argument[name] for name in argument})

        return {
            key: _blocks(partial(with_value, key), argument[key], framework) for key in argument
        }
    point = _point(argument, framework)
    tape = tape_at(point)
    here, count = _simulated(tape), math.prod(point.shape)
    require_memory(
        8 * COMPLEX_BYTES * count * math.prod(here.array.shape),
        f"The state's derivatives in {count} parameters",
        "Use fewer wires, or split the parameters among several arguments.",
    )
    slopes = None
    is_constant = (
        type(here.array) is np.ndarray and not is_traced(point) and framework in (np, qml.numpy)
    )
    if is_constant and not postselects(tape.operations):  # which would divide by a probability
        slopes = shifted_tangents(
            lambda x: tape_at(x).operations,
            np.asarray(point),
            lambda ops: _simulated(tape.copy(operations=ops)),
            here,
        )
    if slopes is None:
        slopes = tangents(lambda x: _simulated(tape_at(x)).array, point)
    arrays = as_complex(here.array, slopes)
    matrix = (factor_fisher if here.is_factor else density_fisher)(*arrays)
    return namespace(matrix).reshape(matrix, tuple(point.shape) * 2)


def _point(argument: Any, framework: Any) -> Array:
    """The argument as one real array of the framework that any of the arguments is in."""
    if isinstance(argument, (list, tuple, SequenceBox)):
        return namespace(*(rows := [_point(item, framework) for item in argument])).stack(rows)
    if framework.__name__ == "torch":
        is_tensor = framework.is_tensor(argument)
        point = argument if is_tensor else framework.tensor(np.array(argument, float))
        return point if point.requires_grad else point.clone().requires_grad_()
    if framework.__name__ == "jax.numpy":
        return 1.0 * framework.asarray(argument)
    return argument if is_traced(argument) else qml.numpy.array(np.asarray(argument), float)


@qml.QueuingManager.stop_recording()
def _simulated(tape: QuantumScript) -> Reduced:
    """The state of the measured wires, given that every postselection passes."""
    ops = defer_as_channels(tape).operations
    # The derivatives of a factor belong to it only if they have their columns in its order.
    system = tape.measurements[0].wires.labels
    return reduced(Preparation(ops, tape.wires.labels, system, purified=True))
