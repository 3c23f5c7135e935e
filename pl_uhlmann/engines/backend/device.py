"""Another PennyLane device, as the simulator of our state vectors."""

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import require_extra
from pl_uhlmann._internals.devices import generator_of
from pl_uhlmann._internals.lightning import (
    GPU,
    measures_across_processes,
    runs_under_mpi,
    safely_traversing,
)
from pl_uhlmann._internals.tensor import truncates_unseen, truncation_options
from pl_uhlmann._tapes import rebuild_tape
from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.uncached import uncached
from pl_uhlmann.engines.memory import WORKING_COPIES, require_on_each_process
from pl_uhlmann.linalg.mps import Truncation, read_truncation
from pl_uhlmann.services.seeding import mpi_world, named_device, seeded, warn_unseeded

DEFAULT_BACKEND = "lightning.qubit"
_STATES = qml.StatePrep, qml.BasisState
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
        elif device == DEFAULT_BACKEND and (limit := {"max_bond_dim", "cutoff"} & set(options)):
            raise TypeError(f'{min(limit)} limits a matrix product state. Give backend="mps" too.')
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

    @property
    def on_gpu(self) -> bool:
        return (self.name or self.device.name) == GPU

    @property
    def _global_wires(self) -> int:
        """Under MPI, the first wires say which process holds an amplitude."""
        return 0 if self.world is None else self.world.size.bit_length() - 1

    def world_for(self, wires: int) -> Any:
        """The processes, if a first register of this many wires has a row for each, or None."""
        return self.world if wires >= self._global_wires else None

    def can_measure(self, tape: QuantumScript) -> bool:
        return self.world is None or measures_across_processes(tape)

    def own_vectors(self, adjoint: bool) -> int:
        """How many the device itself holds in the host's memory."""
        return 0 if self.on_gpu else 4 if adjoint else 1

    def require_vectors(self, wires: int, count: int, beside: int = 0, whole: bool = False) -> None:
        """Each process holds its slice of each, unless `whole`, and `beside` more amplitudes."""
        entries = count * 2 ** max(0, wires - self._global_wires * (not whole)) + beside
        require_on_each_process(self.world, entries, f"Simulating {wires} wires")

    def device_for(self, ops: Sequence[Any], wires: int) -> Any:
        """Under MPI, the widest gate must fit on the wires that are local to a process."""
        width = wires
        if self.world is not None:
            gates = (op for op in ops if not isinstance(op, (*_STATES, qml.Identity)))
            local = max(2, self._global_wires, *(len(op.wires) for op in gates))
            width = max(wires, self._global_wires + local)
        self.require_vectors(width, 1 + self.own_vectors(False))
        if self.name and (isinstance(self.device, str) or len(self.device.wires) != width):
            self.device = self._make(width)
        if len(self.device.wires or range(width)) < width:
            raise qml.exceptions.WireError(
                f"backend has {len(self.device.wires)} wires, and this needs {width}. Make the "
                "backend with more wires."
            )
        return self.device

    def placed(
        self, tape: QuantumScript, wires: Sequence[Hashable]
    ) -> tuple[Device, QuantumScript]:
        """A device for the tape, and the tape with `wires` moved onto that device's first ones."""
        if self.truncation not in (None, Truncation()) and not self.own_mps:
            warn(
                "A circuit with a transformation, a mid-circuit measurement or qml.state() runs on "
                "default.tensor itself, where the error from max_bond_dim or cutoff has no bound. "
                'Leave those out, or use backend="mps".'
            )
        hermitian = [m.obs for m in tape.measurements if isinstance(m.obs, qml.Hermitian)]
        self.device_for([*tape.operations, *hermitian], len(wires))
        if truncates_unseen(self.device, len(wires)):
            raise ValueError(
                "backend is lightning.tensor, whose max_bond_dim or cutoff could truncate a state "
                f"of {len(wires)} wires without saying by how much. Give it max_bond_dim="
                f'{2 ** (len(wires) // 2)} and no cutoff, or use backend="mps".'
            )
        labels = self.device.wires or range(len(wires))
        if list(labels[: len(wires)]) != list(wires):
            (tape,), _ = qml.map_wires(tape, dict(zip(wires, labels, strict=False)))
        return self.device, tape

    def run(self, tape: QuantumScript, wires: Sequence[Hashable], **options: Any) -> Any:
        if not self.can_measure(tape):
            raise qml.exceptions.DeviceError(
                f"Under MPI, backend would take {tape.measurements} from one process's slice of "
                "the state. After a mid-circuit measurement, measure means, or use shots."
            )
        return self._execute(tape, wires, **options)

    def _execute(self, tape: QuantumScript, wires: Sequence[Hashable], **options: Any) -> Any:
        measures = any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations)
        if measures and defers(tape, options.get("mcm_method")):
            # Deferring adds wires, which the device must have.
            (tape,), _ = qml.map_wires(tape, {wire: k for k, wire in enumerate(wires)})
            (tape,), _ = qml.defer_measurements(tape)
            wires = range(max(len(wires), 1 + max(tape.wires)))
        if self.on_gpu:
            tape = rebuild_tape(tape, operations=uncached(tape.operations))
        device, tape = self.placed(tape, wires)
        if truncation_options(device) is not None:  # it orders its state by first use
            idle = list(map(qml.Identity, device.wires or range(len(wires))))
            tape = tape.copy(operations=[*idle, *tape.operations])
        with contextlib.ExitStack() as stack:
            foreign = tape.shots and self._has_seed and self.given is not None
            if foreign and not stack.enter_context(seeded(device, self._rng)):
                warn_unseeded(device)
            options = {"diff_method": None, **options}
            if not tape.shots:
                device = safely_traversing(device, options.get("mcm_method"))
            return qml.execute([tape], device, **options)[0]

    def padded(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> list[Any]:
        """A device without fixed wires orders them by first use, unless all of 0…n−1 occur."""
        fixed = self.name is not None or self.device.wires is not None
        return list(ops) if fixed else [*ops, *map(qml.Identity, wires)]

    def state(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> np.ndarray:
        """The whole vector, on every process."""
        vector = whole_vector(self._own_part(ops, wires), self.world)
        return vector.reshape(2 ** len(wires), -1)[:, 0]

    def state_slice(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> np.ndarray:
        """This process's part of the vector, if there is a `world_for` its wires."""
        part = self._own_part(ops, wires).reshape(2 ** (len(wires) - self._global_wires), -1)
        return np.ascontiguousarray(part[:, 0])

    def _own_part(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> np.ndarray:
        """Of the state of all the device's wires. Any that are not among `wires` come last."""
        ops = _fused(ops) if len(wires) >= _FUSE_FROM and not self.on_gpu else ops
        tape = QuantumScript(self.padded(ops, wires), [qml.state()], trainable_params=[])
        state = np.asarray(self._execute(tape, wires, interface=None), dtype=complex)
        if state.ndim != 1:
            raise ValueError(
                f"backend must simulate state vectors, and {self.device.name} gives density "
                'matrices. Use a Lightning device, or qml.device("uhlmann.mixed") for noise.'
            )
        return state


def whole_vector(part: np.ndarray, world: Any) -> np.ndarray:
    """Every process's part in turn, unless there is no `world` of processes."""
    if world is None:
        return part
    require_on_each_process(world, WORKING_COPIES * world.size * part.size, "Gathering the state")
    whole = np.empty(world.size * part.size, dtype=part.dtype)
    world.Allgather(np.ascontiguousarray(part), whole)
    return whole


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
