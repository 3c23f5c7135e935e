"""Two channels to compare: which wire of one is which of the other."""

import copy
import itertools
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import pennylane as qml

from pl_uhlmann._warnings import warn
from pl_uhlmann.access.channels import Channel, dimensions
from pl_uhlmann.access.states import reconcile_subsystem_order
from pl_uhlmann.access.wire_order import order_matters
from pl_uhlmann.access.wires import touched_wires, used_wires
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.record import ANCILLAS, is_noise
from pl_uhlmann.circuits.routine import batch_entry, batch_sizes
from pl_uhlmann.readers.classes import library_of
from pl_uhlmann.readers.foreign import is_foreign_channel, subsystems
from pl_uhlmann.readers.order import origin_of


def read_channel_pair(given: dict[str, Any]) -> list[Channel]:
    """Circuits all act on the wires that any one touches, or on those of a channel beside them."""
    values = reconcile_subsystem_order(given)
    circuits = {name: listed(name, value) for name, value in values.items() if is_circuit(value)}
    wires = touched_wires([op for ops in circuits.values() for op in ops])
    # A matrix is a gate, and no superoperator, if what stands beside it has a gate's dimension.
    tells = any(map(_says_its_dimension, values.values()))
    sure = (tells or len(wires) > 1) if tells or circuits else None
    channels = {
        name: Channel._named(name, value, sure=sure)
        for name, value in values.items()
        if name not in circuits
    }
    for beside, channel in channels.items() if circuits else ():
        wires = _wires_beside(beside, channel, wires)
    for name, ops in circuits.items():
        channels[name] = Channel._named(name, qml.tape.QuantumScript(ops), wires)
        channels[name]._first_use = used_wires(ops)
    (first, one), (second, other) = ((name, dimensions(channels[name])) for name in given)
    if one != other:
        squared = one[0] ** 2 == other[0] or other[0] ** 2 == one[0]
        hint = " A plain transfer matrix or superoperator needs its constructor, such as from_ptm."
        raise ValueError(
            f"{first} takes dimension {one[0]} to {one[1]}, and {second} takes {other[0]} to "
            f"{other[1]}. They must agree; pu.Channel(circuit, wires) sets a circuit's wires. "
            f"{ANCILLAS}{hint * squared}"
        )
    for name, beside in (first, second), (second, first):
        _warn_of_guessed_order(name, channels[name], beside, channels[beside])
    orders = [channels[name]._labels or channels[name]._stinespring_inputs for name in given]
    permuted = orders[0] != orders[1] and set(orders[0]) == set(orders[1])
    if (
        permuted
        and order_matters(channels[first], *orders)
        and order_matters(channels[second], *orders[::-1])
    ):
        warn(f"The channels have their wires in the orders {orders}, and are compared by position.")
    if len(circuits) == 2:
        _warn_of_ancillas(circuits)
    return [channels[name] for name in given]


def batch_of_pairs(channels: Sequence[Channel]) -> list[list[Channel]] | None:
    """The two channels at each entry of their broadcast parameters, or None if they have none."""
    sizes = batch_sizes(tuple(channel._dilation for channel in channels))
    if len(sizes) > 1:
        raise ValueError(
            f"The channels' parameters have batches of {sorted(sizes)} entries. The entries go in "
            "pairs, so make the batches equally long."
        )
    return [[_entry(own, k) for own in channels] for k in range(*sizes)] if sizes else None


def _entry(channel: Channel, index: int) -> Channel:
    entry = copy.copy(channel)
    entry._dilation = batch_entry(channel._dilation, index)
    return entry


def _says_its_dimension(value: Any) -> bool:
    """A lone matrix does not, however it is wrapped: it may be a transfer matrix too."""
    if isinstance(value, Channel):
        return not value._is_lone_matrix
    if library_of(value):
        return is_foreign_channel(value) or len(subsystems(value) or ()) > 1
    if origin_of(value) != "array":
        return not is_circuit(value)
    return qml.math.ndim(value[0]) == 2  # a list of Kraus matrices


def _warn_of_ancillas(circuits: dict[str, list[Any]]) -> None:
    """A code beside the gate that it should perform looks like a channel on more wires.

    So it is asked about if gates tie its further wires to the shared ones, and it either holds
    noise or stands beside an identity.
    """
    for (name, wide), (beside, narrow) in itertools.permutations(circuits.items()):
        shared = set(used_wires(narrow))
        further = [wire for wire in touched_wires(wide) if wire not in shared]
        tied = any(0 < len(shared.intersection(op.wires)) < len(op.wires) for op in wide)
        is_identity = all(isinstance(op, qml.Identity) for op in narrow)
        if tied and shared < set(used_wires(wide)) and (is_identity or any(map(is_noise, wide))):
            warn(
                f"{name} also acts on the wires {further}, which {beside} does not. They are "
                "compared too, as inputs and outputs. If you mean that, apply qml.Identity to them "
                f"in {beside}. {ANCILLAS}"
            )


def _wires_beside(name: str, channel: Channel, wires: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    numbered = tuple(range(channel.input_qubits))
    for known in filter(None, [channel._stinespring_inputs, channel._labels or numbered]):
        if set(wires) <= set(known):
            return known
    if channel._labels:
        raise ValueError(
            f"{name} acts on the wires {list(known)}, and the circuit beside it on "
            f"{list(wires)}. To compare them by position, give both as pu.Channel."
        )
    return wires


def _warn_of_guessed_order(name: str, circuit: Channel, beside: str, matrices: Channel) -> None:
    """Matrices name no wires. `qml.matrix` takes them as they are first used, and we sort them."""
    used, read = circuit._first_use, circuit._labels
    if matrices._labels or read == matrices._stinespring_inputs or len(used) < 2:
        return
    if not all(isinstance(wire, Integral) for wire in used):
        order = "in the order that it first uses them"
        # A swap of two wires and a shift of all generate every order.
        others = [(used[1], used[0], *used[2:]), (*used[1:], used[0])]
    elif list(used) != sorted(used) and matrices._origin == "array":
        order, others = f"although qml.matrix would take them as {list(used)}", [used]
    else:
        return
    if not all(any(order_matters(c, read, own) for own in others) for c in (circuit, matrices)):
        return
    warn(
        f"{name}, the circuit beside {beside}, is read on the wires {list(read)}, {order}. Give it "
        "as pu.Channel(circuit, wires) to say which."
    )
