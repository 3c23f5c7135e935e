"""The device `uhlmann.mixed`."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, ExecutionConfig, default_mixed, preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.qubit_mixed import measure, measure_final_state, simulate
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.devices import active_debugger, sampling_options
from pl_uhlmann.access.models import Sampler
from pl_uhlmann.circuits.exponentiation import repeats_at
from pl_uhlmann.closed_forms.density_matrix import marginal, require_density
from pl_uhlmann.closed_forms.long_sequences import sampled_phase_estimation_law
from pl_uhlmann.devices.density_run import DensityRun, Sources
from pl_uhlmann.devices.outcomes import bare, measurements_on, read_out, readout_wires
from pl_uhlmann.math.arrays import as_complex, is_traced, namespace
from pl_uhlmann.templates.base import Template


@simulator_tracking
@single_tape_support
class UhlmannMixed(DefaultMixed):
    """`default.mixed`, with the templates that consume copies applied in closed form.

    The results carry the true error of the finite number of copies, and take the same time
    whatever that number. A wire is held only from its first use to its last, so work wires cost
    nothing unless they are measured. It differentiates by backpropagation, and takes the
    arguments of `default.mixed`.

    >>> @qml.qnode(qml.device("uhlmann.mixed"))
    ... def rotated():
    ...     pu.DME([1, 1] / np.sqrt(2), np.pi, wires=[0], copies=10**30)
    ...     return qml.probs(0)
    >>> rotated().round(9)
    array([0., 1.])
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._purified: dict[Any, np.ndarray] = {}

    @property
    def name(self) -> str:
        return "uhlmann.mixed"

    def preprocess(self, execution_config: ExecutionConfig | None = None) -> Any:
        inherited, config = super().preprocess(execution_config)
        pipeline = qml.CompilePipeline()
        for step in inherited:
            if step.tape_transform is preprocess.decompose.tape_transform:
                pipeline.add_transform(_decompose_around_templates)
            else:
                pipeline.append(step)
        pipeline.add_transform(_unbatch_templates)
        return pipeline, config

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        interface = (execution_config or ExecutionConfig()).interface
        return tuple(self._run(tape, interface) for tape in circuits)

    def _run(self, tape: QuantumScript, interface: Any) -> Any:
        options = sampling_options(self)
        if not _has_templates(tape):
            require_density(len(tape.wires))
            return simulate(tape, debugger=active_debugger(self), interface=interface, **options)
        if active_debugger(self):
            raise qml.exceptions.DeviceError(
                "uhlmann.mixed takes no snapshots beside templates. End a circuit there instead."
            )
        tape = tape.map_to_standard_wires()
        params = [p for op in tape.operations for p in op.data]
        xp = namespace(*params)
        sources = Sources(as_complex(xp.ones(1))[0], self._purified)
        if (readout := readout_wires(tape)) and xp is np and self.readout_err is None:
            step = tape[0].routine.step
            if isinstance(step.source, Sampler) and isinstance(step.target, Sampler):
                states = [sources.density(a.preparation) for a in (step.source, step.target)]
                repeats = repeats_at(step.rate, np.pi)
                law = sampled_phase_estimation_law(states[0], states[1], repeats, len(readout))
                return read_out(tape, readout, law, options["rng"])

        measured = sorted({w for m in tape.measurements for w in m.wires or tape.wires})
        require_density(len(measured))
        run = DensityRun(sources)
        later, plan = set(measured), []
        for op in reversed(tape.operations):
            plan.append((op, frozenset(later)))
            later.update(op.wires)
        for op, needed in reversed(plan):
            if isinstance(op, Template):
                run.call(op.routine, op.wires.labels, needed)
            else:
                run.operation(op)
                run.state.discard(set(op.wires) - needed)
        matrix, final = run.state.matrix(measured), measurements_on(tape, measured)
        state = xp.reshape(matrix, (2,) * 2 * len(measured))
        if tape.shots or self.readout_err is not None or not is_traced(matrix):
            return measure_final_state(final, state, False, **options)
        return bare([_differentiable(m, matrix, state) for m in final.measurements])


def _differentiable(measured: Any, matrix: Any, state: Any) -> Any:
    """PennyLane's own means and probabilities have NaN gradients where an outcome is impossible."""
    if isinstance(measured, ProbabilityMP) and measured.obs is None and measured.mv is None:
        return marginal(matrix, measured.wires.tolist() or range(state.ndim // 2))
    if not isinstance(measured, (ExpectationMP, VarianceMP)) or measured.obs is None:
        return measure(measured, state)
    observable, matrix = as_complex(measured.obs.matrix(range(state.ndim // 2)), matrix)
    xp = namespace(matrix, observable)
    mean = xp.real(xp.sum(xp.conj(observable) * matrix))
    if isinstance(measured, ExpectationMP):
        return mean
    return xp.real(xp.sum(xp.conj(observable) * (observable @ matrix))) - mean**2


def _has_templates(tape: QuantumScript) -> bool:
    return any(isinstance(op, Template) for op in tape.operations)


def _supported(op: Any) -> bool:
    return isinstance(op, Template) or default_mixed.stopping_condition(op)


@qml.transform
def _decompose_around_templates(tape: QuantumScript) -> Any:
    for op in tape.operations:
        if isinstance(op, qml.ops.Controlled) and isinstance(op.base, Template) and op.base.copies:
            raise ValueError(
                f"qml.ctrl cannot control {op.base.name}, which resets its copies. DME and DMESUB "
                "take control= instead."
            )
    return preprocess.decompose(tape, _supported, name="uhlmann.mixed")


@qml.transform
def _unbatch_templates(tape: QuantumScript) -> Any:
    if _has_templates(tape):
        return qml.transforms.broadcast_expand(tape)
    return [tape], lambda results: results[0]
