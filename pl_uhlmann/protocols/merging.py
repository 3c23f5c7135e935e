"""One-shot quantum state merging.

Alice turns A by a unitary, keeps S, measures the rest and sends the outcome X; the environment E
has a record of it. R, S and E form the system. Bob holds B, X, the merged register Â and his halves
Ŝ of the new ebits. Since E and X agree in both states, his transformation is conditioned on X.
"""

from dataclasses import dataclass
from typing import Any, Literal, cast

import pennylane as qml

from pl_uhlmann._checks import one_of, whole_number
from pl_uhlmann.access.models import Oracle, Sampler
from pl_uhlmann.access.states import (
    Copies,
    MixedCopies,
    read_preparation,
    reconcile_subsystem_order,
    unwrapped,
)
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.listing import is_circuit
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, split_wires
from pl_uhlmann.linalg.padding import padded_ket
from pl_uhlmann.protocols.common import (
    ProtocolResult,
    ProtocolTemplate,
    run_protocol,
    transform_between,
)
from pl_uhlmann.protocols.encoders import GROUPS, random_unitary, read_encoder
from pl_uhlmann.protocols.planner import Planner
from pl_uhlmann.readers.foreign import subsystems
from pl_uhlmann.readers.states import read_state
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import read_registers
from pl_uhlmann.typing import DeviceLike, FilePath, Seed, State, UnitaryLike, WiresLike


@dataclass(frozen=True)
class _Merge:
    state: Routine
    unitary: Routine
    registers: list[tuple[int, ...]]
    """R, S, E, B, X, Â and Ŝ."""

    @classmethod
    def read(
        cls, state: Any, unitary: Any, reference: int, alice: int, bob: int, ebits: int
    ) -> "_Merge":
        if isinstance(state, MixedCopies):
            raise ValueError("state must be pure on reference, Alice and Bob. Use pu.Copies.")
        given = {"state": unwrapped(state), "unitary": unitary}
        state, unitary = reconcile_subsystem_order(given).values()
        if not is_circuit(state):
            ket, is_ket, _ = read_state("state", state)
            if ket.shape[-1] & (ket.shape[-1] - 1):
                if not is_ket:
                    raise ValueError("state must be padded register by register. Give it as a ket.")
                state = padded_ket("state", ket, (reference, alice, bob), subsystems(state))
        preparation = read_preparation("state", state, range(reference + alice + bob), ())
        turn = read_encoder("unitary", unitary, alice, alice)
        if turn.size != alice:
            raise ValueError(f"unitary acts on {turn.size} qubits, and Alice has {alice}.")
        measured = alice - ebits
        registers = split_wires(reference, ebits, measured, bob, measured, alice, ebits)
        return cls(preparation, turn, registers)

    @property
    def system(self) -> int:
        return sum(map(len, self.registers[:3]))

    def goal(self, state: Routine) -> list[Step]:
        r, s, _, b, _, merged, halves = self.registers
        return [state(r, merged, b), *bell_pairs(s, halves)]

    def circuits(self, state: Routine) -> tuple[Block, Block]:
        """The source and the target, each from one use of `state`."""
        r, s, e, b, x, *_ = self.registers
        width = sum(map(len, self.registers))
        record: list[Step] = [Gate(qml.CNOT, pair) for pair in zip(e, x, strict=True)]
        source = state(r, s, e, b), self.unitary(s, e), *record
        return Block(width, source), Block(width, (*self.goal(state), *bell_pairs(e, x)))

    def states(self, sampled: bool) -> tuple[GivenState, GivenState, int]:
        """The source and the target as Bob may use them, and the size of their system."""
        use = Copy(self.state, self.state.size) if sampled else self.state
        source, target = (
            Sampler(Copy(block, block.size, given=False)) if sampled else Oracle(block, block.size)
            for block in self.circuits(use)
        )
        return source, target, self.system


