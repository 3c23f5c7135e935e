"""Estimating the fidelity of two states with real shots."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import TooLargeError, fraction, one_of
from pl_uhlmann._report import progress_bar
from pl_uhlmann.access.models import Oracle, Sampler, Unpurified, widened
from pl_uhlmann.access.states import (
    Copies,
    MixedCopies,
    read_access,
)
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.matrices import amplitude_noise
from pl_uhlmann.circuits.routine import Block, Routine, split_wires
from pl_uhlmann.devices.executor import Executor
from pl_uhlmann.engines.density.engine import needs_density
from pl_uhlmann.engines.density.routines import Sources
from pl_uhlmann.engines.density.state import DensityMatrix
from pl_uhlmann.engines.memory import require_vectors
from pl_uhlmann.engines.seeding import generator
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.estimation.degree import at_the_limit, require_circuits, search
from pl_uhlmann.estimation.inputs import read_states
from pl_uhlmann.estimation.plan import METHODS, FidelityEstimate, plan_estimate, require_one_model
from pl_uhlmann.estimation.runner import DeviceRunner
from pl_uhlmann.estimation.shallow.estimate import estimate as shallow_estimate
from pl_uhlmann.estimation.shallow.transform import prober_for, require_few, takes_copies
from pl_uhlmann.estimation.statistics import estimation_bits
from pl_uhlmann.estimation.trials import random_phase_state
from pl_uhlmann.math.arrays import DOUBLE
from pl_uhlmann.math.factored_fidelity import PurifiedPair
from pl_uhlmann.math.factors import root_factor
from pl_uhlmann.math.purifications import purification_on
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.certificate import Promise, read_promise
from pl_uhlmann.qsp.sign import sign_within
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import count_given, read_parties, read_work_wires
from pl_uhlmann.typing import DeviceLike, Seed, State, WiresLike


def simulated_purification(state: GivenState, purifying: int) -> np.ndarray:
    """The state as a d_A × d_B matrix, read from a simulator."""
    sources = Sources(np.ones(1), {})
    if isinstance(state, Unpurified):
        ket = purification_on(sources.density(state.copy), 2**purifying)
    else:
        ket = sources.ket(state.preparation)
    return ket.reshape(-1, 2**purifying)


def estimate_fidelity(
    rho: State,
    sigma: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    delta: float,
    confidence: float = 0.95,
    method: str = "iterative",
    device: DeviceLike | None = None,
    seed: Seed = None,
    rank: int | None = None,
    s_min: float | None = None,
    work_wires: WiresLike | None = None,
    progress: bool = True,
    degree: str | None = None,
) -> FidelityEstimate:
    """Estimates the root fidelity √F to within `delta`, with the given confidence.

    Args:
        rho: A state, in any form that `UhlmannTransform` takes. The noise of a circuit is purified
            on further wires, if it leaves too few of `purifying_wires` idle.
        sigma: Another, in the same access model.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system.
        delta: The error allowed in √F, not in F.
        confidence: The least probability of meeting it.
        method: "iterative" adds no qubit and takes the fewest queries or copies.
            "phase_estimation" is the paper's. "sampling" repeats one circuit of the paper's.
            "shallow" is `learn_transform`: it uses each state once a shot, needs no promise, and
            takes at most three purifying wires.
            "collective" is the paper's method that acts on all copies at once; its random
            purification is simulated by an equivalent draw, which reads the states.
        device: A device or its name. The default is `uhlmann.qubit`, or `uhlmann.mixed` for copies.
        seed: Makes the result reproducible, or warns that it does not reach the device's shots.
        rank: A promise on the rank of √σ √ρ.
        s_min: A promise on its least non-zero singular value.
        work_wires: Wires for everything else. None takes the device's others, or unused labels.
            Under query access, one more than needed makes the gate count linear in the width.
        progress: Whether to show a progress bar on long runs.
        degree: "auto" first searches as `find_degree` does, which pays for states of high rank.
            The search's queries are counted, and its risk is part of `confidence`.

    >>> result = pu.estimate_fidelity(np.eye(2) / 2, [1, 0, 0, 0], [0], [1], delta=0.01, seed=1)
    >>> result.interval[0] <= 0.5**0.5 <= result.interval[1]
    True
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    delta, confidence = fraction("delta", delta), fraction("confidence", confidence)
    with qml.QueuingManager.stop_recording():
        states = read_states(rho, sigma, system, purifying)
    traced_out = states[0].width - len(system)
    promise = read_promise(rank, s_min, "fidelity", most=2 ** min(len(system), traced_out))
    if degree is not None and (one_of("degree", degree, ["auto"]) and method == "shallow"):
        raise ValueError('degree="auto" concerns a polynomial, and method="shallow" has none.')
    rng = generator(seed)
    # The statistics get at least half of the interval's width, which bounds the estimation wires.
    reserved = states[0].width + (method == "phase_estimation") * estimation_bits(delta)

    def randomised(state: GivenState) -> Copy:
        purification = simulated_purification(state, traced_out)
        return random_phase_state(purification, rng, mixed=isinstance(state, Unpurified))

    with qml.QueuingManager.stop_recording(), progress_bar(progress, "circuits") as bar:
        if one_of("method", method, METHODS) == "shallow":
            require_few(traced_out)
            require_one_model(states)
            own = None if device is None else Executor(device, seed, rng)
            return shallow_estimate(
                prober_for(states, system, purifying, own, rng, work_wires),
                traced_out,
                takes_copies(states),
                delta=delta,
                confidence=confidence,
                least=1 if own is None else own.least_shots,
                rng=rng,
                tick=lambda _: bar.update(),
            )
        if device is None:
            device = "uhlmann.qubit" if isinstance(states[0], Oracle) else "uhlmann.mixed"
        runner = DeviceRunner(Executor(device, seed, rng), system + purifying, work_wires, bar)
        promise, searches = replace(promise, metric="root_fidelity"), []
        risk = 1 - confidence

        def searched(allowed: float, promise: Promise) -> SignPolynomial:
            # The search costs most, and less the more it may lose.
            allowed = max(allowed, min(0.5, 1.4 * delta))
            searches.append(search(states, traced_out, allowed, promise, risk / 2, runner))
            if (polynomial := searches[0].polynomial).error_bound > allowed:
                raise TooLargeError(at_the_limit(polynomial, "√F", allowed))
            return polynomial

        if degree is not None:
            require_circuits(states)
        plan = plan_estimate(
            states,
            traced_out,
            delta,
            promise,
            method,
            spare_wires=max(0, count_given(work_wires) - reserved - traced_out + len(purifying)),
            randomised=randomised,
            sign=sign_within if degree is None else searched,
        )
        if not searches:
            return plan.run(runner, confidence)
        result, (found,) = plan.run(runner, 1 - risk / 2), searches
    return replace(
        result,
        confidence=confidence,
        queries=result.queries + found.queries,
        shots=result.shots + found.shots,
        max_depth=max(result.max_depth, found.max_depth),
    )


