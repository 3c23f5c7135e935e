"""Fidelities that are read from the state of a simulator that is not ours.

No circuit gives the exact F of two mixed states, but a simulator that holds its state needs none.
The view that `fidelity` puts around such a device tells PennyLane that it backpropagates, so that
the user's numbers reach `execute` as they are. There it runs a workflow of its own, with the
gradient method that the user asked for:

- Lightning and `default.qubit` serve as the backend of `uhlmann.qubit`, with their adjoint methods.
- Any other simulator gives the density matrix of the system, which `devices/densities.py` compares.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.devices import DefaultMixed, Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.measurements import DensityMatrixMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.devices import added_transforms, untransformed
from pl_uhlmann._internals.views import viewed_device
from pl_uhlmann._precision import full_precision
from pl_uhlmann._tapes import Batch, gather_results, rebuild_tape
from pl_uhlmann.circuits.noise import is_noise_call, leaves
from pl_uhlmann.circuits.postselection import postselects
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.devices.densities import (
    adds_noise,
    backpropagates,
    execute_as_asked,
    fidelities_from_density,
    gates_for,
)
from pl_uhlmann.devices.mixed import UhlmannMixed
from pl_uhlmann.devices.qubit import UhlmannQubit
from pl_uhlmann.engines.api import DENSITY_IS_TRIED
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.measurements.batches import has_undeclared_batch, reveal_batches, split_batches
from pl_uhlmann.measurements.expansion import expanding_view
from pl_uhlmann.measurements.hosts import Host
from pl_uhlmann.measurements.mid_circuit import with_plain_labels
from pl_uhlmann.measurements.overlap_circuit import spell_out_wires
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.pure_states import is_overlap
from pl_uhlmann.measurements.snapshots import (
    holds_snapshots,
    snapshot_measurements,
    split_snapshots,
)
from pl_uhlmann.services.clifford import CLIFFORD
from pl_uhlmann.services.simulators import (
    holds_state,
    is_known_simulator,
    is_plain_lightning,
    is_stock,
    is_vector_simulator,
)

_ASKED = "the configuration that was asked for"
_LONGEST_KET = 32  # amplitudes, past which the gates that prepare a ket take longer than all else


def measuring_view(device: Device) -> Device:
    """The device, able to measure fidelities: from its state where that is best, or by circuits."""
    return expanding_view(device, asked=False, extend=_reading_states)


def _reading_states(view: type) -> type:
    """Adds the way around the circuits to the class of a view."""

    def asked(config: ExecutionConfig | None) -> ExecutionConfig | None:
        return None if config is None else config.device_options.get(_ASKED)

    def takes(self: Device, config: ExecutionConfig | None, tape: QuantumScript | None) -> bool:
        return asked(config) is not None or (tape is not None and _reads_state(tape, self))

    class ReadingView(view):
        def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
            own = takes(self, execution_config, circuit)
            return own or super().supports_derivatives(execution_config, circuit)

        def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
            if not takes(self, config, circuit):
                return super().setup_execution_config(config, circuit)
            config = config or ExecutionConfig()
            return replace(
                config,
                gradient_method="backprop",
                use_device_gradient=True,
                use_device_jacobian_product=False,
                grad_on_execution=False,
                device_options={_ASKED: asked(config) or config},
            )

        def preprocess_transforms(self, execution_config: Any = None) -> Any:
            if asked(execution_config) is None:
                return super().preprocess_transforms(execution_config)
            return qml.CompilePipeline()

        @full_precision
        def execute(self, circuits: Any, execution_config: Any = None) -> Any:
            if (config := asked(execution_config)) is None:
                return super().execute(circuits, execution_config)
            return tuple(_results(tape, self._viewed, config) for tape in circuits)

    return ReadingView


def reads_noisy_state(measurement: FidelityMP, device: Device) -> bool:
    """Whether, without shots, this device's own noise is part of the state that is compared."""
    layout = measurement.layout
    wanted = layout.accuracy.exact and not (layout.sampled or layout.direct)
    return wanted and adds_noise(device) and holds_state(device)


def _reads_state(tape: QuantumScript, device: Device) -> bool:
    measurements = [*tape.measurements, *snapshot_measurements(tape)]
    return any(_is_read(tape, measurement, device) for measurement in measurements)


def _is_read(tape: QuantumScript, measurement: Any, device: Device) -> bool:
    """Whether this is a fidelity to be read from the state.

    Noise that the device adds belongs to the state at `delta=0`, and else to the circuit. Without
    such noise, an overlap is the same number either way, and the cheaper way is taken.
    """
    if not isinstance(measurement, FidelityMP) or tape.shots:
        return False
    layout = measurement.layout
    if layout.sampled or layout.direct or not holds_state(device):
        return False
    if adds_noise(device) or not is_overlap(tape.operations, measurement):
        return layout.accuracy.exact
    return is_known_simulator(device) and _is_costly_overlap(tape, measurement, device)


def _is_costly_overlap(tape: QuantumScript, measurement: FidelityMP, device: Device) -> bool:
    """Whether its circuit would need further wires, or make gates of a long ket."""
    if _needs_purifying(tape, device) or postselects(tape.operations):
        return True
    if any(target.width > len(measurement.wires) for target in measurement.layout.targets):
        return True
    target = measurement.obs
    arrays = [array for array, axes in zip(target.data, target.ndim_params, strict=True) if axes]
    arrays += [op.data[0] for op in tape.operations if isinstance(op, qml.StatePrep)]
    return any(array.shape[-1] > _LONGEST_KET for array in arrays)


