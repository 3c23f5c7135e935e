"""`measure_paulis`: a circuit's counts in Pauli bases, from any device."""

import hashlib
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import true_or_false, whole_number
from pl_uhlmann.access.constant import held_constant
from pl_uhlmann.access.states import refuse_batches
from pl_uhlmann.access.wires import used_wires, warn_of_idle_wires
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.matrix_product import GivenMPS
from pl_uhlmann.circuits.noise import KrausChannel
from pl_uhlmann.circuits.record import record
from pl_uhlmann.counts.paulis import MOST_QUBITS, too_wide
from pl_uhlmann.counts.plans import Plan, bases_for, every_basis, interleaved, sample_of
from pl_uhlmann.counts.reading import CountsOnWires
from pl_uhlmann.counts.target import Register, read_stabilizers, read_target
from pl_uhlmann.linalg.arrays import concrete
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import AER, SIMULATORS, Executor, Request
from pl_uhlmann.services.plugins import shot_limits
from pl_uhlmann.templates.registers import Labels, read_registers
from pl_uhlmann.typing import Circuit, DeviceLike, FilePath, Seed, State, WiresLike

TURNS = {"X": (qml.RY, -np.pi / 2), "Y": (qml.RX, np.pi / 2), "Z": (qml.RZ, 0.0)}
"""The rotation that turns each Pauli matrix into Z."""

_FOR_THE_PLAN = 2**40  # a purpose for a generator, which no circuit's number reaches


