"""The degree that two given states need, certified by running circuits on them.

docs/degree.md derives the bound.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import TooLargeError, fraction
from pl_uhlmann._report import readable, summary
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.estimation.inputs import describe, read_states
from pl_uhlmann.estimation.runner import DeviceRunner
from pl_uhlmann.estimation.statistics import clopper_pearson
from pl_uhlmann.estimation.trials import Trial
from pl_uhlmann.qsp import MAX_DEGREE, SignPolynomial
from pl_uhlmann.qsp.certificate import Promise
from pl_uhlmann.qsp.sign import least_value, sign_of_degree, sign_within
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.real_block import RealBlock
from pl_uhlmann.templates.registers import read_parties
from pl_uhlmann.templates.sequence import Exchange
from pl_uhlmann.typing import DeviceLike, FilePath, Seed, State, WiresLike

_STEP = 1.35  # from one degree to the next
_FAILURES_AT_GOAL = 48  # how many a full trial would see if it just met the goal
_LOOKS = 1 / 32, 1 / 8, 1 / 3, 1


@dataclass(frozen=True)
class FoundDegree:
    """What `find_degree` found.

    Attributes:
        degree: The degree to pass on as `degree=`, with no promise.
        error_bound: The most that F loses at this degree, with the stated confidence. It exceeds
            `delta` only if the search reached the degree limit, and then there is a warning.
        queries: The runs of either state's circuit or its inverse that the search took.
        shots: Its shots, over all circuits.
    """

    degree: int
    error_bound: float
    queries: int
    shots: int

    def __str__(self) -> str:
        rows = {
            "degree": readable(self.degree),
            "error bound on F": f"{self.error_bound:.2g}",
            "queries": f"{readable(self.queries)} in {readable(self.shots)} shots",
        }
        return summary("Degree found", rows)


class Search(NamedTuple):
    """The polynomial's `error_bound` is in the promise's metric, and holds for these states."""

    polynomial: SignPolynomial
    queries: int
    shots: int
    max_depth: int


def find_degree(
    rho: State,
    sigma: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    delta: float,
    confidence: float = 0.95,
    device: DeviceLike | None = None,
    seed: Seed = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> FoundDegree:
    """Finds a degree at which these two states lose at most `delta` of F, by running circuits.

    The default degree pays for the worst states of their size. Physical states, whose spectra fall
    fast, need far less. This needs no promise, and its degree is never above the default. It falls
    back to the default whenever each state has about delta/2 of its weight outside the other's
    support, which can be so even at F = 0.96. Its
    circuits take twice the states' wires, and one more.

    Args:
        rho: A circuit, a state vector or a density matrix. `Copies` is refused, because the search
            inverts the circuit.
        sigma: The second state, in any form that `rho` takes.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system.
        delta: The error allowed in F.
        confidence: The least probability that the bound holds, over the whole search.
        device: A device or its name. The default is `uhlmann.qubit`.
        seed: Makes the result reproducible, or warns that it does not reach the device's shots.
        progress: Whether to show a progress bar on long runs.
        checkpoint: A file that keeps every shot as it comes back. After an error or an
            interruption, repeat the call to resume, and no shot is paid for twice.

    Returns:
        The degree, the loss of F that it is shown to stay within, and the cost of the search.

    Raises:
        ValueError: If `checkpoint` is from a run with other states, settings or noise.
        DeviceError: If a service's task is cancelled, or keeps failing.

    >>> rest = [qml.H(wire) for wire in range(1, 4)]
    >>> rho, sigma = ([qml.RY(angle, 0), qml.CNOT([0, 4]), *rest] for angle in (1.0, 1.5))
    >>> found = pu.find_degree(rho, sigma, range(4), range(4, 8), delta=0.02, seed=1)
    >>> found.degree < 100 < 1000 < pu.transform_cost(4, 4, delta=0.02).degree
    True
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    delta, risk = fraction("delta", delta), 1 - fraction("confidence", confidence)
    log, device = ShotLog(checkpoint, seed, device), "uhlmann.qubit" if device is None else device
    runner = DeviceRunner(Executor(device, log), system + purifying, None)
    call = {"function": "find_degree", "delta": delta, "confidence": float(confidence)}
    with qml.QueuingManager.stop_recording():
        states = read_states(rho, sigma, system, purifying)
        traced_out = states[0].width - len(system)
        promise = Promise(2 ** min(len(system), traced_out))
        with log.running(call | describe(system, purifying, device), states, progress):
            found = search(states, traced_out, delta, promise, risk, runner)
    polynomial = found.polynomial
    if polynomial.error_bound > delta:
        warn(at_the_limit(polynomial, "F", delta))
    return FoundDegree(polynomial.degree, polynomial.error_bound, found.queries, found.shots)


