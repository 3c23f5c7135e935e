"""`measure_paulis`: a circuit's counts in every Pauli basis, from any device."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import true_or_false, whole_number
from pl_uhlmann.access.constant import held_constant
from pl_uhlmann.access.states import refuse_batches
from pl_uhlmann.access.wires import used_wires, warn_of_idle_wires
from pl_uhlmann.circuits.matrix_product import GivenMPS
from pl_uhlmann.circuits.noise import KrausChannel
from pl_uhlmann.circuits.record import is_circuit, listed, record
from pl_uhlmann.counts.paulis import require_room
from pl_uhlmann.counts.reading import CountsOnWires
from pl_uhlmann.linalg.arrays import concrete
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor, Request
from pl_uhlmann.templates.registers import read_registers
from pl_uhlmann.typing import Circuit, DeviceLike, FilePath, Seed, WiresLike

TURNS = {"X": (qml.RY, -np.pi / 2), "Y": (qml.RX, np.pi / 2), "Z": (qml.RZ, 0.0)}
"""The rotation that turns each Pauli matrix into Z."""

_TEST_SHARE = 1 / 40  # of all the shots, for each test of readout, if a basis gets fewer


def measure_paulis(
    circuit: Circuit,
    wires: WiresLike,
    *,
    shots: int,
    device: DeviceLike = "uhlmann.qubit",
    calibrate: bool = False,
    seed: Seed = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> dict[str, dict[str, int]]:
    """Runs a circuit, and measures n of its wires in each of the 3ⁿ Pauli bases.

    Args:
        circuit: The circuit that prepares the state. It may hold noise and any other wires, and
            goes to the device as you wrote it.
        wires: The wires to measure, at most 9.
        shots: The most shots **in all**. They are shared evenly among the bases.
        device: A device or its name.
        calibrate: Whether to spend some of the shots on two tests of readout, which prepare all
            zeros and all ones. `fidelity_from_counts` then undoes the errors of readout.
        seed: Makes the counts reproducible, or warns that it does not reach the device's shots.
        progress: Whether to show a progress bar on long runs.
        checkpoint: A file that keeps every shot as it comes back. After an error or an
            interruption, repeat the call to resume, and no shot is paid for twice.

    Returns:
        The counts of each outcome in each basis, with the first of `wires` first, for
        `fidelity_from_counts` or `json`. The tests of readout are under keys such as "00" and "11".
        The dict remembers `wires`, also through `copy` and `|`. JSON, `dict(counts)` and
        `{**counts}` do not: there they become 0, 1, ….

    >>> counts = pu.measure_paulis([qml.X(0), qml.H(1)], [0, 1], shots=900, seed=1)
    >>> counts["ZX"]
    {'10': 100}
    """
    (measured,) = read_registers(wires=wires)
    require_room(0, len(measured))
    shots, calibrate = whole_number("shots", shots), true_or_false("calibrate", calibrate)
    ops = _operations(circuit)
    warn_of_idle_wires(measured, [ops], True, name="wires")
    others = [wire for wire in used_wires(ops) if wire not in measured]
    state = record("circuit", ops, [*measured, *others], noisy=True)
    state, ops = held_constant("measure_paulis", state), _as_constants(ops)
    refuse_batches("circuit", state)
    log = ShotLog(checkpoint, seed, device)
    executor = Executor(device, log)
    bases = list(map("".join, itertools.product(TURNS, repeat=len(measured))))
    each, tests = _shares(shots, len(bases), calibrate, executor.least_shots)

    with qml.QueuingManager.stop_recording():
        # A compiler would merge each basis's turns into the circuit, and so vary its noise.
        fence = executor.fence((*measured, *others), needed=False)
        requests = {
            basis: Request(
                [*ops, *fence, *_turns(basis, measured)], measured, each, {"basis": basis}
            )
            for basis in bases
        }
        for bit in (0, 1) if calibrate else ():
            flips = [qml.X(wire) for wire in measured if bit]
            requests[str(bit) * len(measured)] = Request(
                flips + fence, measured, tests, {"readout": bit}
            )
    call = {"function": "measure_paulis", "shots": shots, "calibrate": calibrate}
    call |= {"wires": measured, "other_wires": others, "device": device}
    with log.running(call, state, progress, sum(request.shots for request in requests.values())):
        found = executor.counts(list(requests.values()))
    counts = {key: dict(sorted((+own).items())) for key, own in zip(requests, found, strict=True)}
    if measured != tuple(range(len(measured))):
        counts = CountsOnWires(counts)
        counts.measured_wires = measured
    return counts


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


def _turns(basis: str, wires: Sequence[Hashable]) -> list[Any]:
    pairs = zip(basis, wires, strict=True)
    return [TURNS[letter][0](TURNS[letter][1], wire) for letter, wire in pairs if letter != "Z"]


def _shares(shots: int, bases: int, calibrate: bool, least: int) -> tuple[int, int]:
    """The shots of each basis, and those of each test of readout."""
    if shots < (needed := least * (bases + 2 * calibrate)):
        raise ValueError(
            f"shots={shots:,} is the total for all {bases:,} bases, and this device needs at least "
            f"{needed:,} for them. Give that many or more."
        )
    even = shots // (bases + 2 * calibrate)
    tests = calibrate * max(even, min(int(_TEST_SHARE * shots), (shots - least * bases) // 2))
    return even if tests == even else (shots - 2 * tests) // bases, tests
