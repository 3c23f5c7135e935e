"""Estimating the fidelity of two states with real shots."""

import math
from dataclasses import replace
from typing import Any, Literal

import pennylane as qml

from pl_uhlmann._checks import TooLargeError, fraction, one_of, whole_number
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.models import Oracle, Sampler, Unpurified, widened
from pl_uhlmann.access.states import Copies, MixedCopies, read_access
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.routine import Block, Routine, split_wires
from pl_uhlmann.estimation import spectral
from pl_uhlmann.estimation.degree import Search, at_the_limit, require_circuits, search
from pl_uhlmann.estimation.inputs import describe, read_states
from pl_uhlmann.estimation.plan import (
    METHODS,
    FidelityEstimate,
    Method,
    mixed_and_pure,
    plan_estimate,
    plan_overlap,
    require_one_model,
)
from pl_uhlmann.estimation.promises import simulated_purification
from pl_uhlmann.estimation.runner import DeviceRunner
from pl_uhlmann.estimation.shallow.estimate import estimate as shallow_estimate
from pl_uhlmann.estimation.shallow.transform import (
    prober_for,
    read_twirls,
    require_few,
    takes_copies,
)
from pl_uhlmann.estimation.statistics import estimation_bits
from pl_uhlmann.estimation.trials import random_phase_state
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.certificate import Promise, read_promise
from pl_uhlmann.qsp.sign import sign_within
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor
from pl_uhlmann.services.simulators import is_noisy_machine
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import count_given, read_parties, read_work_wires
from pl_uhlmann.typing import DeviceLike, FilePath, Seed, State, WiresLike

_NO_DEGREE = "shallow", "spectral"