def at_the_limit(polynomial: SignPolynomial, of: str, wanted: float) -> str:
    return (
        f"The search reached the degree limit of {polynomial.degree:,}, where it certified a loss "
        f"of {polynomial.error_bound:.2g} in {of}, not the {wanted:.2g} that delta needs. Raise "
        "delta, or promise a rank or an s_min."
    )


def require_circuits(states: tuple[GivenState, GivenState]) -> tuple[Oracle, Oracle]:
    rho, sigma = states
    if not (isinstance(rho, Oracle) and isinstance(sigma, Oracle)):
        raise ValueError(
            "rho or sigma is given as copies, and the search for a degree undoes their circuits. "
            "Give the circuits, or a promise in place of the search."
        )
    return rho, sigma


def search(
    states: tuple[GivenState, GivenState],
    purifying: int,
    allowed: float,
    promise: Promise,
    risk: float,
    runner: DeviceRunner,
    most: float = math.inf,
) -> Search:
    """Tries rising degrees, up to the one that the promise alone certifies.

    A degree is accepted by one test, on all its shots. The earlier looks can only reject it, which
    costs no risk. So the risk is shared among the degrees and their two directions. A
    degree that could take the runner past the `most` shots is not tried.
    """
    rho, sigma = require_circuits(states)
    squared = promise.metric == "fidelity"
    goal = 1 - math.sqrt(1 - allowed) if squared else allowed
    try:
        sure = sign_within(allowed, promise)
    except TooLargeError:
        sure = None
    degrees = [*_ladder(sure.degree if sure else MAX_DEGREE), *[MAX_DEGREE] * (sure is None)]
    full = max(math.ceil(_FAILURES_AT_GOAL / goal), 32 * runner.least_shots)
    queries, start, depth = 0, runner.spent, 0
    for degree in degrees:
        if runner.spent + 2 * full + 2 * len(_LOOKS) * runner.least_shots > most:
            break
        if (upcoming := runner.device.log.upcoming) and "direction" not in upcoming:
            break  # a lower limit ended it here before, and the shots since then are to be kept
        polynomial, depth = sign_of_degree(degree, promise), 2 * degree + 1
        ways = (rho, sigma), (sigma, rho)
        blocks = [RealBlock(Exchange(a, b, purifying, polynomial)) for a, b in ways]
        failures, done = np.zeros(2, dtype=int), 0
        for look in _LOOKS if degree < MAX_DEGREE else (1,):
            more = math.ceil(look * full) - done
            before = runner.spent
            for way, block in enumerate(blocks):
                about = {"degree": degree, "direction": way}
                failures[way] += more - runner.hits(Trial(block, block.flags), about, more)
            done, queries = done + more, queries + (runner.spent - before) * depth
            if math.sqrt(failures.prod()) > 0.6 * goal * done + math.sqrt(goal * done):
                break
        if done < full:
            continue
        upper = clopper_pearson(failures, full, risk / len(degrees), 0.0)[1]
        loss = min(1.0, math.sqrt(upper.prod()) / (1 + min(0.0, least_value(polynomial))))
        error = min(polynomial.error_bound, loss * (2 - loss) if squared else loss)
        if error <= allowed or degree == MAX_DEGREE:
            return Search(
                replace(polynomial, error_bound=error), queries, runner.spent - start, depth
            )
    if sure is None:
        raise ValueError("max_shots ended the search before it found a degree. Raise max_shots.")
    return Search(sure, queries, runner.spent - start, depth)


def _ladder(below: int) -> Iterator[int]:
    degree = 3
    while degree < below:
        yield degree
        degree = max(degree + 2, int(_STEP * degree) | 1)
