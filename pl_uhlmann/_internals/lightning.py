"""What Lightning does on a GPU and under MPI, as read in its source."""

import contextlib
import mmap
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, VarianceMP
from pennylane.tape import QuantumScript

GPU, KOKKOS = "lightning.gpu", "lightning.kokkos"
# Without this, Linux refuses to map more than it could hold. Python names it from 3.13 on.
_UNRESERVED = getattr(mmap, "MAP_NORESERVE", 0x4000 * (sys.platform == "linux"))


def runs_under_mpi(device: Any) -> bool:
    return bool(vars(device).get("_mpi"))


def traverses_wrongly(device: Any, mcm_method: str | None) -> bool:
    """Without shots, its tree of outcomes follows a branch that is mere rounding, and fails."""
    return device.name.startswith("lightning.") and mcm_method in ("tree-traversal", "device")


def measures_across_processes(tape: QuantumScript) -> bool:
    """Under MPI, any exact measurement but a mean or a variance sees one process's slice alone."""
    return bool(tape.shots) or all(
        isinstance(m, (ExpectationMP, VarianceMP))
        and m.obs is not None
        and not isinstance(m.obs, qml.Projector)
        for m in tape.measurements
    )


@contextlib.contextmanager
def ket_of_slices(device: Any, own: np.ndarray, world: Any) -> Iterator[np.ndarray]:
    """An argument for a `StatePrep` on all the device's wires, from each process's `own` slice.

    Kokkos reads only the process's own part, so the other pages are never touched and take no
    memory. The GPU would scatter all from process 0, and is made to load its own part instead.
    """
    if device.name not in (GPU, KOKKOS):
        yield np.concatenate(world.allgather(own))
        return
    size = world.size * own.size * np.dtype(device.c_dtype).itemsize
    pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _UNRESERVED)
    ket = np.frombuffer(pages, device.c_dtype)
    (part := ket.reshape(world.size, -1)[world.rank])[:] = own
    with contextlib.ExitStack() as stack:
        if device.name == GPU:
            vector = device._statevector
            vector._apply_state_vector = lambda *_, **__: vector.syncH2D(part)
            stack.callback(delattr, vector, "_apply_state_vector")
        yield ket
