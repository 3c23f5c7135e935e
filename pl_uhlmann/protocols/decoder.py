"""One-shot entanglement transmission, with the Uhlmann decoder.

The reference R and the environment E form the system. Bob holds the output B, his halves Ĝ of the
ebits, the decoded message Â and a register R̂. He turns the state that arrived into one where Â is
entangled with R, and R̂ has taken R's place.
"""

from dataclasses import dataclass
from typing import Any, Literal

from pl_uhlmann._checks import whole_number
from pl_uhlmann.access.channels import Channel, dilate, dimensions
from pl_uhlmann.access.models import Oracle, Unpurified
from pl_uhlmann.access.protocol_channels import read_channel, unwrapped_channel
from pl_uhlmann.access.states import reconcile_subsystem_order, refuse_batches
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.kets import factor_of
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.circuits.routine import Block, Routine, Step, split_wires
from pl_uhlmann.linalg.arrays import namespace
from pl_uhlmann.linalg.padding import qubits_for
from pl_uhlmann.protocols.common import (
    ProtocolResult,
    ProtocolTemplate,
    run_protocol,
    transform_between,
)
from pl_uhlmann.protocols.encoders import drawn_encoder, read_encoder
from pl_uhlmann.protocols.planner import Planner
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import read_registers
from pl_uhlmann.typing import ChannelLike, DeviceLike, FilePath, Seed, UnitaryLike, WiresLike


@dataclass(frozen=True)
class _Link:
    channel: Channel
    choi_min: float | None
    encoder: Routine
    message: int
    ebits: int

    @classmethod
    def read(cls, channel: Any, encoder: Any, message: int, ebits: int) -> "_Link":
        inputs = message + ebits
        reconcile_subsystem_order({"channel": unwrapped_channel(channel), "encoder": encoder})
        least = read_channel(channel, range(inputs))[0].input_qubits
        code = read_encoder("encoder", encoder, inputs, least)
        noise, choi_min = read_channel(channel, range(code.size))
        if noise.input_qubits != code.size:
            raise ValueError(
                f"encoder gives {code.size} qubits, and channel takes {noise.input_qubits}. The "
                "encoder acts on the message, then the ebits, then any qubits in |0⟩."
            )
        return cls(noise, choi_min, code, message, ebits)

    def sent(self, *registers: tuple[int, ...], encode: bool = True) -> list[Step]:
        """The state that arrives, on the registers R, B, Ĝ and E."""
        reference, output, halves, environment = registers
        inputs, noise = dilate(self.channel, output, environment)
        pairs = bell_pairs(reference + halves, inputs[: self.message + self.ebits])
        return [*pairs, *([self.encoder(inputs)] if encode else []), noise]

    def registers(self, environment: int) -> list[tuple[int, ...]]:
        """R, E, B, Ĝ, Â and R̂."""
        sizes = self.channel.output_qubits, self.ebits, self.message, self.message
        return split_wires(self.message, environment, *sizes)

    def arrived(self) -> Block:
        """`sent`, with its registers in that order."""
        channel = self.channel
        sizes = self.message, channel.output_qubits, self.ebits, channel.environment_qubits
        return Block(sum(sizes), tuple(self.sent(*split_wires(*sizes))))

    def dilated(self, arrived: Routine, simulated: bool = False) -> tuple[Block, Block, int]:
        """The source and the target from the state that `arrived`, and the size of their system.

        Every fidelity depends on the state of RBĜ alone. So a `simulated` environment need be no
        larger than that.
        """
        held = arrived.size - self.channel.environment_qubits
        if simulated and arrived.size > 2 * held:
            factor = factor_of(arrived, held)
            ket = namespace(factor).reshape(factor, (-1,))
            arrived = Amplitudes(qubits_for(len(ket)), (ket,))
        r, e, b, g, decoded, stand_in = self.registers(arrived.size - held)
        width = stand_in[-1] + 1
        target = (*bell_pairs(r, decoded), arrived(stand_in, b, g, e))
        return Block(width, (arrived(r, b, g, e),)), Block(width, target), len(r + e)

    def from_uses(self) -> tuple[Unpurified, Unpurified, int]:
        """The same from canonical purifications, whose environment is a copy R″B″Ĝ″ of RBĜ."""
        sizes = self.message, self.channel.output_qubits, self.ebits
        made = split_wires(*sizes, self.channel.environment_qubits)
        r, e, b, g, decoded, stand_in = self.registers(sum(sizes))
        width = stand_in[-1] + 1

        def purified(encode: bool, reference: tuple[int, ...], finish: list[Step]) -> Unpurified:
            circuit = Block(sum(map(len, made)), tuple(self.sent(*made, encode=encode)))
            placement = reference + b + g + e
            copy = Copy(circuit, sum(sizes))
            return Unpurified(copy, self.choi_min or 0.0, placement, Block(width, tuple(finish)))

        # The paper's target is unencoded, and the encoder on R″Ĝ″ makes the two environments agree.
        # An encoder that adds qubits counts as part of the channel instead.
        square = self.encoder.size == self.message + self.ebits
        correction: list[Step] = [self.encoder(e[: len(r)], e[len(r + b) :])] if square else []
        target = purified(not square, stand_in, list(bell_pairs(r, decoded)))
        return purified(True, r, correction), target, len(r + e)

    def rank(self, promised: int | None) -> int:
        most = 2 ** (self.channel.output_qubits + self.ebits)
        return most if promised is None else min(most, whole_number("rank", promised))

    def states(self) -> tuple[GivenState, GivenState, int]:
        """The source and the target as the decoder may use them, and the size of their system."""
        if self.choi_min is not None:
            return self.from_uses()
        *circuits, system = self.dilated(self.arrived())
        source, target = (Oracle(circuit, circuit.size) for circuit in circuits)
        return source, target, system


