"""The device `uhlmann.qubit`."""

import operator
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.preprocess import validate_device_wires
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.devices import NotCompilable
from pl_uhlmann._internals.operators import gate
from pl_uhlmann.circuits.record import described, is_noise
from pl_uhlmann.circuits.routine import Call, Routine
from pl_uhlmann.closed_forms.reflections import phase_estimation_distribution
from pl_uhlmann.devices.configuration import (
    differentiates,
    holds_fidelity,
    own_gradient,
    safe_for_fidelities,
)
from pl_uhlmann.devices.mps_runs import MPSRuns, require_short, runs_as_mps
from pl_uhlmann.devices.preprocess import angles_only, constant_observables, open_fidelities
from pl_uhlmann.engines.backend.device import DEFAULT_BACKEND, Backend, defers
from pl_uhlmann.engines.backend.transformations import (
    Spectrum,
    SplitRun,
    spectrum,
)
from pl_uhlmann.engines.estimator_circuits import lone_routine, read_out, readout_wires
from pl_uhlmann.engines.lowering import is_transform, simple_steps
from pl_uhlmann.engines.measuring import frequencies, read_all
from pl_uhlmann.engines.seeding import generator
from pl_uhlmann.engines.select import is_small, needs_backpropagation, runs_in_framework
from pl_uhlmann.engines.statevector.state import PureState
from pl_uhlmann.gradients.adjoint import LastStates, adjoint_jacobian
from pl_uhlmann.gradients.first_order import first_order_only
from pl_uhlmann.gradients.jacobians import by_measurement, stack_jacobian
from pl_uhlmann.gradients.on_backend import general_jacobian
from pl_uhlmann.gradients.parameter_shift import sampled_jacobian
from pl_uhlmann.measurements.batches import split_batches
from pl_uhlmann.measurements.overlap_circuit import BODY, spell_out_wires
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.results import unwrap_single
from pl_uhlmann.templates.amplification import Amplified, TwoReflections
from pl_uhlmann.templates.base import Subcircuit, Template, plan_of
from pl_uhlmann.templates.overlap import Overlap, is_all_zero
from pl_uhlmann.templates.real_block import RealBlock
from pl_uhlmann.templates.registers import Labels
from pl_uhlmann.templates.sequence import Exchange, Staged
from pl_uhlmann.typing import Seed, WiresLike

_OWN_METHODS = ("best", "backprop", "adjoint", "device")


