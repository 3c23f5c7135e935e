"""State vectors and their adjoint derivatives, from another PennyLane device."""

import contextlib
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import require_extra
from pl_uhlmann._internals.devices import generator_of, one_column_observable, runs_under_mpi
from pl_uhlmann._internals.tensor import truncates_unseen, truncation_options
from pl_uhlmann.circuits.routine import Block, Routine, Step, inverted, operations, split_params
from pl_uhlmann.engines.memory import require_vectors
from pl_uhlmann.engines.seeding import mpi_world, named_device, seeded, warn_unseeded
from pl_uhlmann.math.mps import Truncation, read_truncation
from pl_uhlmann.templates.overlap import all_zero

DEFAULT_BACKEND = "lightning.qubit"
_FUSE_FROM = 17  # wires; below this a gate costs less than multiplying its matrix


def defers(tape: QuantumScript, mcm_method: str | None) -> bool:
    """Whether the backend would defer mid-circuit measurements, as it does without shots."""
    return mcm_method == "deferred" or (mcm_method is None and not tape.shots)


def _names_own_mps(device: str | Device, options: dict[str, Any]) -> bool:
    """The older name "default.tensor" means the same, unless it comes with other options."""
    if not isinstance(device, str):
        return False
    return device == "mps" or (
        device == "default.tensor" and set(options) <= {"max_bond_dim", "cutoff"}
    )


