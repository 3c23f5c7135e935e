"""The one place that chooses an engine."""

from pl_uhlmann.engines.backend.engine import BackendEngine
from pl_uhlmann.engines.base import Engine
from pl_uhlmann.engines.dense.density.engine import DensityEngine
from pl_uhlmann.engines.dense.statevector.engine import StateVectorEngine
from pl_uhlmann.engines.mps.engine import MPSEngine
from pl_uhlmann.engines.purified_mps.engine import PurifiedMPSEngine
from pl_uhlmann.engines.task import Context, Task

ENGINES: tuple[type[Engine], ...] = (
    PurifiedMPSEngine,
    MPSEngine,
    DensityEngine,
    StateVectorEngine,
    BackendEngine,
)


def select_engine(task: Task, context: Context) -> Engine:
    """The first of `ENGINES` that supports the task.

    - `PurifiedMPSEngine`, if the user asked for MPS and a wide state is mixed all along the chain,
      or has a pure target and a layout that `MPSEngine` refuses.
    - `MPSEngine`, if the user asked for MPS and the circuits are plain gates.
    - `DensityEngine`, if a state holds noise, consumes copies, or uses few of many wires at a time.
    - `StateVectorEngine`, to backpropagate, on `uhlmann.mixed`, or for a small task unless the user
      chose a backend.
    - `BackendEngine` otherwise.

    A new engine is a folder with a subclass of `Engine`, and one more line in that list.
    """
    return next(kind for kind in ENGINES if kind.supports(task, context))(task, context)
