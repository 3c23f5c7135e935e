"""What is said before a task is simulated: that it does not fit, or that it will take long."""

from pl_uhlmann._checks import announce_long_work, require_memory
from pl_uhlmann.engines import costs
from pl_uhlmann.engines.base import Engine
from pl_uhlmann.engines.select import DENSITY_IS_QUICK
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.linalg.arrays import accelerator_of
from pl_uhlmann.linalg.mps import ON_A_CHAIN

_FEWER_WIRES = "Use fewer wires, or a smaller batch. " + ON_A_CHAIN
_CHEAPER = (
    "A pure target, or one of low rank, is compared far sooner. So, at delta=0, are wires that "
    "fall into groups which no gate joins."
)
_ON_A_CHAIN = (
    ' For shallow circuits, backend="mps" with a positive delta, or pu.fidelity_bounds, gives a '
    "bound on F."
)
_TRUNCATED = " A small max_bond_dim keeps the states as MPS, and gives a bound on F."


def forecast(engine: Engine) -> None:
    """Refuses a task if any of its states would not fit, and warns if it will take long.

    The bonds of an MPS show only as it is simulated, so such an engine checks as it goes. On a few
    wires every engine does. The speed of a GPU, or of a backend that the user chose, is not known.
    """
    task, context = engine.task, engine.context
    if engine.holds_chains or task.width <= DENSITY_IS_QUICK:
        return
    states = task.preparations
    if accelerator_of(p for state in states for op in state.operations for p in op.data):
        return
    if engine.delegates:
        engine.require_room()
        if context.backend is None or context.backend.chosen:
            return
        each = [costs.on_backend(state) * (4 if state.trainable else 1) for state in states]
    else:
        each = [_seconds_if_it_fits(state) for state in states]
    each += [costs.of_comparison(states[0], other) for other in task.targets]
    # A caller that pairs many states itself shows a progress bar between them.
    seconds = sum(each) if task.pairings else max(each)
    held = "density matrices" if any(s.form != "vector" for s in states) else "state vectors"
    what = f"Simulating {held}"
    if task.compares:
        what = (
            f"The fidelity of two states of {len(task.targets[0].kept)} wires, from whole {held},"
        )
    cheaper = _CHEAPER if task.compares else "Use fewer wires or gates."
    cheaper += _TRUNCATED if context.truncation else _ON_A_CHAIN
    announce_long_work(seconds, what, context.cheaper or cheaper)


def _seconds_if_it_fits(state: Preparation) -> float:
    seconds, needed = costs.of_array(state)
    if state.form == "vector":
        what = f"Simulating {costs.wires_in_use(state)} wires"
    elif state.form == "formulas":
        what = f"A density matrix on {costs.wires_held_by_formulas(state)} wires"
    else:
        what = f"A density matrix on {costs.wires_held(state)} wires"
    require_memory(needed, what, _FEWER_WIRES)
    return seconds
