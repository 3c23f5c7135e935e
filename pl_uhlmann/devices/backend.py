"""State vectors and their adjoint derivatives, from another PennyLane device."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.routine import Block, Routine, operations, split_params


def require_vectors(wires: int, count: int) -> None:
    require_memory(
        count * COMPLEX_BYTES * 2**wires,
        f"Simulating {wires} wires",
        "Use fewer wires. pu.fidelity needs only those of one state; a transform needs twice that.",
    )


class Backend:
    """A device, or the name and options of one to make at each width."""

    def __init__(self, device: str | Device, rng: np.random.Generator, **options: Any) -> None:
        if not isinstance(device, (str, Device)):
            raise ValueError(f"backend must be a device or its name, got {device!r}.")
        if isinstance(device, Device) and options:
            raise ValueError(
                f"backend is a device already, so {sorted(options)} cannot reach it. Give them "
                "when you make it, or give the backend by name."
            )
        self._name = device if isinstance(device, str) else None
        self._options, self._rng = options, rng
        self._device: Any = device
        if self._name is not None and not options.get("mpi"):
            self._device = self._make(1)  # so that a wrong name or option fails now

    def _make(self, width: int) -> Device:
        return qml.device(self._name, wires=width, seed=self._rng, **self._options)

    def placed(
        self, tape: QuantumScript, wires: Sequence[Hashable]
    ) -> tuple[Device, QuantumScript]:
        """A device for the tape, and the tape with `wires` moved onto that device's first ones."""
        require_vectors(len(wires), 2)
        if self._name and (isinstance(self._device, str) or len(self._device.wires) != len(wires)):
            self._device = self._make(len(wires))
        labels = self._device.wires or range(len(wires))
        if len(labels) < len(wires):
            raise qml.exceptions.WireError(
                f"backend has {len(labels)} wires, and this needs {len(wires)}. Give it more."
            )
        if list(labels[: len(wires)]) != list(wires):
            (tape,), _ = qml.map_wires(tape, dict(zip(wires, labels, strict=False)))
        return self._device, tape

    def run(self, tape: QuantumScript, wires: Sequence[Hashable], **options: Any) -> Any:
        device, tape = self.placed(tape, wires)
        return qml.execute([tape], device, **{"diff_method": None, **options})[0]

    def _padded(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> list[Any]:
        """A device without fixed wires orders them by first use, unless all of 0…n−1 occur."""
        fixed = self._name is not None or self._device.wires is not None
        return list(ops) if fixed else [*ops, *map(qml.Identity, wires)]

    def state(self, ops: Sequence[Any], wires: Sequence[Hashable]) -> np.ndarray:
        tape = QuantumScript(self._padded(ops, wires), [qml.state()], trainable_params=[])
        state = np.asarray(self.run(tape, wires, interface=None), dtype=complex)
        if state.size < 2 ** len(wires):  # under MPI, each process holds one slice
            from mpi4py import MPI

            state = np.concatenate(MPI.COMM_WORLD.allgather(state))
        return state.reshape(2 ** len(wires), -1)[:, 0]

    def prepared(self, routine: Routine) -> np.ndarray:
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

    def pull_back(
        self, block: Block, trainable: Sequence[int], state: np.ndarray, cotangent: np.ndarray
    ) -> np.ndarray:
        """Re⟨cotangent|∂state⟩ in one adjoint pass, for parameters that are the block's own gates'.

        The pass starts from O|state⟩, so a matrix O with one column can make that any vector.
        """
        wires = range(block.size)
        ops: list[Any] = []
        position: list[int] = []
        count = 0
        for step in block.items:
            added = operations(Block(block.size, (step,)), wires, native=True, first=not ops)
            position += [count] * len(split_params(step)[0])
            count += sum(op.num_params for op in added)
            ops += added
        idle = max(0, len(self._device.wires or ()) - block.size) if self._name is None else 0
        pivot = int(np.argmax(np.abs(state)))
        cotangent /= 2 * state[pivot]
        size = len(state) << idle
        starts = (np.arange(size + 1, dtype=np.int64) + (1 << idle) - 1) >> idle
        columns = np.full(len(state), pivot << idle, dtype=np.int64)
        column = scipy.sparse.csr_matrix((cotangent, columns, starts), shape=(size, size))
        every = range(block.size + idle)
        tape = QuantumScript(
            self._padded(ops, wires),
            [qml.expval(qml.SparseHamiltonian(column, every))],
            trainable_params=[position[k] for k in trainable],
        )
        device, tape = self.placed(tape, every)
        config = device.setup_execution_config(
            ExecutionConfig(gradient_method="adjoint", use_device_jacobian_product=False)
        )
        return np.atleast_1d(np.array(device.compute_derivatives((tape,), config)[0], dtype=float))
