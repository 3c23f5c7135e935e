"""A channel as a protocol needs it: a circuit that keeps the trace, and perhaps a black box."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml

from pl_uhlmann._warnings import warn
from pl_uhlmann.access.channels import Channel, ChannelUses
from pl_uhlmann.access.states import read_eigenvalue_min
from pl_uhlmann.access.wire_order import order_matters
from pl_uhlmann.circuits.kets import rounding_error
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.noise import Noise
from pl_uhlmann.circuits.routine import Block, Call, Routine, without_gradient
from pl_uhlmann.readers.kraus import read_kraus, trace_preserving
from pl_uhlmann.typing import ChannelLike


def kraus_rounding_error(channel: Channel) -> float:
    """How far rounding may have moved its Kraus matrices."""
    return rounding_error(without_gradient(channel._dilation))


def unwrapped_channel(channel: ChannelLike) -> ChannelLike:
    return channel.channel if isinstance(channel, ChannelUses) else channel


def read_channel(channel: Any, wires: Sequence[Hashable] = ()) -> tuple[Channel, float | None]:
    """The channel as a protocol needs it and, if it is a black box, the least eigenvalue or 0.

    A circuit that stays within `wires` is taken to act on them all.
    """
    least, own = None, None
    if isinstance(channel, ChannelUses):
        channel, least = channel.channel, read_eigenvalue_min(channel.eigenvalue_min)
    if is_circuit(channel):
        channel = qml.tape.QuantumScript(listed("channel", channel))
        own = wires if wires and set(channel.wires) <= set(wires) else None
    result = Channel._named("channel", channel, own)
    used, read = result._first_use, result._labels
    if is_circuit(channel) and used and used != read and order_matters(result, read, used):
        warn(
            f"channel is not on the protocol's wires, so its own are taken in rising order, "
            f"{list(read)}, though it first uses them as {list(used)}. Give it as "
            "pu.Channel(circuit, wires) to say which."
        )
    result._dilation = _without_leaks(result._dilation)
    vars(result).pop("kraus", None)
    return result, least


def _without_leaks(routine: Routine) -> Routine:
    """A circuit cannot lose trace. Digits lost in typing are mended, and more is refused."""
    if isinstance(routine, Isometry):
        return replace(routine, params=(trace_preserving("channel", routine.params[0]),))
    if isinstance(routine, Noise) and routine.param_rank:
        return replace(routine, params=tuple(read_kraus("channel", routine.params)))
    if not isinstance(routine, Block):
        return routine
    steps = (
        replace(step, routine=_without_leaks(step.routine)) if isinstance(step, Call) else step
        for step in routine.items
    )
    return Block(routine.size, tuple(steps))
