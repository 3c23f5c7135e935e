"""What a transformation costs, at any size and without building it."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, get_args

from pl_uhlmann._checks import TooLargeError, fraction, one_of, whole_number
from pl_uhlmann._report import readable, summary
from pl_uhlmann.access.models import Oracle, Sampler, Unpurified
from pl_uhlmann.access.states import read_eigenvalue_min
from pl_uhlmann.circuits.exponentiation import Copy, copies_per_time
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.circuits.purification import LEAST_IMPURITY, amplitude_promise, signal_repeats
from pl_uhlmann.circuits.routine import COPIES, Block
from pl_uhlmann.estimation.literature import orders_of_growth, paper_constants
from pl_uhlmann.qsp import MAX_DEGREE, SignPolynomial
from pl_uhlmann.qsp.certificate import Metric, Promise, read_promise
from pl_uhlmann.qsp.root import predicted_root_degree
from pl_uhlmann.qsp.sign import predicted_degree, sign_within
from pl_uhlmann.templates.planning import (
    ROUTES,
    GivenState,
    Route,
    allowed_impurity,
    plan_transform,
    polynomial_share,
    root_angle,
    root_weight,
)
from pl_uhlmann.templates.sequence import UPSILON_TIME, Exchange, Transform

Access: TypeAlias = Literal["circuits", "copies", "mixed_copies"]
ACCESS = get_args(Access)


@dataclass(frozen=True)
class Cost:
    """The price of a circuit or of an estimate. Printing it gives a comparison.

    Attributes:
        degree: The degree of the sign polynomial.
        queries: The runs of either state's circuit or its inverse.
        copies: The copies of either state.
        qubits: All qubits, the system's included. A mixed copy counts as its own wires.
        two_qubit_gates: Those of the deepest circuit, less any that make copies.
        extrapolated: Whether a degree is past `qsp.MAX_DEGREE`, so that nothing can be built and
            the figures are predictions. For the spectral method, whether they are scaled up from a
            smaller problem.
        paper: The degree, queries or copies that the paper's own constants give, where it has any.
        orders: Other approaches' orders of growth, with every constant and logarithm set to 1.
        with_spare_wire: The two-qubit gates with one more qubit, where that would lower them.
        methods: For an estimate, the queries or copies of each method that applies, if several do.
        circuits: For the shallow method, the most distinct circuits, twirled ones included.
        qubits_without_reset: For the spectral method, the qubits on a device that cannot measure
            and reset in mid-circuit. `qubits` are those on one that can.
    """

    degree: int
    queries: int
    copies: int
    qubits: int
    two_qubit_gates: int
    extrapolated: bool = False
    paper: dict[str, int] = field(default_factory=dict)
    orders: dict[str, int] = field(default_factory=dict)
    with_spare_wire: int | None = None
    methods: dict[str, int] | None = None
    circuits: int | None = None
    qubits_without_reset: int | None = None

    def __str__(self) -> str:
        unit = "copies" if self.copies else "queries"
        rows = {name: readable(getattr(self, name)) for name in ("degree", unit, "qubits")}
        rows["two-qubit gates"] = readable(self.two_qubit_gates)
        if self.with_spare_wire is not None:
            shorter = f"with one spare wire: {readable(self.with_spare_wire)}"
            rows["two-qubit gates"] = f"{rows['two-qubit gates']:<12} {shorter}"
        if self.qubits_without_reset is not None:
            without = f"without resets: {readable(self.qubits_without_reset)}"
            rows["qubits"] = f"{rows['qubits']:<12} {without}"
        for name, count in self.paper.items():
            rows[name] = f"{rows[name]:<12} the paper's constants: {readable(count)}"
        if not self.degree:
            del rows["degree"]
        if self.circuits is not None:
            rows["circuits"] = f"at most {readable(self.circuits)}"
        if totals := self.methods:
            best, *others = sorted(totals, key=totals.__getitem__)
            rest = " and ".join(f"{readable(totals[name])} for {name}" for name in others)
            rows["cheapest method"] = f"{best}: {readable(totals[best])} {unit}, against {rest}"
        beyond = " past the degree limit" if self.degree else ""
        text = summary(f"Cost (extrapolated{beyond})" if self.extrapolated else "Cost", rows)
        orders = {name: readable(count) for name, count in self.orders.items()}
        title = f"Orders of growth only, in {unit}: no constants, so not comparable with the above"
        return f"{text}\n{summary(title, orders)}" if orders else text


def stand_in(access: str, system: int, purifying: int, least: float) -> GivenState:
    """A state with no gates of its own."""
    width = system + purifying
    if one_of("access", access, ACCESS) == "circuits":
        return Oracle(Block(width), width)
    if access == "copies":
        return Sampler(Copy(Block(width), width))
    if purifying < system:
        raise ValueError('access="mixed_copies" needs purifying_qubits of at least system_qubits.')
    return Unpurified(Copy(Block(system), system), least, tuple(range(2 * system)), Block(width))


def read_sizes(system_qubits: int, purifying_qubits: int) -> tuple[int, int]:
    return whole_number("system_qubits", system_qubits), whole_number(
        "purifying_qubits", purifying_qubits, 0
    )


def any_sign(delta: float, promise: Promise) -> SignPolynomial:
    """Past the limit, a polynomial that has a degree and cannot be evaluated."""
    try:
        return sign_within(delta, promise)
    except TooLargeError:
        return SignPolynomial(
            max(MAX_DEGREE + 2, predicted_degree(delta, promise)), math.nan, delta
        )


def transform_cost(
    system_qubits: int,
    purifying_qubits: int,
    *,
    access: Access = "circuits",
    delta: float = 0.05,
    rank: int | None = None,
    s_min: float | None = None,
    metric: Metric = "fidelity",
    route: Route = "reflections",
    eigenvalue_min: float | None = None,
    spare_wires: int = 0,
    gates_per_query: int = 0,
) -> Cost:
    """The cost of `UhlmannTransform` for states of this size.

    For a template that you hold, `qml.specs` and `qml.estimator.estimate` count its very gates.

    Args:
        system_qubits: The number of system wires.
        purifying_qubits: The number of purifying wires.
        access: "circuits", "copies" or "mixed_copies".
        delta: The error allowed, in `metric`.
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.
        metric: "fidelity" bounds the loss of fidelity on these states. "diamond" bounds the
            distance from the exact transformation on any input, and needs `s_min`.
        route: From copies, "reflections" is our shorter circuit, and "upsilon" the paper's.
        eigenvalue_min: For mixed copies, your promise that no non-zero eigenvalue of a state is
            below this.
        spare_wires: For circuits, work wires beyond those needed.
        gates_per_query: For circuits, the two-qubit gates of each, none of them cancelling.

    Returns:
        The degree, queries, copies, qubits and gates, beside the paper's figures.

    >>> print(pu.transform_cost(50, 50, rank=2))
    Cost
      degree           57           the paper's constants: 35,319
      queries          114          the paper's constants: 70,638
      qubits           200
      two-qubit gates  3,172,394    with one spare wire: 33,034
    Orders of growth only, in queries: no constants, so not comparable with the above
      tomography   ...
    """
    system, purifying = read_sizes(system_qubits, purifying_qubits)
    delta, least = fraction("delta", delta), read_eigenvalue_min(eigenvalue_min)
    promise = read_promise(rank, s_min, metric, most=2 ** min(system, purifying))
    state = stand_in(access, system, purifying, least)
    if one_of("route", route, ROUTES) == "upsilon" and isinstance(state, Oracle):
        raise ValueError('route="upsilon" needs copies. Set access="copies" or "mixed_copies".')
    spare_wires = whole_number("spare_wires", spare_wires, 0)
    gates_per_query = whole_number("gates_per_query", gates_per_query, 0)
    if isinstance(state, Oracle):
        spare = spare_taken(state.width, spare_wires)
        polynomial = any_sign(delta, promise)
        routine = Transform(Exchange(state, state, purifying, polynomial, spare=spare), delta)
        queries = 2 * polynomial.degree
        gates = routine.two_qubit_gates + queries * gates_per_query
        beyond = polynomial.degree > MAX_DEGREE
        cost = Cost(polynomial.degree, queries, 0, system + routine.size, gates, beyond)
        if spare < spare_taken(state.width, 1):
            spared = Transform(replace(routine.exchange, spare=1), delta).two_qubit_gates
            cost = with_spare(cost, spared + queries * gates_per_query)
    else:
        try:
            routine = plan_transform((state, state), purifying, delta, promise, route=route)
        except TooLargeError:
            cost = _predicted_copies(state, purifying, delta, promise, route)
        else:
            degree = len(routine.exchange.phases.times) + 1
            copies = routine.counts[COPIES]
            cost = Cost(degree, 0, copies, system + routine.size, routine.two_qubit_gates)
    return replace(
        cost,
        paper=paper_constants(access, delta, promise),
        orders=orders_of_growth(access, 2**system, 2**purifying, delta, promise, least),
    )


def with_spare(cost: Cost, gates: int) -> Cost:
    return replace(cost, with_spare_wire=gates) if gates < cost.two_qubit_gates else cost


def _predicted_copies(
    state: Sampler | Unpurified, purifying: int, delta: float, promise: Promise, route: str
) -> Cost:
    """`plan_transform` with predicted degrees, and every reflection taken to last π."""
    mixed, upsilon = isinstance(state, Unpurified), route == "upsilon"
    angle = min(0.1, root_angle((state, state), delta, promise))
    left = delta - root_weight(promise) * angle
    promise = replace(promise, s_min=max(0.0, promise.s_min - angle), sine=upsilon)
    part = polynomial_share(left, promise, mixed)
    degree = predicted_degree(part, promise)
    time = degree * (UPSILON_TIME if upsilon else math.pi)
    steps = int(time * copies_per_time(time, (left - part) / (1 + mixed), not (mixed or upsilon)))
    system = state.width - purifying
    # A partial swap has 8 two-qubit gates a qubit, and Υ's controlled swap 7 a qubit.
    gates = 8 * (state.width + purifying + 1) + 7 * state.width + 1 if upsilon else 8 * state.width
    qubits = 2 * state.width + (3 + 2 * state.width if upsilon else 1 + state.width)
    each = 1
    if isinstance(state, Unpurified):
        impurity = allowed_impurity(degree, left - part, route)
        amplitude = amplitude_promise(0.78, angle / 2, state.dimension)
        attempts = predicted_degree(math.sqrt(max(LEAST_IMPURITY, impurity) / 4), amplitude)
        inner = attempts * predicted_root_degree(angle / 2, state.dimension, state.eigenvalue_min)
        each = inner * signal_repeats(inner, 0.75 * impurity)
        gates += (1 + upsilon) * each * (8 * system + 9)
        qubits += 4 + system
    return Cost(degree, 0, (1 + upsilon) * steps * each, qubits, steps * gates, extrapolated=True)
