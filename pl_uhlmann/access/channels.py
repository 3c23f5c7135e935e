"""Channels as users give them, read into dilations."""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory, whole_number
from pl_uhlmann.access.states import comparable, read_eigenvalue_min, refuse_batches
from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.kets import factor_of, ket_noise, ket_of
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.record import is_circuit, listed, record, withdraw
from pl_uhlmann.circuits.routine import Block, Call, Routine, split_wires, without_gradient
from pl_uhlmann.math.arrays import (
    Array,
    dagger,
    epsilon,
    is_single,
    is_traced,
    namespace,
    permute,
)
from pl_uhlmann.math.kraus import (
    input_marginal,
    kraus_of_choi,
    read_isometry,
    read_kraus,
    stinespring,
)
from pl_uhlmann.math.padding import padded_kraus, qubits_for
from pl_uhlmann.math.readers.foreign import foreign_choi, is_foreign_channel
from pl_uhlmann.math.readers.states import NEAREST, TYPED_DIGITS, read_array, read_density
from pl_uhlmann.typing import ArrayState, ChannelLike, WiresLike

_SHORT_LIST = 22  # qubits, of all the Kraus matrices together


class Channel:
    """A quantum channel. Functions that take one also take whatever this constructor does.

    Args:
        channel: A list of Kraus matrices, whose input and output sizes may differ, a unitary, a
            channel of Qiskit or QuTiP in any representation, a gate or channel of Cirq, a PennyLane
            channel, or a noisy quantum function without arguments.
        wires: For the last two, the wires of the input and output, in order. The default is the
            wires that it touches, sorted if they are numbers.

    Attributes:
        input_qubits: The size of the input, padded to whole qubits. The added levels stay as they
            are, or go to |0…0⟩ if the output has no room for them.
        output_qubits: The size of the output, padded with zeros to whole qubits.

    >>> channel = pu.Channel([[[1, 0, 0, 0], [0, 0, 1, 0]], [[0, 1, 0, 0], [0, 0, 0, 1]]])
    >>> channel.input_qubits, channel.output_qubits
    (2, 1)
    """

    _levels = _output_levels = 0
    _labels: tuple[Hashable, ...] = ()

    def __init__(self, channel: ChannelLike, wires: WiresLike | None = None) -> None:
        self._read("channel", channel, wires)

    def _read(self, name: str, channel: Any, wires: WiresLike | None) -> None:
        if isinstance(channel, ChannelUses):
            raise ValueError(f"{name} is ChannelUses, a black box. Pass the channel that it holds.")
        if is_circuit(channel):
            ops = listed(name, channel)
            if odd := [op.name for op in ops if ".qutrit." in str(type(op).__module__)]:
                raise ValueError(f"{name} has {odd[0]}, on a qutrit. Give its Kraus matrices.")
            self._labels = touched_wires(ops) if wires is None else qml.wires.Wires(wires).labels
            dilation = record(name, ops, self._labels, noisy=True, fresh=False)
            self._set(dilation, len(self._labels))
            return
        if wires is not None:
            raise ValueError("wires was given, but only a circuit has wires. Leave it out.")
        if isinstance(channel, Channel):
            vars(self).update(vars(channel))
            return
        if is_foreign_channel(channel):
            channel = _kraus_of_choi(name, *foreign_choi(channel))
        given = read_array(name, channel)
        if given.ndim == 2:
            remedy = "Give Kraus matrices as a list, and a Choi matrix to pu.Channel.from_choi."
            read_isometry(name, given, remedy)
            given = given[None]
        kraus = read_kraus(name, given)
        self._output_levels, self._levels = kraus.shape[1:]
        isometry = stinespring(padded_kraus(kraus))
        whole = Isometry(qubits_for(len(isometry)), (isometry,), epsilon(given))
        self._set(whole, qubits_for(kraus.shape[2]), range(qubits_for(kraus.shape[1])))

    def _set(self, dilation: Routine, inputs: int, outputs: Sequence[int] | None = None) -> None:
        self._dilation = dilation
        self._outputs = tuple(range(inputs) if outputs is None else outputs)
        self.input_qubits, self.output_qubits = inputs, len(self._outputs)

    @classmethod
    def from_choi(cls, choi: ArrayState, input_dim: int) -> Self:
        """From Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|), input first, with trace `input_dim` or 1."""
        inputs = whole_number("input_dim", input_dim)
        if is_traced(choi):
            raise ValueError("choi cannot be differentiated. Train Kraus matrices or a circuit.")
        if not is_foreign_channel(choi):
            return cls(_kraus_of_choi("choi", read_array("choi", choi), inputs))
        if (tagged := foreign_choi(choi)[1]) != inputs:
            raise ValueError(f"input_dim is {inputs}, and choi says that its input has {tagged}.")
        return cls(choi)

    @classmethod
    def from_stinespring(
        cls, circuit: Any, input_wires: WiresLike, output_wires: WiresLike
    ) -> Self:
        """From a unitary circuit whose other wires start in |0⟩ and end as the environment."""
        inputs, outputs = (qml.wires.Wires(w).labels for w in (input_wires, output_wires))
        ops = listed("circuit", circuit)
        labels = list(dict.fromkeys([*inputs, *outputs, *touched_wires(ops)]))
        channel = cls.__new__(cls)
        dilation = record("circuit", ops, labels, fresh=False)
        channel._set(dilation, len(inputs), [labels.index(wire) for wire in outputs])
        return channel

    @property
    def environment_qubits(self) -> int:
        """The size of the environment in the dilation that circuits use."""
        return self._dilation.size - self.output_qubits

    @cached_property
    def kraus(self) -> np.ndarray:
        """Constant Kraus matrices on whole qubits, padding included, along the first axis."""
        return kraus_of(self, without_gradient(choi_circuit(self)), padded=True)

    @property
    def choi(self) -> Array:
        """The differentiable Choi matrix Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|), input first, with no padding."""
        side = math.prod(dimensions(self))
        require_memory(
            2 * COMPLEX_BYTES * side**2, "This channel's Choi matrix", "Use fewer qubits."
        )

        def matrix(circuit: Routine) -> Array:
            kraus = kraus_of(self, circuit)
            factor = namespace(kraus).reshape(permute(kraus, [2, 1, 0]), (side, -1))
            return factor @ dagger(factor)

        return routine_from_inside(matrix, choi_circuit(self))