@simulator_tracking
@single_tape_support
class UhlmannQubit(NotCompilable, Device):
    """Gives the answers of the circuits under query access without running their gates.

    `pu.fidelity` costs two state vectors on the wires of one state, and `UhlmannTransform` the
    same at any degree. The polynomial's error is included; `delta=0` leaves it out.

    Small circuits run in your own framework and are differentiated by backpropagation, so jit,
    vmap, batches and Hessians work as on `default.qubit`. Large ones run on the backend, with the
    adjoint method, and so does any circuit if you choose a backend. `diff_method` overrides this.

    Args:
        wires: The labels or number of wires. None takes any.
        backend: The simulator: a device, or its name. With "default.tensor", fidelities come
            from matrix product states, so shallow circuits on a chain can be of any length.
        seed: Seeds the shots, those of the backend included, or warns that it cannot.
        **backend_options: For a backend given by name, such as `mpi=True` or `max_bond_dim=64`.

    >>> @qml.qnode(qml.device("uhlmann.qubit"))
    ... def exact():
    ...     qml.H(0)
    ...     return pu.fidelity(np.diag([0.9, 0.1]), [0], [1], delta=0)
    >>> print(f"{exact():.12f}")
    0.500000000000
    """

    def __init__(
        self,
        wires: WiresLike | None = None,
        shots: Any = None,
        *,
        backend: str | Device = DEFAULT_BACKEND,
        seed: Seed = "global",
        **backend_options: Any,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        drawn = isinstance(seed, str) and seed == "global"
        self._rng = generator(np.random.randint(2**31) if drawn else seed)
        self._backend = Backend(
            backend, self._rng, not drawn and seed is not None, **backend_options
        )
        self._last = LastStates()
        limits = self._backend.truncation
        self._mps = None if limits is None else MPSRuns(limits, self.wires, self._rng)

    @property
    def name(self) -> str:
        return "uhlmann.qubit"

    @property
    def truncation_bound(self) -> float:
        """The most that truncating matrix product states changed any F of the latest execution."""
        return 0.0 if self._mps is None else self._mps.bound

    def measures_fidelity(self, measurement: FidelityMP) -> bool:
        """Whether `fidelity` may leave the body on the tape. Copies need the circuit."""
        return not measurement.layout.sampled

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        config = execution_config or ExecutionConfig(gradient_method="best")
        if circuit is None:
            return config.gradient_method in _OWN_METHODS
        return self._method(config, circuit) is not None

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if circuit is not None and (method := self._method(config, circuit)):
            return own_gradient(config, method)
        if config.gradient_method in _OWN_METHODS:
            # With no circuit to go by, take the method that can be applied to any.
            return own_gradient(
                config, "backprop" if config.gradient_method == "backprop" else "adjoint"
            )
        return safe_for_fidelities(config, self, circuit)

    def _method(self, config: ExecutionConfig, tape: QuantumScript) -> str | None:
        """How the device itself differentiates this tape, if it does."""
        asked, higher = config.gradient_method, config.derivative_order > 1
        if holds_fidelity(tape):
            if not differentiates(config, tape):
                return None
            if tape.shots:
                return "device"
            can_backpropagate = can_reverse = True
        elif asked not in _OWN_METHODS or tape.shots or any(map(is_noise, tape.operations)):
            return None
        else:
            observed = [p for m in tape.measurements if m.obs is not None for p in m.obs.data]
            can_backpropagate = runs_in_framework(tape)
            can_reverse = not higher and not any(map(qml.math.requires_grad, observed))
        if asked in ("backprop", "adjoint"):
            return asked if (can_backpropagate if asked == "backprop" else can_reverse) else None
        if can_backpropagate and (higher or self._prefers_itself(tape)):
            return "backprop"
        return "adjoint" if can_reverse else None

    def _prefers_itself(self, tape: QuantumScript) -> bool:
        return needs_backpropagation(tape) or (not self._backend.chosen and is_small(tape))

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(open_fidelities, self.wires, mixed=False)
        pipeline.add_transform(_expose_transforms)
        pipeline.add_transform(validate_device_wires, self.wires, name=self.name)
        if config.gradient_method != "backprop":
            pipeline.add_transform(split_batches)
            if config.use_device_gradient:
                pipeline += first_order_only + constant_observables + angles_only
        return pipeline

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        for tape in circuits:
            _refuse_mixed_states(tape)
        if self._mps is not None:
            self._mps.bound = 0.0
        if config.gradient_method == "backprop":
            return tuple(map(self._run_in_framework, circuits))
        mcm = config.mcm_config
        options = {"mcm_method": mcm.mcm_method, "postselect_mode": mcm.postselect_mode}
        return tuple(self._run(tape, **options) for tape in circuits)

    def _run_in_framework(self, tape: QuantumScript) -> Any:
        return read_all(_with_explicit_wires(tape), PureState(tape.operations), self._rng)

    def _run(self, tape: QuantumScript, **options: Any) -> Any:
        if _is_real_block(tape):
            probability = self._probability(tape[0].routine, tape[0].wires.labels)
            return unwrap_single(frequencies(probability, tape.shots, self._rng))
        if _is_amplified(tape):
            return self._frequency(tape)
        if (readout := readout_wires(tape)) and not lone_routine(tape).takes_copies:
            amplitude = self._amplitude(tape[0].routine.step, tape[0].wires.labels[len(readout) :])
            return read_out(
                tape, readout, phase_estimation_distribution(amplitude, len(readout)), self._rng
            )
        if self._mps is not None and runs_as_mps(tape):
            return self._mps.result(_with_explicit_wires(tape))
        if fidelities(tape):
            return self._run_fidelities(tape)
        deferred = defers(tape, options.get("mcm_method"))
        if deferred and any(getattr(op, "copies", 0) for op in tape.operations):
            raise qml.exceptions.DeviceError(
                'This circuit consumes copies, so run it on qml.device("uhlmann.mixed"). A few '
                'copies also run here with shots, or with mcm_method="tree-traversal".'
            )
        return SplitRun(self._backend, _with_explicit_wires(tape)).result(**options)

    def _run_fidelities(self, tape: QuantumScript) -> Any:
        transforms = any(map(is_transform, tape.operations))
        if self._prefers_itself(tape) and not transforms:
            return self._run_in_framework(tape)

        def prepare(routine: Routine, rows: int) -> np.ndarray:
            targets.append(self._backend.prepare_ket(routine))
            return targets[-1].reshape(2**rows, -1)

        targets: list[np.ndarray] = []
        body = tape if transforms else tape.copy(operations=simple_steps(tape.operations))
        state = PureState.holding(*SplitRun(self._backend, body).final_state())
        result = read_all(tape, state, self._rng, prepare)
        if not self._backend.chosen and not tape.shots:
            self._last.keep(tape, state, targets)
        return result

    def _spectrum(self, exchange: Exchange, wires: Labels) -> Spectrum:
        if self._mps is None:
            return spectrum(self._backend, exchange)
        return self._mps.spectrum(exchange, wires)

    def _amplitude(self, step: TwoReflections, wires: Labels) -> float:
        """|⟨target|source⟩|, which for an overlap circuit is |Σ s P(s)|."""
        source, target = step.source.preparation, step.target.preparation
        if not (isinstance(source, Overlap) and step.targets_zero):
            return min(1.0, abs(np.vdot(*map(self._backend.prepare_ket, (target, source)))))
        exchange = source.transform.exchange
        values, _ = self._spectrum(exchange, wires)
        return min(1.0, abs(values @ exchange.response(values)))

    def _probability(self, block: RealBlock, wires: Labels) -> float:
        values, weights = self._spectrum(block.exchange, wires)
        return float(weights @ block.exchange.response(values).real ** 2)

    def _frequency(self, tape: QuantumScript) -> Any:
        routine = tape[0].routine
        angle = np.arcsin(self._amplitude(routine.step, tape[0].wires.labels))
        probability = np.sin((2 * routine.rounds + 1) * angle) ** 2
        return unwrap_single(frequencies(probability, tape.shots, self._rng))

    def compute_derivatives(
        self, circuits: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        return tuple(map(self._jacobian, circuits))

    def _jacobian(self, tape: QuantumScript) -> Any:
        if not tape.trainable_params:
            return unwrap_single([()] * len(tape.measurements))
        if any(isinstance(m, StateMP) for m in tape.measurements):
            raise qml.exceptions.DeviceError(
                "uhlmann.qubit does not differentiate states or density matrices by the adjoint "
                'method. Measure an observable, or use diff_method="backprop".'
            )
        if self._mps is not None and runs_as_mps(tape):
            if not tape.shots:
                return self._mps.jacobian(_with_explicit_wires(tape))
            require_short(tape)
        if tape.shots:
            return sampled_jacobian(tape, self._run, self._rng)

        def general(part: QuantumScript) -> Any:
            return general_jacobian(self._backend, _with_explicit_wires(part), self._run)

        if not fidelities(tape):
            return general(tape)
        return by_measurement(
            tape,
            partial(adjoint_jacobian, self._backend, self._last),
            lambda part: stack_jacobian(part, general(part)),
        )


def _refuse_mixed_states(tape: QuantumScript) -> None:
    if not fidelities(tape):
        return
    if noise := next(filter(is_noise, tape.operations), None):
        raise ValueError(
            f"{BODY} contains {described(noise)}, and uhlmann.qubit holds pure states. Use "
            'qml.device("uhlmann.mixed"), or wrap the body in pu.purify.'
        )
    if any(m.layout.sampled for m in fidelities(tape)):
        raise ValueError('target is given as copies. Use qml.device("uhlmann.mixed").')


def _is_amplified(tape: QuantumScript) -> bool:
    """Whether the tape is an estimator's amplified overlap circuit, and its usual measurement."""
    routine = lone_routine(tape)
    return (
        isinstance(routine, Amplified)
        and routine.step.targets_zero
        and not routine.takes_copies
        and _asks_for_zeros(tape, range(routine.step.target.width))
    )


def _is_real_block(tape: QuantumScript) -> bool:
    """Whether the tape is a trial of `find_degree`, and its usual measurement."""
    routine = lone_routine(tape)
    return isinstance(routine, RealBlock) and _asks_for_zeros(tape, routine.flags)


def _asks_for_zeros(tape: QuantumScript, places: range) -> bool:
    """Whether it measures only the probability of 0 on all these wires of its first operation."""
    measured, *others = tape.measurements
    watched = tape[0].wires.subset(places).toset()
    return not others and is_all_zero(measured) and measured.wires.toset() == watched


def _with_explicit_wires(tape: QuantumScript) -> QuantumScript:
    """A measurement of "all wires" means 0, 1, 2, … if those are the labels, else the tape's."""
    if all(m.wires or m.mv is not None or m.obs is not None for m in tape.measurements):
        return tape
    return tape.copy(measurements=spell_out_wires(tape), trainable_params=tape.trainable_params)


def _exposed_parts(op: Any) -> list[Any]:
    base = op.base if isinstance(op, qml.ops.Adjoint) else op
    if not isinstance(base, Template):
        return [op]
    if base is not op:
        return _exposed_parts(base.adjoint())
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
        ops = [part for op in tape.operations for part in _exposed_parts(op)]
    same = len(ops) == len(tape.operations) and all(map(operator.is_, ops, tape.operations))
    return [tape if same else tape.copy(operations=ops)], lambda results: results[0]
