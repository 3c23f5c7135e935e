"""The device `uhlmann.qubit`."""

import operator
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.preprocess import validate_device_wires
from pennylane.measurements import ExpectationMP, StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import gate
from pl_uhlmann.circuits.routine import Call
from pl_uhlmann.closed_forms.reflections import phase_estimation_law
from pl_uhlmann.devices.backend import Backend, defers
from pl_uhlmann.devices.derivatives import angles_only, general_jacobian
from pl_uhlmann.devices.outcomes import bare, lone_routine, read_out, readout_wires
from pl_uhlmann.devices.shortcuts import (
    SplitRun,
    overlap_amplitude,
    overlap_gradient,
    step_amplitude,
)
from pl_uhlmann.templates.amplification import Amplified
from pl_uhlmann.templates.base import Subcircuit, Template, plan_of
from pl_uhlmann.templates.overlap import AllZero, Overlap
from pl_uhlmann.templates.sequence import Staged

_OWN_METHODS = ("best", "adjoint", "device")


@simulator_tracking
@single_tape_support
class UhlmannQubit(Device):
    """Gives the answers of the circuits under query access without running their gates.

    `pu.fidelity` costs two state vectors on the wires of one state, and `UhlmannTransform` the
    same at any degree. The polynomial's error is included; `delta=0` leaves it out. Everything
    else runs on the backend as gates.

    Args:
        wires: The labels or number of wires. None takes any.
        backend: The state-vector simulator: a device, or its name.
        seed: Seeds the shots. A backend given as a device draws its own shots with its own seed.
        **backend_options: For a backend given by name, such as `mpi=True`.

    >>> @qml.qnode(qml.device("uhlmann.qubit"))
    ... def exact():
    ...     qml.H(0)
    ...     return pu.fidelity(np.diag([0.9, 0.1]), [0], [1], delta=0)
    >>> print(f"{exact():.12f}")
    0.500000000000
    """

    def __init__(
        self,
        wires: Any = None,
        shots: Any = None,
        *,
        backend: str | Device = "lightning.qubit",
        seed: Any = "global",
        **backend_options: Any,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        if isinstance(seed, str) and seed == "global":
            seed = np.random.randint(2**31)
        self._rng = np.random.default_rng(seed)
        self._backend = Backend(backend, self._rng, **backend_options)

    @property
    def name(self) -> str:
        return "uhlmann.qubit"

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        config = execution_config or ExecutionConfig(gradient_method="best")
        if config.gradient_method not in _OWN_METHODS or config.derivative_order > 1:
            return False
        if circuit is None:
            return True
        observed = [p for m in circuit.measurements if m.obs is not None for p in m.obs.data]
        return not (
            circuit.shots
            or any(map(qml.math.requires_grad, observed))
            or any(isinstance(op, qml.ops.MidMeasure) for op in circuit.operations)
        )

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if config.gradient_method not in _OWN_METHODS:
            return config
        return replace(
            config,
            gradient_method="adjoint",
            use_device_gradient=True,
            use_device_jacobian_product=False,
            grad_on_execution=False,
        )

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(_expose_transforms)
        pipeline.add_transform(validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(qml.transforms.broadcast_expand)
        if execution_config is not None and execution_config.use_device_gradient:
            pipeline.add_transform(angles_only)
        return pipeline

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        mcm = (execution_config or ExecutionConfig()).mcm_config
        options = {"mcm_method": mcm.mcm_method, "postselect_mode": mcm.postselect_mode}
        return tuple(self._run(tape, **options) for tape in circuits)

    def _run(self, tape: QuantumScript, **options: Any) -> Any:
        if _asks_all_zero(tape):
            return self._frequency(tape)
        if (readout := readout_wires(tape)) and not lone_routine(tape).takes_copies:
            amplitude = step_amplitude(self._backend, tape[0].routine.step)
            return read_out(tape, readout, phase_estimation_law(amplitude, len(readout)), self._rng)
        deferred = defers(tape, options.get("mcm_method"))
        if deferred and any(getattr(op, "copies", 0) for op in tape.operations):
            raise qml.exceptions.DeviceError(
                'This circuit consumes copies, so run it on qml.device("uhlmann.mixed"). A few '
                'copies also run here with shots, or with mcm_method="tree-traversal".'
            )
        return SplitRun(self._backend, _with_explicit_wires(tape)).result(**options)

    def _frequency(self, tape: QuantumScript) -> Any:
        routine = tape[0].routine
        if isinstance(routine, Overlap):
            probability = overlap_amplitude(self._backend, routine) ** 2
        else:
            angle = np.arcsin(step_amplitude(self._backend, routine.step))
            probability = np.sin((2 * routine.rounds + 1) * angle) ** 2
        if not tape.shots:
            return np.float64(probability)
        return bare([np.float64(self._rng.binomial(n, probability) / n) for n in tape.shots])

    def compute_derivatives(
        self, circuits: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        return tuple(map(self._jacobian, circuits))

    def _jacobian(self, tape: QuantumScript) -> Any:
        if not tape.trainable_params:
            return bare([()] * len(tape.measurements))
        if _asks_all_zero(tape) and isinstance(lone_routine(tape), Overlap):
            gradient = overlap_gradient(self._backend, tape[0].routine, tape.trainable_params)
            return bare(list(map(np.array, gradient)))
        if any(isinstance(m, StateMP) for m in tape.measurements):
            raise qml.exceptions.DeviceError(
                "uhlmann.qubit does not differentiate states or density matrices. Measure an "
                'observable, or use default.qubit with diff_method="backprop".'
            )
        return general_jacobian(self._backend, _with_explicit_wires(tape), self._run)


def _asks_all_zero(tape: QuantumScript) -> bool:
    """Whether the tape is an overlap circuit, amplified or not, and its usual measurement."""
    routine = lone_routine(tape)
    if isinstance(routine, Overlap):
        width = 2 * routine.width
    elif isinstance(routine, Amplified) and routine.step.targets_zero:
        width = routine.step.target.width
    else:
        return False
    measured = tape.measurements[0]
    return (
        not routine.takes_copies
        and len(tape.measurements) == 1
        and isinstance(measured, ExpectationMP)
        and isinstance(measured.obs, AllZero)
        and measured.wires.toset() == tape[0].wires[:width].toset()
    )


def _with_explicit_wires(tape: QuantumScript) -> QuantumScript:
    """A measurement of "all wires" means 0, 1, 2, … if those are the labels, else the tape's."""
    wires = tape.wires
    if all(m.wires or m.mv is not None or m.obs is not None for m in tape.measurements):
        return tape
    if tape.op_wires.toset() == set(range(len(tape.op_wires))) and wires.toset() == set(
        range(len(wires))
    ):
        wires = qml.wires.Wires(range(len(wires)))
    (explicit,), _ = validate_device_wires(tape, wires)
    return explicit.copy(trainable_params=tape.trainable_params)


def _opened(op: Any) -> list[Any]:
    base = op.base if isinstance(op, qml.ops.Adjoint) else op
    if not isinstance(base, Template):
        return [op]
    if base is not op:
        return _opened(base.adjoint())
    if op.copies or not isinstance(plan_of(op), Staged):
        return [op]
    return [
        Subcircuit(step.routine, op.wires.subset(step.wires))
        if isinstance(step, Call)
        else gate(step.kind, step.params, op.wires.subset(step.wires))
        for step in op.routine.steps
    ]


@qml.transform
def _expose_transforms(tape: QuantumScript) -> Any:
    """Opens adjoints and protocols, so that each transformation is an operation of its own."""
    with qml.QueuingManager.stop_recording():
        ops = [part for op in tape.operations for part in _opened(op)]
    same = len(ops) == len(tape.operations) and all(map(operator.is_, ops, tape.operations))
    return [tape if same else tape.copy(operations=ops)], lambda results: results[0]