@dataclass(frozen=True, eq=False)
class ChannelUses:
    """Marks a channel as a black box: it can be applied, but not dilated or inverted.

    Args:
        channel: A `Channel`, or anything that it takes.
        eigenvalue_min: A promise on the least non-zero eigenvalue of the state that a protocol
            makes by sending half of an entangled state through the channel.

    >>> uses = pu.ChannelUses(qml.AmplitudeDamping(0.3, 0), eigenvalue_min=0.15)
    >>> pu.StinespringIsometry(uses, [0, 1, 2]).copies > 10**12
    True
    """

    channel: ChannelLike
    eigenvalue_min: float | None = None

    def __post_init__(self) -> None:
        withdraw(self.channel)
        read_eigenvalue_min(self.eigenvalue_min)


def _kraus_of_choi(name: str, choi: Any, inputs: int) -> np.ndarray:
    matrix = np.asarray(choi)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) % inputs:
        raise ValueError(
            f"{name} has shape {matrix.shape}, and must be square with a side that "
            f"input_dim={inputs} divides."
        )
    weight, marginal = np.trace(matrix).real, input_marginal(matrix, inputs)
    if np.abs(marginal).max() <= 1e-6 * np.abs(matrix).max():
        raise ValueError(
            f"{name} takes every state to trace 0, as a Liouvillian does. That generates a "
            "channel: pass (t * L).expm() for the time t."
        )
    scale = weight * (inputs if abs(weight - 1) < abs(weight - inputs) and name == "choi" else 1)
    remedy = f"For measured data, take pu.math.nearest_state(choi, input_dim={inputs})."
    if (error := np.abs(marginal * scale / weight - np.eye(inputs)).max()) > TYPED_DIGITS:
        raise ValueError(f"{name} is not trace-preserving (off by {error:.3g}). {remedy}")
    try:
        state = read_density(
            f"The Choi matrix of {name}" if name != "choi" else name, matrix / weight
        )
    except ValueError as cause:
        raise ValueError(str(cause).replace(NEAREST, remedy)) from None
    kraus = kraus_of_choi(scale * state, inputs)
    return kraus.astype(np.complex64) if is_single(matrix) else kraus


def dimensions(channel: Channel) -> tuple[int, int]:
    """Of the input and the output, before any padding."""
    return (
        channel._levels or 2**channel.input_qubits,
        channel._output_levels or 2**channel.output_qubits,
    )


def is_matrices(channel: Channel) -> bool:
    """Whether it was given as matrices, and not as a circuit."""
    return isinstance(channel._dilation, Isometry)


def choi_circuit(channel: Channel) -> Block:
    """The channel on half of a maximally entangled state: its output, the other half, the rest."""
    refuse_batches("A channel's numbers", channel._dilation)
    sizes = channel.output_qubits, channel.input_qubits, channel.environment_qubits
    output, reference, environment = split_wires(*sizes)
    inputs, call = dilate(channel, output, environment)
    return Block(sum(sizes), (*bell_pairs(reference, inputs), call))


