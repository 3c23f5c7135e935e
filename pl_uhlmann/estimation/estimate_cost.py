"""What an estimate costs, found by rehearsing it without any state."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import unitary_group

from pl_uhlmann._checks import TooLargeError, fraction, one_of, whole_number
from pl_uhlmann.access.models import Oracle, Unpurified
from pl_uhlmann.access.states import read_eigenvalue_min
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.circuits.random_purification import purification_gates
from pl_uhlmann.circuits.routine import COPIES, Block, Routine
from pl_uhlmann.closed_forms.clock import least_risk
from pl_uhlmann.estimation import spectral
from pl_uhlmann.estimation.cost import Access, Cost, any_sign, read_sizes, stand_in, with_spare
from pl_uhlmann.estimation.plan import METHODS, Method, plan_estimate, plan_overlap
from pl_uhlmann.estimation.shallow.estimate import predicted_circuits, predicted_shots
from pl_uhlmann.estimation.shallow.settings import MOST_QUBITS
from pl_uhlmann.estimation.shallow.transform import read_twirls, require_few, takes_copies
from pl_uhlmann.estimation.trials import Trial
from pl_uhlmann.qsp import MAX_DEGREE
from pl_uhlmann.qsp.certificate import Promise, read_promise
from pl_uhlmann.templates.planning import GivenState


class _Rehearsal:
    """Draws outcomes from their ideal distribution, and remembers the largest circuit."""

    least_shots = 1

    def __init__(self) -> None:
        self.angle, self.rng = 0.0, np.random.default_rng(0)
        self.spent = 0
        self.deepest: tuple[int, Routine] = (-1, Block(0))

    def hits(self, trial: Trial, about: Mapping[str, int], shots: int) -> int:
        rounds, self.spent = about["rounds"], self.spent + shots
        self.deepest = max(self.deepest, (rounds, trial.routine), key=lambda item: item[0])
        return int(self.rng.binomial(shots, math.sin((2 * rounds + 1) * self.angle) ** 2))

    def readings(self, routine: Routine, about: Mapping[str, int], shots: int) -> np.ndarray:
        self.deepest, self.spent = (about["bits"], routine), self.spent + shots
        return np.zeros(shots)


def estimate_cost(
    system_qubits: int,
    purifying_qubits: int,
    *,
    delta: float,
    confidence: float = 0.95,
    method: Method = "iterative",
    access: Access = "circuits",
    rank: int | None = None,
    s_min: float | None = None,
    eigenvalue_min: float | None = None,
    spare_wires: int = 0,
    twirls: int | None = None,
) -> Cost:
    """The cost of `estimate_fidelity` for states of this size.

    The iterative and collective methods adapt to their outcomes, so their figure is the greatest
    of 16 rehearsals over the range of F, and a run may take somewhat more. The shallow method's is
    a ceiling that holds with a wide margin for the hardest pair, which from copies is F = 0. The
    others' is exact. From copies, it refuses what `estimate_fidelity` would for its degree. On
    mixed copies of one qubit, the collective method's gates include those of `RandomPurification`.

    The result's `methods` compares the methods, and printing it names the cheapest. For the queries
    of a pair in which one state is pure, give `purifying_qubits=0`.

    Args:
        system_qubits: The number of system wires.
        purifying_qubits: The number of purifying wires.
        delta: The error allowed in √F.
        confidence: The least probability of meeting that error.
        method: The method of `estimate_fidelity`.
        access: How the states are given: "circuits", "copies" or "mixed_copies".
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.
        eigenvalue_min: For mixed copies, your promise that no non-zero eigenvalue of a state is
            below this.
        spare_wires: For circuits, how many work wires there are beyond those needed.
        twirls: For the shallow method, the random Pauli frames of each circuit. They multiply the
            circuits.

    Returns:
        The queries, copies, qubits and gates, worked out with no circuit built.

    >>> pu.estimate_cost(50, 50, delta=0.01, s_min=0.1).queries < 10**6
    True
    """
    system, purifying = read_sizes(system_qubits, purifying_qubits)
    promise = read_promise(rank, s_min, "fidelity", most=2 ** min(system, purifying))
    state = stand_in(access, system, purifying, read_eigenvalue_min(eigenvalue_min))
    aim = fraction("delta", delta), fraction("confidence", confidence)
    spare_wires = whole_number("spare_wires", spare_wires, 0)

    def rehearsed(name: str, spare: int) -> Cost:
        return _rehearsed(state, purifying, promise, name, spare, *aim)

    frames = read_twirls(twirls, one_of("method", method, METHODS)) or 1
    is_overlap = isinstance(state, Oracle) and not purifying and twirls is None
    if method == "spectral":
        cost = spectral.cost(
            spectral.require_circuits((state, state))[0], purifying, *aim, spare_wires
        )
    elif method == "shallow" and not is_overlap:
        require_few(purifying)
        cost = _shallow(state, purifying, *aim, frames)
    else:
        cost = rehearsed(method, spare_wires)
        reflected = state.width * (1 if is_overlap else 2)
        if isinstance(state, Oracle) and spare_wires < spare_taken(reflected, 1):
            cost = with_spare(cost, rehearsed(method, 1).two_qubit_gates)
    totals: dict[str, int] = {method: cost.queries + cost.copies}
    others = {}
    if method != "iterative":
        with contextlib.suppress(TooLargeError):
            others["iterative"] = rehearsed("iterative", spare_wires)
    if method != "shallow" and purifying <= MOST_QUBITS and not isinstance(state, Unpurified):
        others["shallow"] = (
            rehearsed("shallow", 0) if is_overlap else _shallow(state, purifying, *aim)
        )
    totals |= {name: other.queries + other.copies for name, other in others.items()}
    if isinstance(state, Oracle) and 1 - aim[1] >= least_risk(2**purifying):
        totals["spectral"] = spectral.predicted_queries(purifying, *aim)
    return replace(cost, methods=totals if len(totals) > 1 else None)


def _shallow(
    state: GivenState, purifying: int, delta: float, confidence: float, frames: int = 1
) -> Cost:
    copies = takes_copies((state, state))
    uses = 2 * predicted_shots(delta, confidence, purifying, copies, frames)
    gates = copies * state.width
    if purifying:
        generic = unitary_group.rvs(2**purifying, random_state=0)
        gates += Isometry(purifying, (generic,)).two_qubit_gates
    cost = Cost(0, uses * (not copies), uses * copies, state.width * (1 + copies), gates)
    return replace(cost, circuits=predicted_circuits(purifying, copies, frames))


def _rehearsed(
    state: GivenState,
    purifying: int,
    promise: Promise,
    method: str,
    spare_wires: int,
    delta: float,
    confidence: float,
) -> Cost:
    def randomised(_: Any) -> Copy:
        return Copy(Block(state.width + 1), state.width + 1)

    if isinstance(state, Oracle) and not purifying and method != "collective":
        plan = plan_overlap(state, state, delta, method, spare_wires)
    else:
        plan = plan_estimate(
            (state, state),
            purifying,
            delta,
            replace(promise, metric="root_fidelity"),
            method,
            spare_wires=spare_wires,
            randomised=randomised,
            sign=any_sign,
        )
    rehearsal, runs = _Rehearsal(), []
    for angle in np.linspace(0.05, 1.3, 16 if method in ("iterative", "collective") else 1):
        rehearsal.angle = angle
        runs.append(plan.run(rehearsal, confidence))
    worst, routine = max(runs, key=lambda run: run.queries + run.copies), rehearsal.deepest[1]
    gates, beyond = routine.two_qubit_gates, worst.degree > MAX_DEGREE
    if method == "collective" and isinstance(state, Unpurified) and state.width == 2:
        gates += 2 * purification_gates(-(-routine.counts[COPIES] // 2))
    return Cost(worst.degree, worst.queries, worst.copies, routine.size, gates, beyond)
