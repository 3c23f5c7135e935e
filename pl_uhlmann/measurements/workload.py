"""What the circuits of a fidelity will cost another simulator, said before it starts on them."""

from collections.abc import Sequence

from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, announce_long_work, require_memory
from pl_uhlmann._report import readable
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.measurements.hosts import Host
from pl_uhlmann.measurements.overlap_circuit import OverlapCircuit
from pl_uhlmann.services.simulators import Costs

_PASSES = {"adjoint": 3, "backprop": 4}  # over the gates, for a value and its gradient
_CHEAPER = (
    "Without shots, delta=0 reads the exact F from the state of the body alone. "
    'qml.device("uhlmann.qubit") gives the circuit\'s value, with any shots, from a formula.'
)


def check_width(circuit: OverlapCircuit, host: Host) -> None:
    """Refuses a circuit whose state alone the host cannot hold, before its gates are built."""
    if host.costs is not None:
        wires, gates = len(circuit.wires), sum(circuit.routine.gate_counts.values())
        needed = COMPLEX_BYTES * host.costs.entries_held(wires)
        require_memory(needed, _described(gates, wires, host), _CHEAPER)


def check_workload(tapes: Sequence[QuantumScript], host: Host) -> None:
    """Refuses circuits that the host cannot hold, and warns if they will take long."""
    if host.costs is None or not tapes:
        return
    for tape in tapes:
        described = _described(len(tape.operations), len(tape.wires), host)
        require_memory(_bytes(tape, host, host.costs), described, _CHEAPER)
    longest = max(tapes, key=lambda tape: len(tape.operations))
    described = _described(len(longest.operations), len(longest.wires), host)
    seconds = sum(_seconds(tape, host, host.costs) for tape in tapes)
    announce_long_work(seconds, described, _CHEAPER)


def _described(gates: int, wires: int, host: Host) -> str:
    size = f"{readable(gates)} gates on {wires} wires of {host.name}"
    return f"The circuit of pu.fidelity, with {size},"


def _entries(tape: QuantumScript, costs: Costs) -> int:
    return (tape.batch_size or 1) * costs.entries_per_wire ** len(tape.wires)


def _traced(tape: QuantumScript) -> int:
    return sum(map(is_traced, tape.data))


def _bytes(tape: QuantumScript, host: Host, costs: Costs) -> int:
    """Backpropagation keeps the state after every gate."""
    kept = len(tape.operations) if host.method == "backprop" and _traced(tape) else 0
    return COMPLEX_BYTES * _entries(tape, costs) * (costs.copies + kept)


def _seconds(tape: QuantumScript, host: Host, costs: Costs) -> float:
    per_gate = costs.seconds_per_gate + costs.seconds_per_entry * _entries(tape, costs)
    passes, traced = 1, _traced(tape)
    if traced:
        passes = 1 + 2 * traced if host.shifts else _PASSES.get(host.method, 1)
    return passes * len(tape.operations) * per_gate
