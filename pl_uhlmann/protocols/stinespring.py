"""A channel's Stinespring isometry and its inverse, from uses of the channel alone.

The isometry is the Uhlmann transformation from a maximally entangled state to the canonical
purification of the Choi state, whose environment is a copy of the input and the output.
"""

import math
from typing import Any

import pennylane as qml

from pl_uhlmann._checks import fraction
from pl_uhlmann.access.channels import dilate
from pl_uhlmann.access.models import Oracle, Sampler, Unpurified
from pl_uhlmann.access.protocol_channels import read_channel
from pl_uhlmann.circuits.exponentiation import Copy, copies_per_time, membership_flag
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.routine import Block, Gate, split_wires
from pl_uhlmann.protocols.common import ProtocolTemplate, transform_between
from pl_uhlmann.templates.registers import Labels, read_registers
from pl_uhlmann.templates.sequence import Staged, Transform
from pl_uhlmann.typing import ChannelLike, WiresLike


def _plan(channel: Any, wires: Labels, delta: float, inverse: bool) -> Transform:
    noise, choi_min = read_channel(channel, wires[: len(wires) // 3])
    inputs, outputs = noise.input_qubits, noise.output_qubits
    if len(wires) != inputs + 2 * outputs:
        raise ValueError(
            f"wires has {len(wires)} wires, and needs {inputs + 2 * outputs}: {outputs} for the "
            f"output and {inputs + outputs} for the environment."
        )
    reference, output, environment = split_wires(inputs, outputs, noise.environment_qubits)
    entry, use = dilate(noise, output, environment)
    choi = Block(len(reference + output + environment), (*bell_pairs(reference, entry), use))
    width = 2 * (inputs + outputs)
    dilated = Unpurified(Copy(choi, width // 2), choi_min or 0.0, tuple(range(width)), Block(width))
    plain = Oracle(Block(width, tuple(bell_pairs(*split_wires(inputs, inputs)))), width)
    source, target = (dilated, plain) if inverse else (plain, dilated)
    # Both states are maximally mixed on the reference, so this is no promise of the user's.
    return transform_between(
        source, target, inputs, delta=delta, s_min=0.5**inputs, metric="diamond"
    )


class StinespringIsometry(ProtocolTemplate):
    """Applies a Stinespring isometry of a channel, from uses of the channel alone.

    Args:
        channel: `ChannelUses`, or anything that it takes.
        wires: n_in + 2·n_out wires. The input is on the first, and the others are |0⟩. The output
            comes on the first n_out, and the environment on the rest.
        work_wires: Further wires for the circuit, in |0⟩. None picks unused labels.
        delta: The error allowed, as half the diamond distance.

    >>> pu.StinespringIsometry(qml.BitFlip(0.2, 0), [0, 1, 2], delta=0.1).error_bound <= 0.1
    True
    """

    def __init__(
        self,
        channel: ChannelLike,
        wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
    ) -> None:
        (register,) = read_registers(wires=wires)
        super().__init__(_plan(channel, register, delta, inverse=False), register, work_wires)


class StinespringInverse(ProtocolTemplate):
    """Undoes `StinespringIsometry`, and flags whatever was not in its image.

    Select on `flag_wire`, which starts in |0⟩ and stays there on success. It is not enough to
    select on the wires that return to |0⟩: input from outside the image reaches those too.

    Args:
        channel: `ChannelUses`, or anything that it takes.
        wires: The output's wires and then the environment's, as `StinespringIsometry` leaves them.
        flag_wire: The wire that flags a failure.
        work_wires: Further wires for the circuit, in |0⟩. None picks unused labels.
        delta: The error allowed, as half the diamond distance.

    >>> pu.StinespringInverse(qml.BitFlip(0.2, 0), [0, 1, 2], "flag", delta=0.1).error_bound <= 0.1
    True
    """

    def __init__(
        self,
        channel: ChannelLike,
        wires: WiresLike,
        flag_wire: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
    ) -> None:
        register, flag = read_registers(wires=wires, flag_wire=flag_wire)
        if len(flag) != 1:
            raise ValueError(f"flag_wire must be one wire, got {list(flag)}.")
        delta = fraction("delta", delta)
        transform = _plan(channel, register, 0.8 * delta, inverse=True)
        dilated = transform.exchange.rho
        assert isinstance(dilated, Sampler)
        # The work register ends in the purified Choi state just when the input was in the image.
        test = membership_flag(dilated.preparation, copies_per_time(math.pi, 0.05 * delta))
        own, marker, work = split_wires(len(register), 1, len(transform.work))
        after = Block(transform.size + 1, (test(marker, work), Gate(qml.X, marker)))
        error = transform.error_bound + 0.05 * delta + math.pi * dilated.impurity
        super().__init__(Staged(transform, own + work, after, error), register + flag, work_wires)