class UhlmannDecoder(ProtocolTemplate):
    """Recovers a message that was encoded and sent through a channel, as well as decoupling allows.

    Args:
        channel: A `Channel` or anything that it takes, whose dilation the decoder then runs, or
            `ChannelUses` of one.
        encoder: A unitary matrix, an isometry, or a circuit on wires 0, 1, 2, …. It acts on the
            message, then the sender's halves of the ebits, then any further qubits in |0⟩.
        wires: The channel's output.
        message_wires: Wires in |0…0⟩, which receive the message.
        ebit_wires: The receiver's halves of the shared ebits.
        work_wires: Further wires for the circuit, in |0⟩. None picks unused labels.
        delta: What the entanglement fidelity may lose of the decoupling fidelity.
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.

    >>> pu.UhlmannDecoder(qml.PhaseFlip(0.1, 0), np.eye(2), [0], ["out"]).degree
    57
    """

    def __init__(
        self,
        channel: ChannelLike,
        encoder: UnitaryLike,
        wires: WiresLike,
        message_wires: WiresLike,
        *,
        ebit_wires: WiresLike = (),
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        rank: int | None = None,
        s_min: float | None = None,
    ) -> None:
        output, halves, message = read_registers(
            wires=wires,
            ebit_wires=ebit_wires,
            message_wires=message_wires,
            may_be_empty=["ebit_wires"],
        )
        link = _Link.read(channel, encoder, len(message), len(halves))
        if len(output) != link.channel.output_qubits:
            raise ValueError(
                f"wires has {len(output)} wires, and must have one for each qubit of the channel's "
                f"output: {link.channel.output_qubits}."
            )
        routine = transform_between(*link.states(), delta=delta, rank=link.rank(rank), s_min=s_min)
        super().__init__(routine, output + halves + message, work_wires)


def transmit_entanglement(
    channel: ChannelLike,
    encoder: UnitaryLike,
    *,
    message_qubits: int,
    ebits: int = 0,
    delta: float,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | Literal["auto"] | None = None,
    confidence: float = 0.95,
    device: DeviceLike | None = None,
    seed: Seed = None,
    checkpoint: FilePath | None = None,
) -> ProtocolResult:
    """Sends half of a maximally entangled state through a channel, decodes it, and reports.

    Args:
        channel: A `Channel` or anything that it takes, or `ChannelUses` of one.
        encoder: A unitary, an isometry or a circuit, as for `UhlmannDecoder`. Or "haar" or
            "clifford", for a random one on the channel's whole input.
        message_qubits: The size of the message.
        ebits: The Bell pairs that sender and receiver share beforehand.
        delta: What the entanglement fidelity may lose of the decoupling fidelity.
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.
        degree: An odd degree to use in place of the one that `delta` gives. "auto" searches for one
            as `find_degree` does, and counts the search's queries in the result.
        confidence: For "auto", the least probability that the result's `bound` holds.
        device: For "auto", the device that runs the search. The default is `uhlmann.qubit`. The
            result's fidelities are always simulated.
        seed: Makes a random unitary, and the search, reproducible.
        checkpoint: For "auto", a file that keeps the search's shots, as in `find_degree`.

    Returns:
        The fidelity reached, the fidelity that decoupling guarantees, and the cost. The fidelities
        are differentiable in the encoder and the channel.

    >>> noise = qml.PhaseFlip(0.1, 0)
    >>> result = pu.transmit_entanglement(noise, np.eye(2), message_qubits=1, delta=0.01)
    >>> print(f"{result.fidelity:.1f}, with {result.decoupling_fidelity:.2f} guaranteed")
    0.9, with 0.82 guaranteed
    """
    message, ebits = whole_number("message_qubits", message_qubits), whole_number("ebits", ebits, 0)
    accuracy = Planner(delta, s_min, degree, confidence, device, ShotLog(checkpoint, seed, device))
    if isinstance(encoder, str):
        dimension = dimensions(read_channel(channel, range(message + ebits))[0])[0]
        encoder = drawn_encoder(encoder, dimension, message + ebits, accuracy.log.rng)
    link = _Link.read(channel, encoder, message, ebits)

    def states(arrived: Block) -> tuple[Block, Block, list[Step]]:
        source, target, system = link.dilated(arrived, simulated=True)
        r, *_, decoded, _ = link.registers(system - message)
        return source, target, bell_pairs(r, decoded)

    refuse_batches("the protocol's arguments", link.arrived())
    return run_protocol(states, link.arrived(), *accuracy.plan(*link.states(), link.rank(rank)))
