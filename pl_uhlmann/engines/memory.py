"""Refusing a simulation that would not fit, before it starts."""

import socket
from typing import Any

from pl_uhlmann._checks import COMPLEX_BYTES, TooLargeError, require_memory
from pl_uhlmann.linalg.mps import ON_A_CHAIN

WORKING_COPIES = 4
_FEWER_WIRES = (
    "Use fewer wires. pu.fidelity needs only those of one state; a transform needs twice that. "
    + ON_A_CHAIN
)


def require_vectors(wires: int, count: int) -> None:
    require_on_each_process(None, count * 2**wires, f"Simulating {wires} wires")


def require_on_each_process(world: Any, amplitudes: int, what: str) -> None:
    """The processes of an MPI `world` share each machine's memory, and must all refuse together."""
    if world is None:
        require_memory(COMPLEX_BYTES * amplitudes, what, _FEWER_WIRES)
        return
    sharing, refusal = world.allgather(machine := socket.gethostname()).count(machine), None
    try:
        what += f" in {sharing} of {world.size} processes"
        require_memory(sharing * COMPLEX_BYTES * amplitudes, what, _FEWER_WIRES)
    except TooLargeError as error:
        refusal = error
    if refusals := list(filter(None, world.allgather(refusal))):
        raise refusals[0]
