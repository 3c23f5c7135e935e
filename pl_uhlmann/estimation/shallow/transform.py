"""`learn_transform`: its arguments, and the means of running its circuits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import fraction, true_or_false, whole_number
from pl_uhlmann.access.models import Oracle, Unpurified
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines.api import purification
from pl_uhlmann.engines.memory import require_vectors
from pl_uhlmann.estimation.inputs import describe, device_labels, read_states
from pl_uhlmann.estimation.shallow.learning import LearnedTransform, Schedule, learn
from pl_uhlmann.estimation.shallow.probes import DeviceProber, IdealProber, Prober
from pl_uhlmann.estimation.shallow.settings import MOST_QUBITS
from pl_uhlmann.readers.kraus import read_unitary
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels, read_parties
from pl_uhlmann.typing import DeviceLike, FilePath, Seed, State, WiresLike

_COPIED_ON_A_CHAIN = 10  # wires
_PAPERS_CIRCUIT = (
    "use the paper's circuit, whose cost does not grow so: pu.UhlmannTransform, or "
    'pu.estimate_fidelity with method="iterative"'
)


def learn_transform(
    rho: State,
    sigma: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    shots: int,
    device: DeviceLike | None = None,
    start: LearnedTransform | np.ndarray | None = None,
    calibrate: bool = False,
    confidence: float = 0.95,
    seed: Seed = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
    twirls: int | None = None,
) -> LearnedTransform:
    """Learns the Uhlmann unitary, and the fidelity, from circuits that use each state once.

    This is the method for today's hardware. It suits one to three purifying wires and a system of
    any size. From circuits it needs no further wire. From `Copies` it needs a second set of wires,
    and neither an inverse nor a reset. It sends at most four batches of circuits.

    Args:
        rho: A state, in any form that `UhlmannTransform` takes but `MixedCopies`.
        sigma: The second state, in any form that `rho` takes.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system.
        shots: The most shots in all. Each further purifying wire needs about 16 times as many.
        device: A device or its name. None draws the shots that a device without noise would give.
        start: An earlier result or its unitary, for states that have moved little since.
        calibrate: Whether to correct the fidelity for noise, by testing the readout and running
            each state against itself. That is a heuristic, and can overshoot.
        confidence: The least probability that the interval holds √F, without noise.
        seed: Makes the result reproducible, or warns that it does not reach the device's shots.
        progress: Whether to show a progress bar on long runs.
        checkpoint: A file that keeps every shot as it comes back. After an error or an
            interruption, repeat the call to resume, and no shot is paid for twice.
        twirls: How many random Pauli frames share each circuit's shots. That turns coherent errors
            of two-qubit gates into random ones, which `calibrate` can correct. It takes that many
            times the circuits, and no more shots. Try 32.

    Returns:
        The unitary, the fidelity that it reaches, an interval, and the shots spent.

    Raises:
        ValueError: If `shots` are too few for so many purifying wires, or `checkpoint` is from
            another run.
        DeviceError: If a service's task is cancelled, or keeps failing.

    >>> rho = [qml.RY(1.0, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]
    >>> learned = pu.learn_transform(rho, np.eye(2) / 2, [0], [1], shots=100_000, seed=1)
    >>> print(f"{learned.fidelity:.2f}")
    0.92
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    shots, risk = whole_number("shots", shots), 1 - fraction("confidence", confidence)
    calibrate = true_or_false("calibrate", calibrate)
    require_few(len(purifying))
    twirls = read_twirls(twirls)
    guess = _read_start(start, len(purifying))
    log = ShotLog(checkpoint, seed, device)
    with qml.QueuingManager.stop_recording():
        states = read_states(rho, sigma, system, purifying, grow=False, measurer="learn_transform")
        executor = None if device is None else Executor(device, log)
        least = (1 if executor is None else executor.least_shots) * (twirls or 1)
        shape = len(purifying), takes_copies(states), guess is not None, calibrate
        schedule = Schedule.within(shots, least, *shape)
        needed = max(500 * 16 ** len(purifying) // 16, schedule.least_shots(least))
        if shots < needed:
            raise ValueError(
                f"shots={shots:,} is too few for {len(purifying)} purifying_wires here: give at "
                f"least {needed:,}{', or fewer twirls' * bool(twirls)}. Each wire needs 16 times "
                f"more; for many, {_PAPERS_CIRCUIT}."
            )
        prober = prober_for(states, system, purifying, executor, log, twirls)
        call: dict[str, Any] = {"function": "learn_transform", "shots": shots, "start": guess}
        call |= {"calibrate": calibrate, "confidence": float(confidence), "twirls": twirls}
        with log.running(call | describe(system, purifying, device), states, progress, shots):
            found = learn(prober, schedule, shots, risk, width=states[0].width, start=guess)
    circuits = sum(isinstance(state, Oracle) for state in states)
    queries, copies = circuits * found.shots, (2 - circuits) * found.shots
    return replace(found, confidence=float(confidence), queries=queries, copies=copies)


def read_twirls(twirls: int | None, method: str = "shallow") -> int | None:
    if twirls is not None and method != "shallow":
        raise ValueError(f'twirls needs method="shallow", got method={method!r}. Leave it out.')
    return None if twirls is None else whole_number("twirls", twirls)


def require_few(purifying: int) -> None:
    if purifying > MOST_QUBITS:
        raise ValueError(
            f"purifying_wires has {purifying} wires, counting any that purify the states' noise. "
            f"Shallow circuits serve {MOST_QUBITS} at most, since each needs 16 times more shots. "
            f"For more, {_PAPERS_CIRCUIT}."
        )


def takes_copies(states: tuple[GivenState, GivenState]) -> bool:
    if any(isinstance(state, Unpurified) for state in states):
        raise ValueError(
            "rho and sigma must be circuits or Copies, since shallow circuits act on purifying "
            'wires. For MixedCopies, use pu.estimate_fidelity with method="iterative".'
        )
    return not all(isinstance(state, Oracle) for state in states)


def prober_for(
    states: tuple[GivenState, GivenState],
    system: Labels,
    purifying: Labels,
    device: Executor | None,
    log: ShotLog,
    twirls: int | None,
    work_wires: WiresLike | None = None,
) -> Prober:
    copies, width = takes_copies(states), states[0].width
    rho, sigma = map(_circuit, states)
    if device is None:
        require_vectors(width, 6)
        kets = purification(rho, len(system)), purification(sigma, len(system))
        return IdealProber(*kets, copies, log, twirls or 1)
    if copies and device.holds_mps and width > _COPIED_ON_A_CHAIN:
        raise ValueError(
            f"rho and sigma are Copies on {width} wires, and the MPS backend "
            "cannot sample the Bell pairs that join two such chains. Give them as circuits."
        )
    labels = device_labels(device, system + purifying, work_wires, width * (1 + copies))
    return DeviceProber(device, (rho, sigma), len(system), labels[:width], labels[width:], twirls)


def _circuit(state: Any) -> Routine:
    return state.preparation if isinstance(state, Oracle) else state.preparation.circuit


def _read_start(start: Any, purifying: int) -> np.ndarray | None:
    if start is None:
        return None
    matrix = read_unitary("start", getattr(start, "unitary", start))
    if matrix.shape != (2**purifying,) * 2:
        raise ValueError(
            f"start has shape {tuple(matrix.shape)}, and must be a unitary on the {purifying} "
            "purifying_wires. Pass a result for the same wires, or None."
        )
    return np.asarray(qml.math.unwrap([matrix])[0], dtype=complex)