def estimate_fidelity(
    rho: State,
    sigma: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    delta: float,
    confidence: float = 0.95,
    method: Method = "iterative",
    device: DeviceLike | None = None,
    seed: Seed = None,
    rank: int | None = None,
    s_min: float | None = None,
    work_wires: WiresLike | None = None,
    progress: bool = True,
    degree: Literal["auto"] | None = None,
    max_shots: int | None = None,
    checkpoint: FilePath | None = None,
    twirls: int | None = None,
) -> FidelityEstimate:
    """Estimates the root fidelity √F to within `delta`, with the given confidence.

    If both states are circuits and one is pure by its form, such as a ket on the system, every
    method works on their one overlap, with no transformation.

    Args:
        rho: A state, in any form that `UhlmannTransform` takes. The noise of a circuit is purified
            on further wires, if it leaves too few of `purifying_wires` idle.
        sigma: The second state, in the same access model: both circuits, or both copies.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system.
        delta: The error allowed in √F, not in F.
        confidence: The least probability of meeting that error.
        method: "iterative" adds no qubit, and of the methods with the paper's circuit takes the
            fewest queries or copies. "spectral" reads each singular value once, in one deep shot.
            For a few purifying wires it takes hundreds of times fewer queries, and no promise, but
            many more wires, and it needs circuits. "phase_estimation" is the paper's. "sampling"
            repeats one circuit of the paper's. "shallow" is `learn_transform`: it uses each state
            once a shot, needs no promise, and takes at most three purifying wires. "collective" is
            the paper's method that acts on all copies at once; its random purification is
            simulated by an equivalent draw, which reads the states.
        device: A device or its name. The default is `uhlmann.qubit`, or `uhlmann.mixed` for copies.
            The interval does not cover a device's noise, so one that has any gives a warning.
        seed: Makes the result reproducible, or warns that it does not reach the device's shots.
        rank: A promise on the rank of √σ √ρ.
        s_min: A promise on its least non-zero singular value.
        work_wires: Wires for everything else. None takes the device's others, or unused labels.
            Under query access, one more than needed makes the gate count linear in the width.
        progress: Whether to show a progress bar on long runs.
        degree: "auto" first searches as `find_degree` does, which pays for states of high rank. The
            search's queries are counted, and its risk is part of `confidence`.
        max_shots: The most to spend. If they run out first, the interval still holds, but is wider
            than `delta` asks, and a warning says so. With the same `checkpoint`, a higher limit
            tops the run up. If the limit had cut short the search of `degree="auto"`, the run keeps
            the degree that it fell back on.
        checkpoint: A file that keeps every shot as it comes back. After an error or an
            interruption, repeat the call to resume, and no shot is paid for twice.
        twirls: For the shallow method, as in `learn_transform`.

    Returns:
        The estimate, its interval, and the shots, queries and copies that it took.

    Raises:
        ValueError: If `checkpoint` is from a run with other states, settings or noise.
        DeviceError: If a service's task is cancelled, or keeps failing.

    >>> result = pu.estimate_fidelity(np.eye(2) / 2, [1, 0, 0, 0], [0], [1], delta=0.01, seed=1)
    >>> result.interval[0] <= 0.5**0.5 <= result.interval[1]
    True
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    delta, confidence = fraction("delta", delta), fraction("confidence", confidence)
    most = math.inf if max_shots is None else whole_number("max_shots", max_shots)
    if degree is not None and (one_of("degree", degree, ["auto"]) and method in _NO_DEGREE):
        raise ValueError(
            f'degree="auto" concerns a polynomial, and method="{method}" has none. Leave degree '
            "out."
        )
    twirls = read_twirls(twirls, method)
    with qml.QueuingManager.stop_recording():
        states = read_states(rho, sigma, system, purifying, measurer="estimate_fidelity")
        log = ShotLog(checkpoint, seed, device)
        traced_out = states[0].width - len(system)
        promise = read_promise(rank, s_min, "fidelity", most=2 ** min(len(system), traced_out))
        if device is None and one_of("method", method, METHODS) != "shallow":
            device = "uhlmann.qubit" if isinstance(states[0], Oracle) else "uhlmann.mixed"
        if method == "spectral":
            spectral.require_circuits(states)  # before a checkpoint is begun
        executor = None if device is None else Executor(device, log)
        _warn_of_noise(device, method)
        call: dict[str, Any] = {
            "function": "estimate_fidelity",
            "delta": delta,
            "confidence": confidence,
            "method": one_of("method", method, METHODS),
            "degree": degree,
            "rank": promise.rank,
            "s_min": promise.s_min,
            "twirls": twirls,
        }
        with log.running(call | describe(system, purifying, device), states, progress):
            overlap = (
                None if method == "collective" or twirls else _overlap(states, len(system), log)
            )
            if method == "shallow" and not overlap:
                require_few(traced_out)
                require_one_model(states)
                prober = prober_for(states, system, purifying, executor, log, twirls, work_wires)
                result = shallow_estimate(
                    prober, traced_out, takes_copies(states), delta, confidence, most
                )
            else:
                executor = executor or Executor("uhlmann.qubit", log)
                runner = DeviceRunner(executor, system + purifying, work_wires)
                if method == "spectral":
                    start, other = overlap or spectral.require_circuits(states)
                    aim = delta, confidence, most
                    result = spectral.estimate(start, other, len(system), runner, *aim)
                elif overlap:
                    result = _by_overlap(*overlap, runner, delta, confidence, method, most)
                else:
                    options = promise, method, degree is not None, most
                    result = _by_polynomial(states, traced_out, runner, delta, confidence, *options)
    if (width := result.interval[1] - result.interval[0]) > 2 * delta * (1 + 1e-9):
        warn(
            f"max_shots={max_shots} was reached with an interval of width {width:.2g}, which "
            f"holds, but is wider than the {2 * delta:g} that delta asks for."
        )
    return result


def _warn_of_noise(device: Any, method: str) -> None:
    """Before any shot is paid for."""
    if device is None or isinstance(device, str) or not is_noisy_machine(device):
        return
    size = "" if method == "shallow" else " This method's deep circuits can make that error large."
    warn(
        "device has noise, and the interval of estimate_fidelity holds only for perfect gates, so "
        f"it may miss the true value.{size} On such a device, use pu.learn_transform with "
        "calibrate=True."
    )


def _overlap(
    states: tuple[GivenState, GivenState], system: int, log: ShotLog
) -> tuple[Oracle, Oracle] | None:
    """`mixed_and_pure`, unless a checkpoint began with the transformation, and so keeps to it."""
    found = mixed_and_pure(states, system)
    return found if found and log.adopts("one overlap") else None


def _by_overlap(
    state: Oracle,
    pure: Oracle,
    runner: DeviceRunner,
    delta: float,
    confidence: float,
    method: str,
    most: float,
) -> FidelityEstimate:
    reserved = state.width - len(runner.state_wires)
    reserved += (method == "phase_estimation") * estimation_bits(2 * delta)
    spare = max(0, count_given(runner.work_wires) - reserved)
    return plan_overlap(state, pure, delta, method, spare).run(runner, confidence, most)


def _by_polynomial(
    states: tuple[GivenState, GivenState],
    purifying: int,
    runner: DeviceRunner,
    delta: float,
    confidence: float,
    promise: Promise,
    method: str,
    searches: bool,
    most: float,
) -> FidelityEstimate:
    """The methods with the long circuit. A search for the degree takes half of the risk."""
    risk, found = 1 - confidence, list[Search]()
    # The statistics get at least half of the interval's width, which bounds the estimation wires.
    reserved = 2 * states[0].width - len(runner.state_wires)
    reserved += (method == "phase_estimation") * estimation_bits(delta)

    def randomised(state: GivenState) -> Copy:
        purification, rng = simulated_purification(state, purifying), runner.device.log.rng
        return random_phase_state(purification, rng, mixed=isinstance(state, Unpurified))

    def searched(allowed: float, promise: Promise) -> SignPolynomial:
        # The search costs most, and less the more it may lose.
        allowed = max(allowed, min(0.5, 1.4 * delta))
        found.append(search(states, purifying, allowed, promise, risk / 2, runner, 0.9 * most))
        if (polynomial := found[0].polynomial).error_bound > allowed:
            raise TooLargeError(at_the_limit(polynomial, "√F", allowed))
        return polynomial

    if searches:
        require_circuits(states)
    plan = plan_estimate(
        states,
        purifying,
        delta,
        replace(promise, metric="root_fidelity"),
        method,
        spare_wires=max(0, count_given(runner.work_wires) - reserved),
        randomised=randomised,
        sign=searched if searches else sign_within,
    )
    if not searches:
        return plan.run(runner, confidence, most)
    result = plan.run(runner, 1 - risk / 2, most)
    return replace(
        result,
        confidence=confidence,
        queries=result.queries + found[0].queries,
        shots=result.shots + found[0].shots,
        max_depth=max(result.max_depth, found[0].max_depth),
    )


def is_maximally_mixed(
    rho: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    distance: float,
    **options: Any,
) -> bool:
    """The mixedness test: tells I/d from any state at least `distance` from it in trace distance.

    Between the two, either answer may come.

    Args:
        rho: The state, in any form that `estimate_fidelity` takes.
        system_wires: The wires of the state that is tested.
        purifying_wires: The state's other wires.
        distance: The least trace distance from I/d that must be noticed.
        **options: Passed to `estimate_fidelity`, such as `confidence`, `device` and `seed`.

    Returns:
        True for I/d and False for a state that far from it, with the estimator's confidence.

    >>> [pu.is_maximally_mixed(np.diag([p, 1 - p]), [0], [1], distance=0.3, seed=1)
    ...  for p in (0.5, 0.8)]
    [True, False]
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    missing = max(0, len(system) - len(purifying))
    wider = purifying + read_work_wires(None, missing, system + purifying, last=True)
    own = wider if isinstance(rho, MixedCopies) else purifying
    state = read_access("rho", rho, system, own, grow=True)
    width = max(len(system + wider), state.width)
    uniform: Routine = Block(width, tuple(bell_pairs(*split_wires(len(system), len(system)))))
    state = widened(state, width)
    sampled = isinstance(rho, (Copies, MixedCopies))
    target = Sampler(Copy(uniform, width)) if sampled else Oracle(uniform, width)
    # Far states have √F ≤ √(1 − distance²). The promise need hold only for I/d itself, because a
    # false one can only lower the estimate.
    gap = 1 - math.sqrt(1 - fraction("distance", distance, one=True) ** 2)
    states: tuple[Any, Any] = state, target  # read already, which only our own code may pass
    result = estimate_fidelity(
        *states, system, wider, delta=0.49 * gap, s_min=0.5 ** len(system), **options
    )
    return result.root_fidelity > 1 - gap / 2
