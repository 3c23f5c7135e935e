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
from pennylane.transforms.core import BoundTransform

from pl_uhlmann._internals.views import Stage, view_with

GPU, KOKKOS = "lightning.gpu", "lightning.kokkos"
# Without this, Linux refuses to map more than it could hold. Python names it from 3.13 on.
_UNRESERVED = getattr(mmap, "MAP_NORESERVE", 0x4000 * (sys.platform == "linux"))


def runs_under_mpi(device: Any) -> bool:
    return bool(vars(device).get("_mpi"))


def safely_traversing(device: Any, mcm_method: str | None) -> Any:
    """Without shots, its tree of outcomes may follow a branch that is mere rounding, and fail.

    The view that this returns then gives that tape to `default.qubit`, which prunes such branches.
    """
    if not device.name.startswith("lightning.") or mcm_method not in ("tree-traversal", "device"):
        return device
    stage = Stage(lambda _: BoundTransform(_unchanged), extend=_retrying)
    return view_with(device, "traversal", stage)


@qml.transform
def _unchanged(tape: QuantumScript) -> Any:
    return [tape], lambda results: results[0]


def _retrying(view: type) -> type:
    class Retrying(view):
        def execute(self, circuits: Any, execution_config: Any = None) -> Any:
            try:
                return super().execute(circuits, execution_config)
            except RuntimeError as error:
                if "norm close to zero" not in str(error):
                    raise
            device = qml.device("default.qubit", wires=self.wires)
            return qml.execute(circuits, device, diff_method=None, mcm_method="tree-traversal")

    return Retrying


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
