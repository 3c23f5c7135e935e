"""The search for both bounds on F. It takes the same steps on every call."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann.engines.mps.pair import MPSPair
from pl_uhlmann.engines.purified_mps.lower import Overlaps, Turn, align_legs, exact_turns
from pl_uhlmann.engines.purified_mps.staircase import less_error, logarithm
from pl_uhlmann.engines.purified_mps.state import PurifiedMPS, Sites, coarsened
from pl_uhlmann.engines.purified_mps.upper import Alberti, log_overlap, product_bound
from pl_uhlmann.math.mps import MPS, Truncation

Enough: TypeAlias = Callable[[float], float]
"""For the logarithm of a lower bound on F, that of an upper bound which would do."""

_EXACT_SIDE = 1024  # of the largest matrix for the exact F
_EXACT_ROUNDING = 1e-14  # of √F, for each site
_FOR_SEARCH = Truncation(32, 1e-3)  # the gates hardly depend on finer detail than this
_MOST_WORK = 3e8  # multiplications a site, in one pass
_MOST_STORED = 2**30  # bytes
_LEVELS = (2, 4, 8, 12, 16)  # to which large purifying legs are cut
_SWEEPS, _ROUNDS, _STEPS = 8, 3, 25
_STALLED = 0.01  # of the gap that is left
_QUICK, _GOOD_SHARE = 1e8, 0.98  # for a gradient


class Stage(NamedTuple):
    """One widening of a staircase, and a rough count of its multiplications a site."""

    work: float
    run: Callable[[Enough], object]


class BoundSearch:
    """Holds ln F between `log_lower` and `log_upper`, truncation and rounding included.

    `qubits` are both states with each purifying qubit as a site of its own, if they have such. V is
    then sought on those first, in gates on up to `gate_wires` of them if that is given. `turns` is
    the circuit for V whose overlap is the lower bound, if there is one.
    """

    def __init__(
        self,
        rho: PurifiedMPS,
        sigma: PurifiedMPS,
        qubits: tuple[Sites, Sites] | None = None,
        gate_wires: int | None = None,
    ) -> None:
        self.angle, self.states = rho.angle + sigma.angle, (rho.sites(), sigma.sites())
        self._qubits, self._gate_wires = qubits, gate_wires
        self._low, self._high = -math.inf, 0.0  # ln √F of the states as they are held
        self.turns: list[Turn] | None = None
        self.exact = self._try_exact()

    @property
    def one_is_pure(self) -> bool:
        return any(all(site.shape[2] == 1 for site in state) for state in self.states)

    @property
    def log_root(self) -> float:
        """The lower bound on ln √F before truncation is allowed for."""
        return self._low

    @property
    def log_lower(self) -> float:
        return self._widened(self._low, -1)

    @property
    def log_upper(self) -> float:
        return self._widened(self._high, 1)

    def _widened(self, log_root: float, sign: int) -> float:
        """The Bures angle is a metric, so truncation has moved it by at most `angle`."""
        if not self.angle:
            return 2 * min(0.0, log_root)
        angle = math.asin(math.exp(min(0.0, log_root))) + sign * self.angle
        return 2 * logarithm(math.sin(min(math.pi / 2, max(0.0, angle))))

    def _try_exact(self) -> bool:
        """Against a pure state F is Tr ρσ, and with few cuts M is a small matrix."""
        if self.one_is_pure:
            value, error = log_overlap(*self.states)
            low, high = less_error(value, error) / 2, float(np.logaddexp(value, error)) / 2
        elif (root := _exact_root(*self.states)) is not None:
            error = _EXACT_ROUNDING * len(self.states[0])
            low, high = logarithm(root - error), math.log(root + error)
        else:
            return False
        self._high = min(0.0, high)
        if self._gate_wires is None:
            self._low = low
            self.turns = None if self._qubits is None else _exact_turns(*self._qubits)
        return True

    def run(self, enough: Enough, tick: Callable[[], object] = lambda: None) -> bool:
        """Widens whichever side gained most for its work, until the bounds are close enough."""
        sides = [iter(self._lower_stages()), iter(self._upper_stages())]
        gains = [math.inf, math.inf]
        if self.log_upper <= enough(self.log_lower):
            return True
        stages = [next(side, None) for side in sides]
        while self.log_upper > enough(self.log_lower):
            worth = [
                -1 if s is None else gain / s.work for gain, s in zip(gains, stages, strict=True)
            ]
            if (stage := stages[side := int(np.argmax(worth))]) is None:
                return False
            before = self._low, self._high
            stage.run(enough)
            moved = self._high - before[1] if side else self._low - before[0]
            # A stage that gained nothing may still be followed by one that does.
            gain = abs(moved) if math.isfinite(moved) else math.inf
            gains[side] = max(gain, gains[side] / 4 if math.isfinite(gains[side]) else 1e-3)
            stages[side] = next(sides[side], None)
            tick()
        return True

    def _lower_stages(self) -> Iterator[Stage]:
        most = max(site.shape[2] for state in self.states for site in state)
        if self._qubits is not None:
            *_, turns = align_legs(*self._qubits)
            widths = range(1, (self._gate_wires or 6) + 1)
            yield from self._widenings(self._qubits, [(2, width) for width in widths], turns)
            if self._gate_wires is not None or most <= 2:
                return
        rho, sigma, _ = align_legs(*self.states)
        levels = sorted({min(most, size) for size in _LEVELS})
        shapes = [(k, w) for k in levels for w in range(2, 7) if k**w <= 256]
        yield from self._widenings(
            (rho, sigma), [(2, 1), *sorted(shapes, key=lambda s: s[0] ** s[1])]
        )

    def _widenings(
        self,
        states: tuple[Sites, Sites],
        shapes: list[tuple[int, int]],
        turns: list[np.ndarray] | None = None,
    ) -> Iterator[Stage]:
        """Staircases of these (levels of a leg, width), each from the last with as many levels."""
        coarse = [coarsened(state, _FOR_SEARCH) for state in states]
        known: dict[int, Overlaps] = {}

        def run(levels: int, width: int, enough: Enough) -> None:
            if levels not in known:
                known[levels] = Overlaps.of(coarse[0], coarse[1], levels)
                if turns is not None:
                    known[levels].gates = [turns[place] for place in known[levels].open]
            staircase, value = known[levels], -math.inf
            while staircase.width < min(width, len(staircase.legs)):
                staircase.widen()
            for _ in range(_SWEEPS if width > 1 else 0):
                before, value = value, staircase.sweep()
                if not value - before > _STALLED * (self._high - value) or 2 * self._high <= enough(
                    2 * value
                ):
                    break
            whole = Overlaps.of(*states, levels)
            whole.gates = staircase.gates
            if (bound := whole.bound()) > self._low or (
                turns is not None and self.turns is None and bound == self._low
            ):
                places = (whole.open[k : k + whole.width] for k in range(len(whole.gates)))
                self._low = bound
                self.turns = None if turns is None else list(zip(whole.gates, places, strict=True))

        for levels, width in shapes:
            side = levels**width
            if width == 1 or _affordable(side, levels, coarse, states):
                work = _SWEEPS * side**2 * (20 * side + _bonds(*coarse) * side / levels)
                yield Stage(work + 1e5, partial(run, levels, width))

    @cached_property
    def _coarse(self) -> list[Sites]:
        return [coarsened(state, _FOR_SEARCH) for state in self.states]

    @cached_property
    def _alberti(self) -> Alberti:
        return Alberti(*self._coarse)

    def _upper_stages(self) -> Iterator[Stage]:
        if self.exact and self._high > -15:  # a smaller value is lost in its rounding
            return
        sizes = {site.shape[1] for site in self.states[0]}
        if _bonds(*self.states) <= 64:
            yield Stage(1e5, lambda _: self._lower_the_upper(product_bound(*self.states)))
        for width in range(1, len(self.states[0]) + 1) if len(sizes) == 1 else ():
            side = max(sizes) ** width
            if width > 1 and not (
                side <= 32 and _affordable(side, max(sizes), self._coarse, self.states)
            ):
                return
            work = 4 * _ROUNDS * _STEPS * side**2 * _bonds(*self._coarse) * side
            yield Stage(work + 1e6, partial(self._descend, width))

    def _lower_the_upper(self, bound: float) -> None:
        self._high = min(self._high, bound)

    def _descend(self, width: int, enough: Enough) -> float:
        """Returns the logarithm of this staircase's own bound on √F."""
        search, value = self._alberti, math.inf
        while search.sides[0].width < width:
            search.widen()
        aim = (enough(self.log_lower) - self.log_upper) / 2 + self._high - 1e-5
        for _ in range(_ROUNDS):
            before, value = value, search.descend(_STEPS, aim)
            if value < aim or before - value < _STALLED * min(value - self._low, -value):
                break
        bound = Alberti(*self.states, search.sides[0].gates).bound()
        self._lower_the_upper(bound)
        return bound

    def log_gradients(self) -> tuple[list[list[np.ndarray]], float]:
        """For each state, an observable whose mean changes as the log of Alberti's bound does.

        At the best L that bound is F, and L may be held fixed. So the observables are L†L and its
        inverse, each over its mean. L is widened until it accounts for nearly all of the logarithm
        of the lower bound, and the share that it does account for is returned too.
        """
        for stage in self._lower_stages():
            if stage.work < _QUICK:
                stage.run(lambda _: -math.inf)
        share, width = 0.0, self._alberti.sides[0].width
        for wider in range(width, min(5, len(self.states[0])) + 1):
            if wider == width or _affordable(2**wider, 2, self._coarse, self.states):
                bound = self._descend(wider, lambda _: -math.inf)
                share = bound / self._low if self._low < -1e-6 else 1.0
            if share > _GOOD_SHARE and wider >= 3:
                break
        sides = Alberti(*self.states, self._alberti.sides[0].gates).sides
        return [side.observable() for side in sides], share


