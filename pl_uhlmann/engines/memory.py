"""Refusing a simulation that would not fit, and keeping the memory of one that is repeated."""

import socket
from functools import cache
from typing import Any

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, TooLargeError, require_memory
from pl_uhlmann.linalg.mps import ON_A_CHAIN

WORKING_COPIES = 4
_FEWER_WIRES = (
    "Use fewer wires. pu.fidelity needs only those of one state; a transform needs twice that. "
    + ON_A_CHAIN
)


@cache
def keep_freed_memory() -> None:
    """Makes one array of 16 MiB and drops it, untouched.

    The GNU C library returns freed memory to the system past twice the largest block that was ever
    freed. A step of many middling arrays then gets fresh pages each time, and can take twice as
    long. After this, as after any large array of the user's own, it keeps up to 32 MiB.
    """
    np.empty(2**24, np.uint8)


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
