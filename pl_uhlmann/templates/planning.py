"""Sharing delta among the polynomial, the exponentiation and the purification of copies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

from pl_uhlmann.access.models import Access, Oracle, Sampler, Unpurified
from pl_uhlmann.circuits.exponentiation import copies_per_time, require_copies
from pl_uhlmann.circuits.routine import COPIES
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.certificate import Promise
from pl_uhlmann.qsp.phases import Solver
from pl_uhlmann.qsp.root import RootPolynomial, root_within
from pl_uhlmann.qsp.sign import choose_sign, predicted_degree
from pl_uhlmann.templates.sequence import UPSILON_TIME, Exchange, Transform, UpsilonExchange

Route: TypeAlias = Literal["reflections", "upsilon"]
ROUTES = get_args(Route)
GivenState: TypeAlias = Oracle | Sampler | Unpurified
_OTHER_USES = 3  # a copy of σ also starts the circuit, and a measurement may compare with it twice


def cheapest_share(delta: float, promise: Promise, price: Callable[[int, float], float]) -> float:
    """The part of `delta` to give the polynomial, given the price of a degree and the remainder."""
    shares = (0.125, 0.25, 0.5) if promise.s_min else (0.5, 2 / 3)
    return min(
        (share * delta for share in shares),
        key=lambda part: price(predicted_degree(part, promise), delta - part),
    )


def polynomial_share(delta: float, promise: Promise, mixed: bool) -> float:
    """`cheapest_share` for the transformation. Mixed copies pay for the remainder twice."""
    return cheapest_share(delta, promise, lambda u, rest: u ** (2 + mixed) / rest ** (1 + mixed))


def root_angle(states: Sequence[GivenState], delta: float, promise: Promise) -> float:
    """The angle that the square roots may be off by, together. A promise makes accuracy cheap."""
    mixed = [s for s in states if isinstance(s, Unpurified) and s.polynomial is None]
    share = max((0.125 if s.eigenvalue_min else 0.5 for s in mixed), default=0.0)
    return min(share * delta / root_weight(promise), 0.1 * promise.s_min or math.inf)


def root_weight(promise: Promise) -> float:
    """The error caused by each radian between a state and its stand-in; see docs/derivations.md."""
    if promise.metric == "diamond":
        return 1 + 2.5 / (0.9 * promise.s_min)
    return 2.0 if promise.metric == "fidelity" else 1.0


@dataclass(frozen=True)
class Roots:
    """The square-root polynomials of two states, and the angles that they may be off by."""

    states: tuple[GivenState, GivenState]
    polynomials: tuple[RootPolynomial | None, ...]
    angles: tuple[float, ...]

    @classmethod
    def for_share(
        cls, states: tuple[GivenState, GivenState], delta: float, promise: Promise
    ) -> tuple["Roots", float]:
        """The roots, and what they leave of `delta`."""
        weight, angle = root_weight(promise), root_angle(states, delta, promise)
        open_ = [isinstance(s, Unpurified) and s.polynomial is None for s in states]
        each = math.sin(min(0.05, angle / max(1, sum(open_))))
        polynomials, angles = [], []
        for state in states:
            polynomial, error = None, 0.0
            if isinstance(state, Unpurified) and (polynomial := state.polynomial) is None:
                polynomial = root_within(each, state.dimension, state.eigenvalue_min)
                error = math.asin(state.root_error(polynomial))
            polynomials.append(polynomial)
            angles.append(error)
        return cls(states, tuple(polynomials), tuple(angles)), delta - weight * sum(angles)

    @property
    def mixed(self) -> bool:
        return any(self.polynomials)

    def weakened(self, promise: Promise) -> Promise:
        """The promise that the stand-ins keep: their singular values move by at most the angles."""
        return replace(promise, s_min=max(0.0, promise.s_min - sum(self.angles)))

    def accesses(self, impurity: float, scale: float = 1.0) -> list[Access]:
        """The states, purified to this `impurity` and then on `scale` times as many copies."""
        result: list[Access] = []
        for state, polynomial in zip(self.states, self.polynomials, strict=True):
            if not isinstance(state, Unpurified):
                result.append(state)
            elif polynomial is not None:
                circuit = state.purification(polynomial, impurity)
                if scale != 1:
                    circuit = circuit.with_copies(int(scale * circuit.counts[COPIES]))
                result.append(state.sampler(circuit))
        return result


def plan_transform(
    states: tuple[GivenState, GivenState],
    purifying: int,
    delta: float,
    promise: Promise,
    degree: int | None = None,
    copies: int | None = None,
    route: str = "reflections",
    solver: Solver = "nlft",
    spare: int = 0,
) -> Transform:
    """The transformation within `delta`, or on the budget that `degree` and `copies` fix."""
    rho, sigma = states
    if isinstance(rho, Oracle) and isinstance(sigma, Oracle):
        exact = delta == 0 and degree is None
        polynomial = None if exact else choose_sign(delta, promise, degree)
        exchange = Exchange(rho, sigma, purifying, polynomial, solver, spare=spare)
        return Transform(exchange, polynomial.error_bound if polynomial else 0.0)

    roots, left = Roots.for_share(states, delta, promise)
    root_loss = delta - left
    promise = replace(roots.weakened(promise), sine=route == "upsilon")
    part = polynomial_share(left, promise, roots.mixed) if degree is None else delta
    polynomial = choose_sign(part, promise, degree)
    left = left - polynomial.error_bound if degree is None else left / 2

    exchange = plan_exchange(roots, purifying, polynomial, left, route, solver)
    if copies is not None:
        exchange = _on_budget(exchange, roots, left, copies)
    error = polynomial.error_bound + root_loss + exchange.sampling_error()
    if isinstance(exchange.sigma, Sampler):
        error += _OTHER_USES * exchange.sigma.impurity
    return Transform(exchange, min(1.0, error), roots.angles[1])


def allowed_impurity(degree: int, error: float, route: str) -> float:
    """How impure copies may be, for them to cost half of `error`."""
    time = 2 * UPSILON_TIME if route == "upsilon" else math.pi
    return error / 2 / (time * degree + _OTHER_USES)


def plan_exchange(
    roots: Roots,
    purifying: int,
    polynomial: SignPolynomial,
    error: float,
    route: str = "reflections",
    solver: Solver = "nlft",
) -> Exchange:
    """The exchange whose `sampling_error` is at most `error`."""
    kind = UpsilonExchange if route == "upsilon" else Exchange
    rho, sigma = roots.accesses(allowed_impurity(polynomial.degree, error, route))
    exchange = kind(rho, sigma, purifying, polynomial, solver)
    evolutions = exchange.evolutions()
    pure = all(sampler.preparation.pure for sampler, _ in evolutions[:2])
    time = sum(time for _, time in evolutions)
    return replace(exchange, rate=copies_per_time(time, error / (1 + roots.mixed), pure))


def _on_budget(planned: Exchange, roots: Roots, error: float, copies: int) -> Exchange:
    """The same circuit with its exponentiations scaled to use at most `copies`."""

    def used(exchange: Exchange) -> int:
        return Transform(exchange, 0.0).counts[COPIES]

    exchange = replace(planned, rate=0.0)
    if roots.mixed and planned.polynomial is not None:
        route = "upsilon" if isinstance(planned, UpsilonExchange) else "reflections"
        impurity = allowed_impurity(planned.polynomial.degree, error, route)
        # The two nested errors fall as 1/copies each, so each gets the root of the change, unless
        # that leaves too few for one step of each reflection.
        scale = math.sqrt(copies / used(planned))
        while True:
            rho, sigma = roots.accesses(impurity, scale)
            exchange = replace(exchange, rho=rho, sigma=sigma)
            if used(exchange) <= copies or scale * used(planned) < 1:
                break
            scale /= 2
    least = used(exchange)
    require_copies(copies, least)
    per_rate = sum(t * s.preparation.counts[COPIES] for s, t in exchange.evolutions())
    return replace(exchange, rate=(copies - least) / per_rate * (1 - 1e-12) if per_rate else 0.0)