class StateMerging(ProtocolTemplate):
    """Bob's operation in state merging: rebuilds Alice's share from her outcome, and distils ebits.

    Before it, Alice applies `unitary`, keeps her first qubits (one for each ebit), and measures the
    others. Their values must be on `outcome_wires`.

    Args:
        state: The pure state of reference, Alice and Bob, in that order: a state vector, a circuit
            on wires 0, 1, 2, …, or `Copies` of one.
        unitary: Alice's unitary: a matrix, or a circuit on wires 0, 1, 2, ….
        wires: Bob's share of the state.
        outcome_wires: Alice's outcome, as a basis state.
        merged_wires: Wires in |0…0⟩, which receive Alice's share.
        reference_qubits: The size of the reference.
        ebit_wires: Wires in |0…0⟩, which end entangled with the qubits that Alice kept.
        work_wires: Further wires for the circuit, in |0⟩. None picks unused labels.
        delta: What the final fidelity may lose of the decoupling fidelity.
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.

    >>> ghz = np.eye(8)[[0, 7]].sum(axis=0) / np.sqrt(2)
    >>> pu.StateMerging(ghz, qml.H(0), ["b"], ["x"], ["a"], reference_qubits=1).copies
    0
    """

    def __init__(
        self,
        state: State,
        unitary: UnitaryLike,
        wires: WiresLike,
        outcome_wires: WiresLike,
        merged_wires: WiresLike,
        *,
        reference_qubits: int,
        ebit_wires: WiresLike = (),
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        rank: int | None = None,
        s_min: float | None = None,
    ) -> None:
        bob, outcome, merged, halves = read_registers(
            wires=wires,
            outcome_wires=outcome_wires,
            merged_wires=merged_wires,
            ebit_wires=ebit_wires,
            may_be_empty=["wires", "outcome_wires", "ebit_wires"],
        )
        if len(outcome + halves) != len(merged):
            raise ValueError(
                f"merged_wires has {len(merged)} wires, and outcome_wires and ebit_wires have "
                f"{len(outcome + halves)} together. Each of Alice's qubits is measured or kept."
            )
        reference = whole_number("reference_qubits", reference_qubits, 0)
        merge = _Merge.read(state, unitary, reference, len(merged), len(bob), len(halves))
        states = merge.states(isinstance(state, Copies))
        routine = transform_between(*states, delta=delta, rank=rank, s_min=s_min)
        super().__init__(routine, bob + outcome + merged + halves, work_wires)


def merge_state(
    state: State,
    qubits: tuple[int, int, int],
    *,
    ebits: int,
    unitary: UnitaryLike,
    delta: float,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | Literal["auto"] | None = None,
    confidence: float = 0.95,
    device: DeviceLike | None = None,
    seed: Seed = None,
    checkpoint: FilePath | None = None,
) -> ProtocolResult:
    """Runs state merging, and reports the fidelity of the merged state together with its ebits.

    Args:
        state: The pure state of reference, Alice and Bob, in that order: a state vector, a circuit
            on wires 0, 1, 2, …, or `Copies` of one.
        qubits: The sizes of the reference, Alice's share and Bob's.
        ebits: How many of her first qubits Alice keeps, to end as Bell pairs with Bob. She measures
            the rest.
        unitary: What Alice applies first: a matrix, a circuit, or "haar" or "clifford" for a random
            one.
        delta: What the final fidelity may lose of the decoupling fidelity.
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
        are differentiable in the state and the unitary.

    >>> ghz = np.eye(8)[[0, 7]].sum(axis=0) / np.sqrt(2)
    >>> result = pu.merge_state(ghz, (1, 1, 1), ebits=0, unitary=qml.H(0), delta=0.01)
    >>> print(f"{result.fidelity:.2f}")
    1.00
    """
    if not hasattr(qubits, "__len__") or len(qubits) != 3:
        raise ValueError(f"qubits must be the sizes (reference, Alice, Bob), got {qubits!r}.")
    reference, alice, bob = (whole_number(f"qubits[{k}]", qubits[k], k % 2) for k in range(3))
    if whole_number("ebits", ebits, 0) > alice:
        raise ValueError(
            f"ebits is {ebits}, and Alice has only {alice} qubits to keep. Lower ebits."
        )
    accuracy = Planner(delta, s_min, degree, confidence, device, ShotLog(checkpoint, seed, device))
    if isinstance(unitary, str):
        kind = one_of("unitary", unitary, GROUPS)
        unitary = random_unitary(alice, cast(Any, kind), seed=accuracy.log.rng)
    merge = _Merge.read(state, unitary, reference, alice, bob, int(ebits))
    plan = accuracy.plan(*merge.states(isinstance(state, Copies)), rank)
    circuits = *merge.circuits(merge.state), tuple(merge.goal(merge.state))
    return run_protocol(lambda given: given, circuits, *plan)