def kraus_of(channel: Channel, circuit: Routine, padded: bool = False) -> Array:
    """Kraus matrices from the channel's `choi_circuit`, which carry that circuit's derivatives."""
    outputs, inputs = channel.output_qubits, channel.input_qubits
    # A constant list that is short stays the dilation's own, which keeps the least weights.
    simulate = ket_of if padded and circuit.size <= _SHORT_LIST else factor_of
    factor = simulate(circuit, outputs + inputs)
    kraus = namespace(factor).reshape(factor, (2**outputs, 2**inputs, -1))
    columns, rows = (None, None) if padded else dimensions(channel)
    return 2 ** (inputs / 2) * permute(kraus[:rows, :columns], [2, 0, 1])


def read_channel_pair(given: dict[str, Any]) -> list[Channel]:
    """Channels or unitaries to compare. Circuits all act on the wires that any one touches."""
    circuits, channels = {}, {}

    def read(name: str, value: Any, wires: Any = None) -> None:
        channels[name] = Channel.__new__(Channel)
        channels[name]._read(name, value, wires)

    for name, value in zip(given, comparable(given), strict=True):
        if is_circuit(value):
            circuits[name] = listed(name, value)
        else:
            read(name, value)
    wires = touched_wires([op for ops in circuits.values() for op in ops])
    for beside, channel in channels.items():
        if set(wires) <= set(known := channel._labels or tuple(range(channel.input_qubits))):
            wires = known
        elif (
            not channel._labels
            and len(wires) > 1
            and not all(isinstance(w, Integral) for w in wires)
        ):
            warnings.warn(
                f"The circuit beside {beside} is read on the wires {list(wires)}, in the order "
                "that it first uses them. Give it as pu.Channel(circuit, wires) to say which.",
                stacklevel=4,
            )
        elif channel._labels:
            raise ValueError(
                f"{beside} acts on the wires {list(known)}, and the circuit beside it on "
                f"{list(wires)}. To compare them by position, give both as pu.Channel."
            )
    for name, ops in circuits.items():
        read(name, qml.tape.QuantumScript(ops), wires)
    orders = [channel._labels for channel in channels.values()]
    if orders[0] != orders[1] and set(orders[0]) == set(orders[1]):
        warnings.warn(
            f"The channels have their wires in the orders {orders}, and are compared by position.",
            stacklevel=4,
        )
    (first, one), (second, other) = ((name, dimensions(channels[name])) for name in given)
    if one != other:
        raise ValueError(
            f"{first} takes dimension {one[0]} to {one[1]}, and {second} takes {other[0]} to "
            f"{other[1]}. They must agree; pu.Channel(circuit, wires) sets a circuit's wires."
        )
    return [channels[name] for name in given]


def dilate(
    channel: Channel, output: Sequence[int], environment: Sequence[int]
) -> tuple[tuple[int, ...], Call]:
    """Where the input must be, and the call that leaves the results on these wires."""
    others, outputs = iter(environment), channel._outputs
    wires = [
        output[outputs.index(k)] if k in outputs else next(others)
        for k in range(channel._dilation.size)
    ]
    return tuple(wires[: channel.input_qubits]), channel._dilation(wires)


def channel_noise(channel: Channel) -> float:
    """How far rounding may have moved its Kraus matrices."""
    return ket_noise(without_gradient(channel._dilation))


def touched_wires(ops: Sequence[Any]) -> tuple[Hashable, ...]:
    labels = tuple(dict.fromkeys(wire for op in ops for wire in op.wires))
    return tuple(sorted(labels)) if all(isinstance(wire, Integral) for wire in labels) else labels


def unwrapped_channel(channel: ChannelLike) -> ChannelLike:
    return channel.channel if isinstance(channel, ChannelUses) else channel


def read_channel(channel: Any, wires: Sequence[Hashable] = ()) -> tuple[Channel, float | None]:
    """The channel and, if it is a black box, the least eigenvalue promised, or 0.

    A circuit that stays within `wires` is taken to act on them all.
    """
    least = None
    if isinstance(channel, ChannelUses):
        channel, least = channel.channel, read_eigenvalue_min(channel.eigenvalue_min)
    if isinstance(channel, Channel):
        return channel, least
    if not is_circuit(channel):
        return Channel(channel), least
    ops = listed("channel", channel)
    inside = bool(wires) and set(touched_wires(ops)) <= set(wires)
    return Channel(qml.tape.QuantumScript(ops), wires if inside else None), least
