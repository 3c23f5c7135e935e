"""One estimation from start to end, on any means of running its circuits."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, get_args

import numpy as np

from pl_uhlmann._report import readable, summary
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.noise import leaves
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.circuits.routine import COPIES, Block, Routine
from pl_uhlmann.estimation import statistics
from pl_uhlmann.estimation.trials import (
    CollectiveCircuits,
    OverlapCircuits,
    QueryCircuits,
    SampleCircuits,
    Trial,
)
from pl_uhlmann.measurements.pure_states import is_pure_target
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.certificate import Promise
from pl_uhlmann.qsp.sign import predicted_degree, sign_within
from pl_uhlmann.templates.planning import GivenState, Roots
from pl_uhlmann.templates.sequence import Exchange

Method: TypeAlias = Literal[
    "iterative", "phase_estimation", "sampling", "collective", "shallow", "spectral"
]
METHODS = get_args(Method)


@dataclass(frozen=True)
class FidelityEstimate:
    """What `estimate_fidelity` found, and what it used.

    Attributes:
        root_fidelity: The estimate of √F. It is within `delta` of both ends of `interval`, unless
            `max_shots` was reached.
        interval: Holds √F with the stated confidence, all biases of the circuit included.
        confidence: That confidence.
        method: The method used.
        degree: The degree of the sign polynomial, or 0 where there is none: for the shallow and
            the spectral method, and if a state is pure.
        queries: The runs of either state's circuit or its inverse, over all shots.
        copies: The copies of either state, over all shots.
        shots: The shots that came back, over all circuits.
        max_depth: The most queries, or copies, in one shot.
    """

    root_fidelity: float
    interval: tuple[float, float]
    confidence: float
    method: str
    degree: int
    queries: int
    copies: int
    shots: int
    max_depth: int

    @property
    def fidelity(self) -> float:
        """The estimate of F."""
        return self.root_fidelity**2

    def __str__(self) -> str:
        low, high = self.interval
        used = "copies" if self.copies else "queries"
        rows = {
            "root fidelity": f"{self.root_fidelity:.4f}",
            "interval": f"[{low:.4f}, {high:.4f}] at {100 * self.confidence:g}%",
            "degree": readable(self.degree),
            used: f"{readable(self.copies or self.queries)} in {readable(self.shots)} shots",
            "greatest depth": f"{readable(self.max_depth)} {used}",
        }
        if not self.degree:
            del rows["degree"]
        return summary(f"Fidelity estimate ({self.method})", rows)


class Runner(Protocol):
    """`about` names a circuit: its degree, and its rounds of amplification or bits of phase."""

    @property
    def least_shots(self) -> int: ...

    @property
    def spent(self) -> int:
        """The shots that have come back so far, any padding included."""

    def hits(self, trial: Trial, about: Mapping[str, int], shots: int) -> int: ...

    def readings(self, routine: Routine, about: Mapping[str, int], shots: int) -> np.ndarray: ...


def central_estimate(best: float, low: float, high: float, delta: float) -> float:
    """The point nearest to `best` that is within `delta` of both ends, if there is one."""
    if high - low > 2 * delta * (1 + 1e-9):
        return min(max(best, low), high)
    return min(max(best, high - delta), low + delta)


@dataclass(frozen=True)
class Plan:
    """√F lies from `slack` below the circuits' amplitude to `slack` plus the polynomial's above."""

    circuits: QueryCircuits | OverlapCircuits | SampleCircuits | CollectiveCircuits
    polynomial: SignPolynomial | None
    method: str
    delta: float
    slack: float = 0.0
    bias: float = 0.0

    @property
    def sampled(self) -> bool:
        return not isinstance(self.circuits, (QueryCircuits, OverlapCircuits))

    def run(self, runner: Runner, confidence: float, most: float = math.inf) -> FidelityEstimate:
        """It stops short once the runner has spent the `most` shots."""
        used: list[tuple[int, int]] = []
        trials: dict[int, Trial] = {}
        start, polynomial = runner.spent, self.polynomial
        degree, loss = (polynomial.degree, polynomial.error_bound) if polynomial else (0, 0.0)

        def book(routine: Routine, overlaps: int) -> None:
            depth = routine.counts[COPIES] if self.sampled else overlaps * (2 * degree + 2)
            used.append((depth, runner.spent - start - sum(shots for _, shots in used)))

        def left() -> float:
            return most - runner.spent if most - runner.spent >= runner.least_shots else 0

        def hits(rounds: int, shots: int) -> int:
            if rounds not in trials:
                trials[rounds] = self.circuits.amplified(rounds)
            count = runner.hits(trials[rounds], {"degree": degree, "rounds": rounds}, shots)
            book(trials[rounds].routine, 2 * rounds + 1)
            return count

        def readings(bits: int, shots: int) -> np.ndarray:
            routine = self.circuits.phase_estimation(bits)
            outcomes = runner.readings(routine, {"degree": degree, "bits": bits}, shots)
            book(routine, 2 ** (bits + 1) - 1)
            return outcomes

        aim = min(0.9, 2 * self.delta - loss - 2 * self.slack), 1 - confidence, self.bias
        if self.method == "phase_estimation":
            found = statistics.by_phase_estimation(readings, *aim, left())
        elif self.method in ("sampling", "shallow"):
            found = statistics.by_sampling(hits, *aim, left())
        else:
            found = statistics.by_iteration(hits, *aim, left)
        low, high = max(0.0, found.low - self.slack), min(1.0, found.high + loss + self.slack)
        total = sum(depth * shots for depth, shots in used)
        return FidelityEstimate(
            root_fidelity=central_estimate(found.best, low, high, self.delta),
            interval=(low, high),
            confidence=confidence,
            method=self.method,
            degree=degree,
            queries=0 if self.sampled else total,
            copies=total if self.sampled else 0,
            shots=sum(shots for _, shots in used),
            max_depth=max((depth for depth, _ in used), default=0),
        )


def _polynomial_error(room: float, promise: Promise, method: str) -> float:
    """The polynomial's part of an interval of width `room` that makes the whole cheapest."""
    power = 2 if method == "sampling" else 1
    parts = [share * room for share in ((0.08, 0.2) if promise.s_min else ()) + (1 / (1 + power),)]
    return min(parts, key=lambda part: predicted_degree(part, promise) / (room - part) ** power)