class Backend:
    """A device, or the name and options of one to make at each width.

    `truncation` holds the limits on a bond, if states are to be MPS.
    """

    def __init__(
        self,
        device: str | Device,
        rng: np.random.Generator,
        has_seed: bool = False,
        /,
        **options: Any,
    ) -> None:
        if not isinstance(device, (str, Device)):
            raise ValueError(f"backend must be a device or its name, got {device!r}.")
        if isinstance(device, Device) and options:
            raise ValueError(
                f"backend is a device already, so {sorted(options)} cannot reach it. Give them "
                "when you make it, or give the backend by name."
            )
        self.truncation: Truncation | None = None
        # Our own MPS need no device, so the default one runs whatever they cannot.
        self.own_mps = _names_own_mps(device, options)
        if self.own_mps:
            self.truncation = read_truncation(**options)
            device, options = DEFAULT_BACKEND, {}
        elif isinstance(device, str) and device == "default.tensor":
            require_extra("quimb", "tensor")
        self.name = device if isinstance(device, str) else None
        self.options, self._rng, self._has_seed = options, rng, has_seed
        self.device: Any = device
        distributed = options.get("mpi") if self.name else runs_under_mpi(device)
        self.world = mpi_world() if distributed else None
        if self.world is not None:
            # Processes that drew different shots would make different collective calls.
            rng.bit_generator.state = self.world.bcast(rng.bit_generator.state)
        elif self.name is not None:
            self.device = self._make(1)  # so that a wrong name or option fails now
        if (limits := truncation_options(self.device)) is not None:
            self.truncation = read_truncation(*limits)

    def _make(self, width: int) -> Device:
        name, options = str(self.name), self.options
        if name == "qiskit.aer":  # whose default gives no state
            options = {"backend": "aer_simulator_statevector", **options}
        elif name == "lightning.tensor":  # which takes no seed, and by default truncates
            exact = (
                {"max_bond_dim": 2 ** (width // 2)} if options.get("method", "mps") == "mps" else {}
            )
            options = {**exact, **options}
        elif not name.startswith(("braket.", "qiskit.", "default.tensor")):
            options = {"seed": self._rng, **options}
        return named_device("backend", name, width, **options)

    @property
    def chosen(self) -> bool:
        """Whether the user asked for this backend, so that nothing may stand in for it."""
        return self.name != DEFAULT_BACKEND or bool(self.options) or self.own_mps

    @property
    def given(self) -> Device | None:
        """The device, if it draws shots from a generator that is not ours."""
        if isinstance(self.device, str) or generator_of(self.device) is self._rng:
            return None
        return self.device

    def placed(
        self, tape: QuantumScript, wires: Sequence[Hashable]
    ) -> tuple[Device, QuantumScript]:
        """A device for the tape, and the tape with `wires` moved onto that device's first ones."""
        require_vectors(len(wires), 2)
        if self.truncation not in (None, Truncation()) and not self.own_mps:
            warnings.warn(
                "A circuit with a transformation, a mid-circuit measurement or qml.state() runs on "
                "default.tensor itself, where the error from max_bond_dim or cutoff has no bound. "
                'Leave those out, or use backend="mps".',
                stacklevel=2,
            )
        # Under MPI, each process must hold at least one whole qubit.
        width = max(len(wires), 0 if self.world is None else self.world.size.bit_length())
        if self.name and (isinstance(self.device, str) or len(self.device.wires) != width):
            self.device = self._make(width)
        if truncates_unseen(self.device, len(wires)):
            raise ValueError(
                "backend is lightning.tensor, whose max_bond_dim or cutoff could truncate a state "
                f"of {len(wires)} wires without saying by how much. Give it max_bond_dim="
                f'{2 ** (len(wires) // 2)} and no cutoff, or use backend="mps".'
            )
        labels = self.device.wires or range(len(wires))
        if len(labels) < len(wires):
            raise qml.exceptions.WireError(
                f"backend has {len(labels)} wires, and this needs {len(wires)}. Give it more."
            )
        if list(labels[: len(wires)]) != list(wires):
            (tape,), _ = qml.map_wires(tape, dict(zip(wires, labels, strict=False)))
        return self.device, tape

    def run(self, tape: QuantumScript, wires: Sequence[Hashable], **options: Any) -> Any:
        measures = any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations)
        if measures and defers(tape, options.get("mcm_method")):
            # Deferring adds wires, which the device must have.
            (tape,), _ = qml.map_wires(tape, {wire: k for k, wire in enumerate(wires)})
            (tape,), _ = qml.defer_measurements(tape)
            wires = range(max(len(wires), 1 + max(tape.wires)))
        device, tape = self.placed(tape, wires)
        if truncation_options(device) is not None:  # it orders its state by first use
            idle = list(map(qml.Identity, device.wires or range(len(wires))))
            tape = tape.copy(operations=[*idle, *tape.operations])
        with contextlib.ExitStack() as stack:
            foreign = tape.shots and self._has_seed and self.given is not None
            if foreign and not stack.enter_context(seeded(device, self._rng)):
                warn_unseeded(device)
            return qml.execute([tape], device, **{"diff_method": None, **options})[0]

    def _padded(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> list[Any]:
        """A device without fixed wires orders them by first use, unless all of 0…n−1 occur."""
        fixed = self.name is not None or self.device.wires is not None
        return list(ops) if fixed else [*ops, *map(qml.Identity, wires)]

    def state(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> np.ndarray:
        ops = _fused(ops) if len(wires) >= _FUSE_FROM else ops
        tape = QuantumScript(self._padded(ops, wires), [qml.state()], trainable_params=[])
        state = np.asarray(self.run(tape, wires, interface=None), dtype=complex)
        if state.ndim != 1:
            raise ValueError(
                f"backend must simulate state vectors, and {self.device.name} gives density "
                'matrices. Use a Lightning device, or qml.device("uhlmann.mixed") for noise.'
            )
        if self.world is not None and state.size < 2 ** len(self.device.wires or wires):
            state = np.concatenate(self.world.allgather(state))  # each process holds one slice
        return state.reshape(2 ** len(wires), -1)[:, 0]

    def prepare_ket(self, routine: Routine) -> np.ndarray:
        """The state that a routine makes from |0…0⟩."""
        wires = range(routine.size)
        ops = operations(routine, wires, native=True, first=True)
        if (
            len(ops) == 1
            and isinstance(ops[0], qml.StatePrep)
            and ops[0].wires.tolist() == [*wires]
        ):
            return np.asarray(ops[0].data[0])
        return self.state(ops, wires)

    def vjp(
        self, block: Block, trainable: Sequence[int], state: np.ndarray, cotangent: np.ndarray
    ) -> np.ndarray:
        """Re⟨λ|∂ψ⟩ for some of the block's angles, where ψ is its `state` and λ the `cotangent`.

        A device's adjoint method gives only the gradient of a mean, 2 Re⟨ψ|O|∂ψ⟩. There are two
        ways to make that the product we want, each in one pass.
        """
        opening, _ = _placed_params(block, block.items[:1], first=True)
        # Kokkos takes no sparse observable under MPI.
        if opening and isinstance(opening[0], qml.StatePrep) and self.world is None:
            return self._vjp_forwards(block, trainable, state, cotangent)
        return self._vjp_backwards(block, trainable, state, cotangent)

    def _vjp_forwards(
        self, block: Block, trainable: Sequence[int], state: np.ndarray, cotangent: np.ndarray
    ) -> np.ndarray:
        """The pass starts from O|ψ⟩, and O = |λ⟩⟨j| / 2ψ_j makes that λ/2, for any entry j."""
        forward, position = _placed_params(block, block.items, first=True)
        idle = max(0, len(self.device.wires or ()) - block.size) if self.name is None else 0
        pivot = int(np.argmax(np.abs(state)))
        observable = one_column_observable(cotangent / (2 * state[pivot]), pivot, idle)
        return self._adjoint(forward, observable, [position[k] for k in trainable])

    def _vjp_backwards(
        self, block: Block, trainable: Sequence[int], state: np.ndarray, cotangent: np.ndarray
    ) -> np.ndarray:
        """The faster way: start in λ, undo the circuit, and measure all zeros, which is |⟨λ|ψ⟩|².

        ⟨λ|ψ⟩ is real for any function that ignores the global phase, so that gradient is
        2⟨λ|ψ⟩ Re⟨λ|∂ψ⟩. Adding a multiple of ψ to λ keeps the factor away from zero, and changes
        nothing else, since Re⟨ψ|∂ψ⟩ = 0. The undone gates come in reverse, with negated angles.
        """
        wires = range(block.size)
        cotangent += (2 * np.linalg.norm(cotangent) or 1.0) * state
        norm = np.linalg.norm(cotangent)
        cotangent /= norm
        backward, position = _placed_params(block, inverted(block.items), first=False)
        where = [1 + position[-1 - k] for k in reversed(trainable)]
        found = self._adjoint([qml.StatePrep(cotangent, wires), *backward], all_zero(wires), where)
        return -found[::-1] * norm / (2 * np.vdot(state, cotangent).real)

    def _adjoint(self, ops: list[Any], observable: Any, trainable: list[int]) -> np.ndarray:
        ops = self._padded(ops, observable.wires)
        tape = QuantumScript(ops, [qml.expval(observable)], trainable_params=trainable)
        device, tape = self.placed(tape, observable.wires)
        if not device.supports_derivatives(ExecutionConfig(gradient_method="adjoint")):
            raise qml.exceptions.DeviceError(
                f"backend {device.name} has no adjoint method. Use a Lightning backend, or "
                'diff_method="backprop", which needs none.'
            )
        config = device.setup_execution_config(
            ExecutionConfig(gradient_method="adjoint", use_device_jacobian_product=False)
        )
        return np.atleast_1d(np.array(device.compute_derivatives((tape,), config)[0], dtype=float))


def _placed_params(block: Block, steps: Sequence[Step], first: bool) -> tuple[list[Any], list[int]]:
    """The steps as operations, and where each of their parameters starts among the operations'."""
    ops: list[Any] = []
    position: list[int] = []
    count = 0
    for step in steps:
        single = Block(block.size, (step,))
        added = operations(single, range(block.size), native=True, first=first and not ops)
        position += [count] * len(split_params(step)[0])
        count += sum(op.num_params for op in added)
        ops += added
    return ops, position


def _fused(ops: Sequence[Any]) -> list[Any]:
    """Each run of one-qubit gates as one matrix, which saves passes over a long vector."""
    result: list[Any] = []
    open_run: dict[Hashable, int] = {}
    for op in ops:
        single = len(op.wires) == 1 and op.has_matrix
        if single and (k := open_run.get(op.wires[0])) is not None:
            result[k] = qml.QubitUnitary(op.matrix() @ result[k].matrix(), op.wires)
            continue
        for wire in op.wires:
            open_run.pop(wire, None)
        if single:
            open_run[op.wires[0]] = len(result)
        result.append(op)
    return result
