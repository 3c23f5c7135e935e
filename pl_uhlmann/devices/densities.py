"""Exact fidelities from the density matrix that another simulator gives.

That matrix is linear in the state, so the shift rule holds for it, although not for F. A device
with no gradient of its own is therefore shifted for the matrix, and the user's framework takes the
derivative from there.
"""

from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.preprocess import validate_device_wires
from pennylane.measurements import DensityMatrixMP, ProbabilityMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann._internals.views import Stage, view_with
from pl_uhlmann._tapes import Batch, rebuild_tape
from pl_uhlmann.engines.task import Context
from pl_uhlmann.gradients.first_order import first_order_only
from pl_uhlmann.linalg.arrays import Array, as_complex, as_real, is_single, trace
from pl_uhlmann.measurements.batches import check_batches, split_batches
from pl_uhlmann.measurements.expansion import body_gates
from pl_uhlmann.measurements.hosts import Host
from pl_uhlmann.measurements.overlap_circuit import NO_EXACT_CIRCUIT
from pl_uhlmann.measurements.process import FidelityMP
from pl_uhlmann.measurements.simulation import run_tape, tape_from_inside
from pl_uhlmann.measurements.tasks import measured_wires
from pl_uhlmann.networks.density_matrix import require_density
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.services.plugins import has_own_noise_model

_RIGHT_FOR_ENTRIES = None, "parameter-shift", "finite-diff", "spsa"


class DensityEntries(ProbabilityMP):
    """The real and then the imaginary parts of a density matrix, as one real vector.

    Gradient transforms refuse a state, and take this for probabilities, which are linear too.
    """

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int]:
        return (2 * 4 ** len(self.wires),)


def execute_as_asked(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Any:
    """The tape's result, by a workflow of its own with the user's options."""
    (result,) = qml.execute(
        [tape],
        device,
        diff_method=config.gradient_method,
        interface=config.interface,
        max_diff=config.derivative_order,
        gradient_kwargs=dict(config.gradient_keyword_arguments),
        mcm_method=config.mcm_config.mcm_method,
    )
    return result


def adds_noise(device: Device) -> bool:
    """Whether it may change the gates that it is given, by a transform or a toolkit's model."""
    return bool(added_transforms(device)) or has_own_noise_model(device)


def backpropagates(device: Device) -> bool:
    return device.supports_derivatives(ExecutionConfig(gradient_method="backprop"))


def gates_for(tape: QuantumScript, device: Device) -> list[Any]:
    """The body as the device is to get it. A noise model goes by the user's own gates."""
    if adds_noise(device):
        return tape.operations
    return body_gates(tape, Host.of(device))


def fidelities_from_density(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Any:
    """The results of a tape that measures nothing but fidelities, all of them exactly."""
    check_batches(tape)
    config = _for_entries(config, device)
    if tape.batch_size and config.gradient_method != "backprop":
        tapes, combine = split_batches(tape)
        return combine([fidelities_from_density(one, device, config) for one in tapes])
    validate_device_wires(tape, device.wires, name=device.name)

    def run(moved: QuantumScript) -> Any:
        wires = measured_wires(moved)
        state = qml.QubitDensityMatrix(_density(moved, wires, device, config), wires)
        return run_tape(QuantumScript([state], moved.measurements), Context())

    exact = [
        FidelityMP.of(replace(m.comparison, accuracy=Accuracy()), m.wires)
        for m in tape.measurements
    ]
    results = tape_from_inside(run, rebuild_tape(tape, measurements=exact))
    if config.gradient_method == "backprop" or config.derivative_order > 1:
        return results
    # A second derivative would follow F in the matrix, and miss that of the matrix itself.
    _, guarded = first_order_only(tape)
    return guarded([results])


def _for_entries(config: ExecutionConfig, device: Device) -> ExecutionConfig:
    """With shifts in place of an exact method that gives no derivative of a density matrix."""
    if config.gradient_method in _RIGHT_FOR_ENTRIES:
        return config
    method = "backprop" if backpropagates(device) else "parameter-shift"
    return replace(config, gradient_method=method, gradient_keyword_arguments={})


def _density(
    tape: QuantumScript, wires: list[Any], device: Device, config: ExecutionConfig
) -> Array:
    """The state of these wires, with any batch in front."""
    require_density(len(wires), tape.batch_size or 1)
    measured = [DensityEntries(wires=wires)]
    tape = rebuild_tape(
        tape, operations=list(map(_in_double, gates_for(tape, device))), measurements=measured
    )
    view = view_with(device, "entries", Stage(lambda _: BoundTransform(_as_density_matrix)))
    try:
        entries = execute_as_asked(tape, view, config)
    except qml.exceptions.DeviceError as refusal:
        refusal.add_note(NO_EXACT_CIRCUIT)
        raise
    (entries,), side = as_complex(entries), 2 ** len(wires)
    parts = entries.reshape(*entries.shape[:-1], 2, side, side)
    density = parts[..., 0, :, :] + 1j * parts[..., 1, :, :]
    # Under torch, default.mixed takes the phases of RZ in single precision.
    return density / trace(density)[..., None, None]


def _in_double(op: Any) -> Any:
    """Angles in single precision would leave false eigenvalues of 10⁻⁸, and F takes their roots."""
    if any(op.ndim_params) or not any(map(is_single, op.data)):
        return op
    return qml.ops.functions.bind_new_parameters(op, as_real(*op.data))


@qml.transform
def _as_density_matrix(tape: QuantumScript) -> Batch:
    wires = tape.measurements[0].wires

    def entries(results: Any) -> Array:
        flat = qml.math.reshape(results[0], (*qml.math.shape(results[0])[:-2], -1))
        return qml.math.concatenate([qml.math.real(flat), qml.math.imag(flat)], axis=-1)

    with qml.QueuingManager.stop_recording():
        return [tape.copy(measurements=[DensityMatrixMP(wires)])], entries
