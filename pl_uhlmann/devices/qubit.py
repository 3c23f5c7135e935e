"""The device `uhlmann.qubit`."""

import contextlib
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.math import Interface
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.devices import NotCompilable, added_transforms, has_noise_model
from pl_uhlmann._internals.operators import wires_of_tape
from pl_uhlmann._precision import full_precision
from pl_uhlmann._tapes import unwrap_single
from pl_uhlmann.circuits.postselection import NO_SHIFT_RULE, postselects
from pl_uhlmann.circuits.record import has_channels, is_noise
from pl_uhlmann.devices.configuration import (
    differentiates,
    is_nonlinear,
    is_own_backprop,
    needs_backpropagation,
    own_gradient,
    safe_for_fidelities,
)
from pl_uhlmann.devices.mixed_preprocess import TRANSFORMED
from pl_uhlmann.devices.preprocess import angles_only, constant_observables, explain_default_delta
from pl_uhlmann.devices.qubit_preprocess import (
    backend_postselects,
    exposed,
    opened,
    with_explicit_wires,
)
from pl_uhlmann.engines.api import (
    DEFAULT_BACKEND,
    DENSITY_IS_TRIED,
    VECTOR_FOR_MPS,
    Backend,
    Simulation,
    defers,
    engine_for,
    is_noisy,
    mended_rounding,
    surely_backpropagates,
    warn_of_lost_rank,
)
from pl_uhlmann.engines.lowering import runs_in_framework
from pl_uhlmann.engines.task import Context, Method, Task
from pl_uhlmann.gradients.adjoint import adjoint_jacobian
from pl_uhlmann.gradients.first_order import first_order_only
from pl_uhlmann.gradients.parameter_shift import sampled_jacobian
from pl_uhlmann.linalg.remembered import Memo
from pl_uhlmann.measurements.batches import split_batches
from pl_uhlmann.measurements.estimator_circuits import estimator_result
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.simulation import run_tape
from pl_uhlmann.measurements.tasks import task_of
from pl_uhlmann.services.seeding import generator
from pl_uhlmann.typing import Seed, WiresLike

_OWN_METHODS = ("best", "backprop", "adjoint", "device")
_ENGINE_DIFFERENTIATES = "engine differentiates"
_EAGER = Interface.AUTOGRAD, Interface.TORCH


