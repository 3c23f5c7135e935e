"""The states and wires of the functions that run circuits themselves."""

from typing import Any

from pl_uhlmann.access.constant import held_constant
from pl_uhlmann.access.states import read_accesses, refuse_batches
from pl_uhlmann.circuits.routine import without_gradient
from pl_uhlmann.services.executor import Executor
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels, read_work_wires
from pl_uhlmann.typing import DeviceLike, State, WiresLike


def read_states(
    rho: State,
    sigma: State,
    system: Labels,
    purifying: Labels,
    grow: bool = True,
    measurer: str = "",
) -> tuple[GivenState, GivenState]:
    """With `grow`, noise may add purifying wires, which are the first of the work wires.

    `measurer` names the caller if it returns a fidelity, which a user might try to train on.
    """
    states = read_accesses(rho, sigma, system, purifying, grow)
    states = held_constant(measurer, states) if measurer else without_gradient(states)
    refuse_batches("rho or sigma", states)
    return states


def device_labels(
    device: Executor, state_wires: Labels, work_wires: WiresLike, count: int
) -> Labels:
    """`count` wires: the states', and then the work wires, the device's others or new ones."""
    needed = count - len(state_wires)
    if work_wires is None and device.wires is not None:
        work_wires = [wire for wire in device.wires if wire not in state_wires]
        if len(work_wires) < needed or len(device.wires) < count:
            raise ValueError(
                f"device has {len(device.wires)} wires, and this method needs {count}. "
                "Make the device with more wires."
            )
    return state_wires + read_work_wires(work_wires, needed, state_wires, last=True)


def describe(system: Labels, purifying: Labels, device: DeviceLike | None) -> dict[str, Any]:
    """What a checkpoint records of the arguments that all these functions share."""
    return {"system_wires": system, "purifying_wires": purifying, "device": device}
