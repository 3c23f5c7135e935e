"""The device `uhlmann.mixed`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.qubit_mixed import get_final_state, simulate
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import one_of
from pl_uhlmann._internals.devices import (
    NotCompilable,
    active_debugger,
    added_transforms,
    sampling_options,
    shot_generator,
)
from pl_uhlmann._precision import full_precision
from pl_uhlmann._tapes import Batch, gather_results
from pl_uhlmann.circuits.postselection import postselects
from pl_uhlmann.devices.configuration import (
    differentiates,
    is_nonlinear,
    own_gradient,
    safe_for_fidelities,
)
from pl_uhlmann.devices.mixed_preprocess import (
    TRANSFORMED,
    decompose_for_mixed,
    defer_measurements,
    drop_mark,
    has_templates,
    unbatch,
    with_sorted_density_matrices,
)
from pl_uhlmann.devices.preprocess import (
    constant_observables,
    explain_default_delta,
    open_fidelities,
    scalars_only,
)
from pl_uhlmann.engines.api import engine_for, reduced
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.gradients.first_order import first_order_only
from pl_uhlmann.gradients.parameter_shift import sampled_jacobian
from pl_uhlmann.linalg.arrays import namespace
from pl_uhlmann.linalg.mps import read_truncation
from pl_uhlmann.measurements.estimator_circuits import estimator_result
from pl_uhlmann.measurements.of_states import measure_density, measurements_on
from pl_uhlmann.measurements.overlap_circuit import overlap_circuit
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.simulation import run_tape, tape_from_inside
from pl_uhlmann.measurements.tasks import task_of
from pl_uhlmann.networks.density_matrix import require_density
from pl_uhlmann.templates.base import Subcircuit


@simulator_tracking
@single_tape_support
class UhlmannMixed(NotCompilable, DefaultMixed):
    """`default.mixed`, with `fidelity` and the templates that consume copies in closed form.

    A fidelity may follow channels, density matrices, mid-circuit measurements and resets. That
    noise is part of the state, as is a noise model on the QNode or the device.

    Results from copies carry the true error of their finite number, and take the same time
    whatever that number. A wire is held only from its first use to its last, so work wires cost
    nothing unless they are measured. It differentiates by backpropagation, and takes the
    arguments of `default.mixed`.

    With `backend="mps"`, wide circuits are held as purified matrix product states, whose bonds
    `max_bond_dim` and `cutoff` limit. A fidelity is then exact wherever it can be, as against a
    pure target. Otherwise it is a lower bound that is shown to be within `delta` of F, or warns.

    >>> @qml.qnode(qml.device("uhlmann.mixed"))
    ... def rotated():
    ...     pu.DME([1, 1] / np.sqrt(2), np.pi, wires=[0], copies=10**30)
    ...     return qml.probs(0)
    >>> rotated().round(9)
    array([0., 1.])
    """

    def __init__(self, *args: Any, backend: str | None = None, **kwargs: Any) -> None:
        limits = {key: kwargs.pop(key) for key in ("max_bond_dim", "cutoff") if key in kwargs}
        if backend is None and limits:
            raise ValueError(
                f'{min(limits)} limits an MPS. Give backend="mps" too, or leave it out.'
            )
        super().__init__(*args, **kwargs)
        wanted = backend is not None and one_of("backend", backend, ["mps"])
        self._shared = Context(
            truncation=read_truncation(**limits) if wanted else None,
            wires=self.wires,
            formulas=True,
            exact_values=bool(wanted),
        )

    @property
    def _context(self) -> Context:
        self._shared.rng = shot_generator(self)
        return self._shared

    @property
    def truncation_bound(self) -> float:
        """The most that truncation changed any exact F of the latest execution."""
        return self._shared.error_bound

    def _takes_mps(self, tape: QuantumScript) -> bool:
        context = self._shared
        return bool(context.truncation) and engine_for(task_of(tape, context), context).holds_chains

    @property
    def name(self) -> str:
        return "uhlmann.mixed"

    def measures_fidelity(self, measurement: FidelityMP) -> bool:
        """Whether `fidelity` may leave the body on the tape."""
        return True

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        config = execution_config or ExecutionConfig(gradient_method="best")
        if not is_nonlinear(circuit):
            return super().supports_derivatives(execution_config, circuit)
        return config.gradient_method != "adjoint" and differentiates(config, circuit)

    # Unlike `preprocess`, the two methods that it stands for are shown the circuit.
    preprocess = Device.preprocess

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: Any = None
    ) -> ExecutionConfig:
        stock = DefaultMixed.preprocess(self, drop_mark(config or ExecutionConfig()))[1]
        if added_transforms(self):  # `preprocess_transforms` is called on the device without them
            stock = replace(stock, device_options={**stock.device_options, TRANSFORMED: True})
        if config and is_nonlinear(circuit) and differentiates(config, circuit):
            return own_gradient(stock, "device" if circuit.shots else "backprop")
        return safe_for_fidelities(stock, self, circuit)

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(open_fidelities, self.wires, mixed=True)
        if chains := self._shared.truncation is not None:
            pipeline.add_transform(defer_measurements)
        pipeline.add_transform(decompose_for_mixed, self, config)
        pipeline.add_transform(unbatch, chains, config.gradient_method == "backprop")
        if config.gradient_method == "device":
            pipeline += first_order_only + constant_observables + scalars_only
        return pipeline

    @full_precision
    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        if self.readout_err:  # with which default.mixed fails too, or which it ignores
            raise ValueError(
                "readout_prob does not apply on this device. Add qml.BitFlip at the end of the "
                "circuit, and for a fidelity after pu.expand_fidelity."
            )
        explain_default_delta(circuits)
        self._shared.error_bound = 0.0
        return tuple(self._run(tape, config) for tape in circuits)

    def compute_derivatives(
        self, circuits: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        run = partial(self._run, config=ExecutionConfig())
        return tuple(sampled_jacobian(tape, self._context, run) for tape in circuits)

    def _run_on_engines(self, tape: QuantumScript, config: ExecutionConfig) -> Any:
        if any(m.layout.sampled for m in fidelities(tape)):
            tapes, combine = self._by_circuits(tape)
            return combine([self._run(part, config) for part in tapes])
        return run_tape(tape, self._context, postselect_mode=config.mcm_config.postselect_mode)

    @qml.QueuingManager.stop_recording()
    def _by_circuits(self, tape: QuantumScript) -> Batch:
        """Copies have an error that only the circuit shows, so each fidelity gets its own."""
        tapes = []
        for measurement in tape.measurements:
            ops = tape.operations
            if isinstance(measurement, FidelityMP):
                circuit = overlap_circuit(ops, measurement)
                ops, measurement = [Subcircuit(*circuit)], circuit.measurement()
            tapes.append(QuantumScript(ops, [measurement], tape.shots))
        return gather_results(tapes, [(k, 0) for k in range(len(tapes))])

    def _run(self, tape: QuantumScript, config: ExecutionConfig) -> Any:
        if fidelities(tape) or postselects(tape.operations) or self._takes_mps(tape):
            return self._run_on_engines(tape, config)
        if not has_templates(tape):
            return self._run_gates(tape, config.interface)
        tape = tape.map_to_standard_wires()
        plain = namespace(*tape.data) is np
        if plain and (result := estimator_result(tape, self._context)) is not None:
            return result
        return tape_from_inside(self._run_templates, tape)

    def _run_gates(self, tape: QuantumScript, interface: Any) -> Any:
        """As `default.mixed` runs them. Exact measurements are ours, for finite slopes."""
        require_density(len(tape.wires), tape.batch_size or 1)
        tape = with_sorted_density_matrices(tape).map_to_standard_wires()
        sampling = sampling_options(self)
        options = {"debugger": active_debugger(self), "interface": interface, **sampling}
        if tape.shots or not tape.wires:
            return simulate(tape, **options)
        state, batched = get_final_state(tape, **options)
        side = 2 ** len(tape.wires)
        matrix = qml.math.reshape(state, (-1, side, side) if batched else (side, side))
        return measure_density(tape, matrix, **sampling)

    def _run_templates(self, tape: QuantumScript) -> Any:
        measured = tuple(sorted({w for m in tape.measurements for w in m.wires or tape.wires}))
        require_density(len(measured))
        state = reduced(Preparation(tape.operations, tape.wires.labels, measured), self._context)
        final = measurements_on(tape, measured)
        return measure_density(final, state.density, **sampling_options(self))