def measure_paulis(
    circuit: Circuit,
    wires: WiresLike,
    *,
    shots: int,
    target: State | None = None,
    device: DeviceLike = "uhlmann.qubit",
    calibrate: bool = False,
    seed: Seed = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> dict[str, dict[str, int]]:
    """Runs a circuit, and measures n of its wires in the 3ⁿ Pauli bases, or those a target needs.

    The bases and the tests of readout take turns, so that a slow drift of the device meets all of
    them alike. A basis of 100 shots or more is therefore sent as two circuits, and one of 1,000 as
    four. A test or basis with a multiple of the others' shots takes that multiple of circuits.
    Where each circuit is a task with its own fee, no piece is cut below 1,000 shots. A simulator
    that is given by its name cannot drift, and runs each basis once.

    Args:
        circuit: The circuit that prepares the state. It may hold noise and any other wires, and
            goes to the device as you wrote it.
        wires: The wires to measure, at most 9 unless the target is a stabilizer state.
        shots: The most shots **in all**. Without a target, they are shared evenly among the bases.
        target: The state that you will give to `fidelity_from_counts`. Only the bases that it needs
            are measured, and those that tell more get more shots. If the shots cannot cover them
            all, a random sample is measured. Past 9 wires it is always a sample, of about 100
            circuits, and the target must be a circuit of Clifford gates or Qiskit's
            `StabilizerState`. A sample of stabilizers needs `stim`.
        device: A device or its name. "default.clifford" runs wide Clifford circuits, and so does
            "qiskit.aer", far more slowly. An Aer device of your own needs `method="stabilizer"`.
        calibrate: Whether to spend some of the shots on two tests of readout, which prepare all
            zeros and all ones. `fidelity_from_counts` then undoes the errors of readout.
        seed: Makes the counts reproducible, or warns that it does not reach the device's shots.
        progress: Whether to show a progress bar on long runs.
        checkpoint: A file that keeps every shot as it comes back. After an error or an
            interruption, repeat the call to resume, and no shot is paid for twice.

    Returns:
        The counts of each outcome in each basis, with the first of `wires` first, for
        `fidelity_from_counts` or `json`. The tests of readout are under keys such as "00" and "11".
        The dict remembers `wires`, and in `.sampled` whether it is a sample, also through `copy`
        and `|`. JSON, `dict(counts)` and `{**counts}` do not: there the wires become 0, 1, …, and a
        sample needs `sampled=True`.

    >>> counts = pu.measure_paulis([qml.X(0), qml.H(1)], [0, 1], shots=900, seed=1)
    >>> counts["ZX"]
    {'10': 100}
    """
    (measured,) = read_registers(wires=wires)
    is_wide = len(measured) > MOST_QUBITS
    if is_wide and target is None:
        raise too_wide("wires", len(measured), "give it as target")
    shots, calibrate = whole_number("shots", shots), true_or_false("calibrate", calibrate)
    ops = _operations(circuit)
    warn_of_idle_wires(measured, [ops], True, name="wires")
    others = [wire for wire in used_wires(ops) if wire not in measured]
    state = record("circuit", ops, [*measured, *others], noisy=True)
    state, ops = held_constant("measure_paulis", state), _as_constants(ops)
    refuse_batches("circuit", state)
    log = ShotLog(checkpoint, seed, device)
    executor = Executor(device, log, keeps_gates=is_wide)
    _require_channels_taken(ops, executor.name)
    rng = log.spare_generator(_FOR_THE_PLAN)
    plan = _plan(target, measured, shots, calibrate, executor.least_shots, rng)
    runs = list(plan.shots.items())
    cannot_drift = isinstance(device, str) and device.startswith((*SIMULATORS, AER))
    if not cannot_drift and log.adopts("interleaved"):
        runs = interleaved(plan, shot_limits(device), rng)

    with qml.QueuingManager.stop_recording():
        # A compiler would merge each basis's turns into the circuit, and so vary its noise.
        fence = executor.fence((*measured, *others), needed=False)
        gates = {
            key: [*(qml.X(wire) for wire in measured if "1" in key), *fence]
            if key.isdigit()
            else [*ops, *fence, *_turns(key, measured, clifford=is_wide)]
            for key in plan.shots
        }
    requests = [Request(gates[key], measured, count, _about(key)) for key, count in runs]
    call = {"function": "measure_paulis", "shots": shots, "calibrate": calibrate}
    call |= {"wires": measured, "other_wires": others, "device": device}
    if target is not None:
        call["target"] = "bases " + hashlib.sha256(str(plan.shots).encode()).hexdigest()[:12]
    with log.running(call, state, progress, sum(count for _, count in runs)):
        found = executor.counts(requests)
    totals = {key: Counter[str]() for key in plan.shots}
    for (key, _), piece in zip(runs, found, strict=True):
        totals[key] += piece
    counts = {key: dict(sorted(total.items())) for key, total in totals.items()}
    if target is not None or measured != tuple(range(len(measured))):
        counts = CountsOnWires(counts)
        counts.measured_wires, counts.sampled = measured, plan.sampled
    return counts


def _require_channels_taken(ops: Sequence[Any], device_name: str) -> None:
    """Qiskit's plugin would fail on one with a KeyError."""
    channels = [op.name for op in ops if isinstance(op, qml.operation.Channel)]
    if channels and device_name.startswith("qiskit."):
        raise ValueError(
            f"circuit holds {channels[0]}, and {device_name} takes none of PennyLane's channels. "
            "Give that device a noise_model, or use default.mixed, or for Pauli noise on Clifford "
            "gates default.clifford."
        )


def _plan(
    target: Any, wires: Labels, shots: int, calibrate: bool, least: int, rng: np.random.Generator
) -> Plan:
    register, budget = Register(len(wires), wires), (shots, calibrate, least)
    if target is None:
        return every_basis(len(wires), *budget)
    if len(wires) > MOST_QUBITS:
        return sample_of(read_stabilizers(target, register), *budget, rng)
    return bases_for(read_target(target, register, False).support, *budget, rng)


def _about(key: str) -> dict[str, Any]:
    """What tells a circuit from the others in a checkpoint."""
    return {"readout": int(key[0])} if key.isdigit() else {"basis": key}


def _operations(circuit: Any) -> list[Any]:
    """The user's own operations, since a device's noise may depend on their names."""
    ops = listed("circuit", circuit) if is_circuit(circuit) else None
    if ops is None or any(isinstance(op, GivenMPS) for op in ops):
        raise ValueError(
            f"circuit must be a circuit that a device can run, got {type(circuit).__name__}. For "
            "an array, pass qml.StatePrep or qml.QubitDensityMatrix of it."
        )
    return ops


def _as_constants(ops: Sequence[Any]) -> list[Any]:
    def constant(op: Any) -> Any:
        if isinstance(op, KrausChannel):  # a device admits a channel by its name
            return qml.QubitChannel(list(map(concrete, op.data)), op.wires)
        if not any(map(qml.math.requires_grad, getattr(op, "data", ()))):
            return op
        return qml.ops.functions.bind_new_parameters(op, list(map(concrete, op.data)))

    with qml.QueuingManager.stop_recording():
        return list(map(constant, ops))


def _turns(basis: str, wires: Sequence[Hashable], clifford: bool) -> list[Any]:
    """A simulator of `clifford` gates may know them by their names alone."""
    turns = []
    for letter, wire in zip(basis, wires, strict=True):
        if letter in "XY" and clifford:
            turns += [qml.adjoint(qml.S(wire)), qml.H(wire)] if letter == "Y" else [qml.H(wire)]
        elif letter in "XY":
            turns.append(TURNS[letter][0](TURNS[letter][1], wire))
    return turns