def require_one_model(states: tuple[GivenState, GivenState]) -> None:
    if sum(isinstance(state, Oracle) for state in states) == 1:
        raise ValueError(
            "rho and sigma mix a circuit with copies, and each estimator needs one access model. "
            "Wrap both in pu.Copies, or neither."
        )


def mixed_and_pure(
    states: tuple[GivenState, GivenState], system: int
) -> tuple[Oracle, Oracle] | None:
    """If both are circuits and one is pure by its form: the other, and that one on the system."""
    for state, other in states, states[::-1]:
        if (
            isinstance(state, Oracle)
            and isinstance(other, Oracle)
            and is_pure_target(other, system)
        ):
            return state, Oracle(Block(system, tuple(leaves(other.preparation))), system)
    return None


def plan_overlap(state: Oracle, pure: Oracle, delta: float, method: str, spare_wires: int) -> Plan:
    """The shallow method has no unitary to learn here, and only counts outcomes."""
    spare = spare_taken(state.width + (method == "phase_estimation"), min(1, spare_wires))
    return Plan(OverlapCircuits(state, pure, spare), None, method, delta)


def plan_estimate(
    states: tuple[GivenState, GivenState],
    purifying: int,
    delta: float,
    promise: Promise,
    method: str,
    *,
    spare_wires: int = 0,
    randomised: Callable[[GivenState], Copy] | None = None,
    sign: Callable[[float, Promise], SignPolynomial] = sign_within,
) -> Plan:
    """`randomised` gives the copies that the collective method makes of a state.

    `sign` designs the polynomial under query access, where a cost report needs only its degree.
    """
    rho, sigma = states
    require_one_model(states)
    if method == "collective" and isinstance(rho, Oracle):
        raise ValueError('method="collective" acts on copies. Wrap the states in pu.Copies.')
    if isinstance(rho, Oracle) and isinstance(sigma, Oracle):
        polynomial = sign(_polynomial_error(2 * delta, promise, method), promise)
        # A second spare wire would change the circuits that stored checkpoints resume with.
        spare = spare_taken(2 * rho.width, min(1, spare_wires))
        exchange = Exchange(rho, sigma, purifying, polynomial, spare=spare)
        return Plan(QueryCircuits(exchange), polynomial, method, delta)
    if method == "collective" and randomised is not None:
        polynomial = sign_within(_polynomial_error(2 * delta, promise, method), promise)
        copies = randomised(rho), randomised(sigma)
        together = CollectiveCircuits(copies, purifying, polynomial, bias=0.02)
        return Plan(together, polynomial, method, delta, bias=together.bias)

    roots, left = Roots.for_share(states, delta, promise)
    promise = roots.weakened(promise)
    polynomial = sign_within(_polynomial_error(2 * left, promise, method), promise)
    # Near an amplitude of 0, sampling sees the square root of the bias.
    bias = {"sampling": left**2 / 16, "phase_estimation": 0.1}.get(method, 0.02)
    sampled = SampleCircuits(roots, purifying, polynomial, bias)
    return Plan(sampled, polynomial, method, delta, delta - left, bias)