def _bonds(rho: Sites, sigma: Sites) -> int:
    return max(len(a) * len(b) for a, b in zip(rho, sigma, strict=True))


def _affordable(side: int, leg: int, coarse: Sequence[Sites], whole: Sequence[Sites]) -> bool:
    """Whether gates of this side can be sought on the coarse states, and checked on the whole."""
    small, large = _bonds(*coarse), _bonds(*whole)
    stored = 8 * len(coarse[0]) * (side // leg) ** 2 * small
    passes = side**2 * max(8 * small * (side / leg + small**0.5), large * (side / leg + large**0.5))
    return stored <= _MOST_STORED and passes <= _MOST_WORK


def _exact_root(rho: Sites, sigma: Sites) -> float | None:
    """With each leg as a site of its own, the two are pure states in some layout."""
    legs = [max(a.shape[2], b.shape[2]) > 1 for a, b in zip(rho, sigma, strict=True)]
    if sum(legs) > 12 and len(legs) > 12:
        return None
    chains: list[list[np.ndarray]] = [[], []]
    marks: list[bool] = []
    for place, has_leg in enumerate(legs):
        marks += ([False, True] if place == 0 else [True, False]) if has_leg else [True]
        for chain, site in zip(chains, (rho[place], sigma[place]), strict=True):
            site = site if place else site.swapaxes(1, 2)  # so that an end's leg is outermost
            left, first, second, right = site.shape
            if has_leg:
                q, r = np.linalg.qr(site.reshape(left * first, -1))
                chain += [q.reshape(left, first, -1), r.reshape(-1, second, right)]
            else:
                chain.append(site.reshape(left, -1, right))
    try:
        return float(MPSPair(MPS(chains[0]), MPS(chains[1]), marks, _EXACT_SIDE).spectrum.sum())
    except TooLargeError:
        return None


def _exact_turns(rho: Sites, sigma: Sites) -> list[Turn] | None:
    """From whichever end of the chain gives the narrower gates."""
    ways = [exact_turns(rho, sigma)]
    mirrors = (
        PurifiedMPS.of([s.swapaxes(0, 3) for s in state[::-1]]).sites() for state in (rho, sigma)
    )
    if (back := exact_turns(*mirrors)) is not None:
        ways.append([(gate, [len(rho) - 1 - place for place in places]) for gate, places in back])
    found = (way for way in ways if way is not None)
    return min(found, key=lambda turns: sum(gate.size for gate, _ in turns), default=None)