@simulator_tracking
@single_tape_support
class UhlmannQubit(NotCompilable, Device):
    """Gives the answers of the circuits under query access without running their gates.

    `pu.fidelity` costs two state vectors on the wires of one state, and `UhlmannTransform` the
    same at any degree. The polynomial's error is included; `delta=0` leaves it out.

    A circuit may hold channels, and before a fidelity mid-circuit measurements and resets too.

    Small circuits run in your own framework and are differentiated by backpropagation, so jit,
    vmap, batches and Hessians work as on `default.qubit`. Large ones run on the backend, with the
    adjoint method. So does any circuit if `backend` is a device object, or a name other than the
    default. `diff_method` overrides this.

    Args:
        wires: The labels or number of wires. None takes any.
        backend: The simulator: a device, or its name. With "mps", fidelities come
            from matrix product states (MPS), so shallow circuits on a chain can be of any length.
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
        self._context = Context(self._rng, self._backend, self._backend.truncation, self.wires)

    @property
    def name(self) -> str:
        return "uhlmann.qubit"

    @property
    def truncation_bound(self) -> float:
        """The most that truncating matrix product states changed any F of the latest execution."""
        return self._context.error_bound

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
        if has_noise_model(self):  # `preprocess_transforms` is called on the device without it
            config = replace(config, device_options={**config.device_options, TRANSFORMED: True})
        if circuit is not None and is_own_backprop(config) and not postselects(circuit.operations):
            # PennyLane asks again with its options for measurements settled, on which only the
            # method for a postselection depends.
            return config
        if circuit is not None and (method := self._method(config, circuit)):
            if method == "best":  # which PennyLane is to treat as it does backpropagation
                options = {**config.device_options, _ENGINE_DIFFERENTIATES: True}
                config, method = replace(config, device_options=options), "backprop"
            return own_gradient(config, method)
        if config.gradient_method in _OWN_METHODS:
            # With no circuit to go by, take the method that can be applied to any.
            return own_gradient(
                config, "backprop" if config.gradient_method == "backprop" else "adjoint"
            )
        return safe_for_fidelities(config, self, circuit)

    def _method(self, config: ExecutionConfig, tape: QuantumScript) -> str | None:
        """How the device itself differentiates this tape, if it does.

        The answer "best" leaves that to the engine. PennyLane asks several times for each run, and
        the answer may take a reading of the whole tape, so the latest is kept.
        """
        if _ENGINE_DIFFERENTIATES in config.device_options:
            return "best"
        # A copy of the device that has a noise model shares the context, and answers otherwise.
        asker = id(self), config.gradient_method, config.derivative_order
        question = weakref.ref(tape), *asker, config.interface, config.mcm_config
        latest = self._context.caches["method"]
        if latest.get("question") != question:
            latest = Memo({"question": question, "answer": self._chosen_method(config, tape)})
            self._context.caches["method"] = latest
        return latest["answer"]

    def _chosen_method(self, config: ExecutionConfig, tape: QuantumScript) -> str | None:
        asked, higher = config.gradient_method, config.derivative_order > 1
        if is_nonlinear(tape):
            if not differentiates(config, tape):
                return None
            if tape.shots:
                return "device"
            if postselects(tape.operations):
                by_backend = backend_postselects(config, tape, self._backend.chosen)
                return "device" if by_backend else "backprop"
            can_backpropagate = can_reverse = True
        elif asked not in _OWN_METHODS or tape.shots:
            return None
        elif any(map(is_noise, tape.operations)) and not has_channels(tape.operations):
            return None  # the backend makes these mid-circuit measurements, in its own way
        else:
            observed = [p for m in tape.measurements if m.obs is not None for p in m.obs.data]
            can_backpropagate = runs_in_framework(tape.operations)
            can_reverse = not higher and not any(map(qml.math.requires_grad, observed))
        if asked in ("best", "backprop") and can_backpropagate:
            widths = [target.width for m in fidelities(tape) for target in m.layout.targets]
            noisy = has_noise_model(self) or any(map(is_noise, tape.operations))
            if surely_backpropagates(
                max([len(wires_of_tape(tape)), *widths]), noisy, self._context
            ):
                return "backprop"
        task = cache(lambda: task_of(exposed(tape), self._context, "best"))
        if can_backpropagate and self._holds_noise(tape, asked, task):
            return "backprop"
        if fidelities(tape):
            if can_backpropagate and self._loses_rank(task()):
                return "backprop"
            if asked == "adjoint":  # after which only angles are left to see
                warn_of_lost_rank(task(), self._context, mends=False)
        if asked in ("backprop", "adjoint"):
            return asked if (can_backpropagate if asked == "backprop" else can_reverse) else None
        if can_backpropagate and (
            higher
            or needs_backpropagation(config, tape)
            or Simulation(task(), self._context).backpropagates
        ):
            return "backprop"
        if asked == "best" and can_reverse and self._chain_differentiates(config, tape, task):
            return "best"
        return "adjoint" if can_reverse else None

    def _chain_differentiates(
        self, config: ExecutionConfig, tape: QuantumScript, task: Callable[[], Task]
    ) -> bool:
        """Whether an MPS can attach the adjoint method to its value, and so simulate once."""
        if (
            self._context.truncation is None
            or config.interface not in _EAGER
            or added_transforms(self)
        ):
            return False
        only_fidelities = len(fidelities(tape)) == len(tape.measurements)
        return only_fidelities and engine_for(task(), self._context).holds_chains

    def _holds_noise(self, tape: QuantumScript, asked: Any, task: Callable[[], Task]) -> bool:
        """Whether a state will be a density matrix or a purified MPS, which cannot be run back."""
        if has_noise_model(self):  # whose channels come later, unless it adds only gates
            on_backend = asked == "adjoint" or (self._backend.chosen and not self._backend.own_mps)
            return not on_backend or len(tape.wires) <= DENSITY_IS_TRIED
        if self._context.truncation is None and not any(map(is_noise, tape.operations)):
            return False
        return is_noisy(task()) and engine_for(task(), self._context).holds_noise

    def _loses_rank(self, task: Task) -> bool:
        """Whether it trains a density matrix that only backpropagation differentiates rightly."""
        roundings = (mended_rounding(state, task, self._context) for state in task.preparations)
        return self._context.truncation is None and any(roundings)

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        pipeline = qml.CompilePipeline()
        # A noise model on the device acts after all of this, and must see the user's own gates.
        before_noise = TRANSFORMED in config.device_options
        pipeline.add_transform(opened, self.wires, before_noise, config, self._backend.chosen)
        if config.gradient_method != "backprop":
            pipeline.add_transform(split_batches)
            if config.use_device_gradient:
                pipeline += first_order_only + constant_observables
                pipeline.add_transform(angles_only, before_noise)
        elif self._context.truncation is not None:
            pipeline.add_transform(split_batches)
        return pipeline

    @full_precision
    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        if any(m.layout.sampled for tape in circuits for m in fidelities(tape)):
            raise ValueError('target is given as copies. Use qml.device("uhlmann.mixed").')
        explain_default_delta(circuits)
        self._context.error_bound = 0.0
        if config.gradient_method == "backprop":
            tapes = map(with_explicit_wires, circuits)
            method: Method = (
                "best" if _ENGINE_DIFFERENTIATES in config.device_options else "backprop"
            )
            return tuple(run_tape(tape, self._context, method) for tape in tapes)
        mcm = config.mcm_config
        options = {"mcm_method": mcm.mcm_method, "postselect_mode": mcm.postselect_mode}
        return tuple(self._run(tape, **options) for tape in circuits)

    def _run(self, tape: QuantumScript, **options: Any) -> Any:
        """An estimator's circuit has a formula. Any other tape goes to an engine."""
        if (result := estimator_result(tape, self._context)) is not None:
            return result
        deferred = defers(tape, options.get("mcm_method"))
        if deferred and any(getattr(op, "copies", 0) for op in tape.operations):
            raise qml.exceptions.DeviceError(
                'This circuit consumes copies, so run it on qml.device("uhlmann.mixed"). A few '
                'copies also run here with shots, or with mcm_method="tree-traversal".'
            )
        run = partial(run_tape, with_explicit_wires(tape), self._context, **options)
        return _requiring_outcome(run) if postselects(tape.operations) else run()

    def compute_derivatives(
        self, circuits: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        return tuple(map(self._jacobian, circuits))

    def _jacobian(self, tape: QuantumScript) -> Any:
        """Parameter shifts with shots, and else the adjoint method. Backprop never comes here."""
        if not tape.trainable_params:
            return unwrap_single([()] * len(tape.measurements))
        if postselects(tape.operations):
            raise qml.exceptions.DeviceError(NO_SHIFT_RULE)
        if any(isinstance(m, StateMP) for m in tape.measurements):
            raise qml.exceptions.DeviceError(
                "uhlmann.qubit does not differentiate states or density matrices by the adjoint "
                'method. Measure an observable, or use diff_method="backprop".'
            )
        if not tape.shots:
            return adjoint_jacobian(with_explicit_wires(tape), self._context, self._run)
        if self._context.truncation is not None and len(tape.wires) > VECTOR_FOR_MPS:
            raise qml.exceptions.DeviceError(
                f"A gradient from shots needs state vectors, and this chain has {len(tape.wires)} "
                f"wires. The MPS backend takes one on up to {VECTOR_FOR_MPS}. Use shots=None."
            )
        return sampled_jacobian(tape, self._context, self._run)


def _requiring_outcome(run: Callable[[], Any]) -> Any:
    """The result of `run`. A backend divides by zero if a postselection leaves it nothing."""
    with contextlib.suppress(ZeroDivisionError):
        leaves, _ = qml.pytrees.flatten(result := run())
        if not any(np.isnan(leaf).any() for leaf in leaves if leaf is not None):
            return result
    raise ValueError(
        "The circuit postselects an outcome that never occurs, or that none of its shots gave. "
        "Postselect the other outcome, or take more shots."
    )