def promises(
    rho: State, sigma: State, system_wires: WiresLike, purifying_wires: WiresLike
) -> dict[str, Any]:
    """The exact `rank` and `s_min` of two states, read from a simulator, to pass on with `**`.

    No circuit could learn these so cheaply. They stop being true when the states change.

    >>> pu.promises(np.eye(2) / 2, [1, 0, 0, 0], [0], [1])
    {'rank': 1, 's_min': 0.7071...}
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    states = read_states(rho, sigma, system, purifying)
    first, second = (_simulated_factor(state, len(system)) for state in states)
    values = PurifiedPair(first, second).values()
    noise = sum(amplitude_noise(s.preparation) for s in states if not isinstance(s, Unpurified))
    if any(isinstance(state, Unpurified) or _as_density(state, len(system)) for state in states):
        noise += 500 * DOUBLE
    values = values[values > 2 * noise]
    # Rounding must not turn the promise into a false one.
    return {
        "rank": max(1, len(values)),
        "s_min": float(values.min(initial=1.0) - noise) * (1 - 1e-9),
    }


def _as_density(state: GivenState, system: int) -> Preparation | None:
    """The state's circuit, if it is simulated as a density matrix."""
    if not isinstance(state, Oracle):
        return None
    preparation = Preparation.of_routine(state.preparation, system)
    return preparation if needs_density(preparation) else None


def _simulated_factor(state: GivenState, system: int) -> np.ndarray:
    if (noisy := _as_density(state, system)) is not None:
        return root_factor(DensityMatrix().run(noisy.operations, noisy.kept).matrix(noisy.kept))
    require_vectors(state.width, 6)
    return simulated_purification(state, state.width - system)


def is_maximally_mixed(
    rho: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    distance: float,
    **options: Any,
) -> bool:
    """The mixedness test: tells I/d from any state at least `distance` from it in trace distance.

    Between the two, either answer may come. `options` go to `estimate_fidelity`.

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
    result = estimate_fidelity(
        state, target, system, wider, delta=0.49 * gap, s_min=0.5 ** len(system), **options
    )
    return result.root_fidelity > 1 - gap / 2