@qml.QueuingManager.stop_recording()
def _results(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Any:
    """The tape's results. What is not read from the state is measured as it would be alone."""
    again = partial(_results, device=device, config=config)
    if holds_snapshots(tape):
        return _in_parts(split_snapshots(tape, device.wires), again)
    tape = with_plain_labels(tape)
    if postselects(tape.operations) and _is_default_mixed(device):  # which cannot postselect
        return execute_as_asked(tape, _with_transforms_of(device), config)
    if not tape.shots and _suits_our_device(tape, device) and not _has_copies(tape):
        return _on_our_device(tape, device, config)
    tape = reveal_batches(tape)
    if has_undeclared_batch(tape.operations):
        return _in_parts(split_batches(tape), again)
    read = [_is_read(tape, measurement, device) for measurement in tape.measurements]
    if all(read):
        return _from_state(tape, device, config)
    measurements = spell_out_wires(tape, device.wires, any(map(is_noise, tape.operations)))
    if any(read):
        return _in_parts(_split_by_route(tape, measurements, read), again)
    tape = rebuild_tape(tape, measurements=measurements)
    if not fidelities(tape):
        tape = rebuild_tape(tape, operations=gates_for(tape, device))
    return execute_as_asked(tape, expanding_view(device, asked=False), config)


def _suits_our_device(tape: QuantumScript, device: Device) -> bool:
    """`default.mixed` would need further wires for noise that it does not take as it is.

    The density matrix of `default.clifford` is wrong for a complex state: it lacks a conjugate.
    """
    if device.name == CLIFFORD:
        return True
    return is_vector_simulator(device) or (is_stock(device) and _needs_purifying(tape, device))


def _needs_purifying(tape: QuantumScript, device: Device) -> bool:
    host = Host.of(device)
    return any(is_noise(op) and not host.takes(op) for op in tape.operations)


def _is_default_mixed(device: Device) -> bool:
    """With any transforms."""
    return isinstance(device, DefaultMixed) and is_stock(viewed_device(untransformed(device)))


def _with_transforms_of(device: Device) -> Device:
    """`uhlmann.mixed`, which shows a noise model the very gates that `default.mixed` would."""
    twin = UhlmannMixed(wires=device.wires)
    for transform in added_transforms(device):
        twin = transform(twin)
    return twin


def _has_copies(tape: QuantumScript) -> bool:
    return any(m.layout.sampled for m in fidelities(tape))


def _split_by_route(tape: QuantumScript, measurements: list[Any], read: list[bool]) -> Batch:
    """One tape for the measurements that circuits make, and one for those that are `read`."""
    groups: list[list[Any]] = [[], []]
    places = []
    for measurement, group in zip(measurements, map(int, read), strict=True):
        places.append((group, len(groups[group])))
        groups[group].append(measurement)
    return gather_results([rebuild_tape(tape, measurements=group) for group in groups], places)


def _in_parts(batch: Batch, run: Callable[[QuantumScript], Any]) -> Any:
    tapes, combine = batch
    return combine(tuple(map(run, tapes)))


def _from_state(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Any:
    """The results of a tape whose measurements are all read from the state."""
    if added_transforms(device):
        plain = viewed_device(untransformed(device))
        return _in_parts(
            split_batches(tape), lambda one: _from_state(_as_made(one, device), plain, config)
        )
    route = _on_our_device if _suits_our_device(tape, device) else fidelities_from_density
    return route(tape, device, config)


def _on_our_device(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Any:
    """On `uhlmann.qubit`, with the device as its backend wherever that serves."""
    # A vector would hold a target's noise on further wires, which the device may well not have.
    by_density = len(tape.wires) <= DENSITY_IS_TRIED and _has_noisy_target(fidelities(tape))
    serves = is_vector_simulator(device) and not (by_density or _lacks_wires(tape, device))
    if config.gradient_method == "best" and any(map(is_traced, tape.data)):
        # Our default backend is this very simulator, and is called on where it is the faster.
        serves = serves and not is_plain_lightning(device)
        # Torch shows no second derivative in advance, and its tensors may be on a GPU. A device
        # that would backpropagate them serves both, so that method stays.
        if config.interface == Interface.TORCH and backpropagates(device):
            config = replace(config, gradient_method="backprop")
    backend: dict[str, Any] = {"backend": device} if serves else {}
    return execute_as_asked(tape, UhlmannQubit(device.wires, seed=None, **backend), config)


def _lacks_wires(tape: QuantumScript, device: Device) -> bool:
    """A trained density matrix is prepared by gates, on more wires than the body may have."""
    trained = (m for m in fidelities(tape) if any(map(is_traced, m.obs.data)))
    widths = (target.width for m in trained for target in m.layout.targets)
    return device.wires is not None and max(widths, default=0) > len(device.wires)


def _has_noisy_target(measurements: Sequence[FidelityMP]) -> bool:
    targets: list[Any] = [target for m in measurements for target in m.layout.targets]
    return any(is_noise_call(step) for target in targets for step in leaves(target.preparation))


def _as_made(tape: QuantumScript, device: Device) -> QuantumScript:
    """The tape with the gates that the device would run, after the transforms that it was given."""
    wanted = DensityMatrixMP(tape.wires)
    config = device.setup_execution_config(ExecutionConfig(gradient_method=None))
    made, _ = device.preprocess_transforms(config)([tape.copy(measurements=[wanted])])
    if len(made) != 1 or made[0].measurements != [wanted]:
        raise ValueError(
            "delta=0 reads the state that the device makes, and a transform on this device splits "
            "the circuit or changes what is measured. Put that transform on the QNode."
        )
    return rebuild_tape(tape, operations=made[0].operations)
