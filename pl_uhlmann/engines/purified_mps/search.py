"""The search for both bounds on F. It takes the same steps on every call."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pl_uhlmann._checks import SECONDS_PER_DECOMPOSITION, announce_long_work
from pl_uhlmann.engines.base import Enough
from pl_uhlmann.engines.purified_mps.exact import (
    Exact,
    against_pure,
    by_matrices,
    of_low_rank,
    with_few_cuts,
)
from pl_uhlmann.engines.purified_mps.lower import (
    Bases,
    LogGradients,
    Overlaps,
    PlacedUnitary,
    align_legs,
    exact_unitaries,
    in_bases,
    staircase_gradients,
)
from pl_uhlmann.engines.purified_mps.state import PurifiedMPS, Sites, coarsened
from pl_uhlmann.engines.purified_mps.upper import Alberti, product_bound
from pl_uhlmann.linalg.arrays import logarithm
from pl_uhlmann.linalg.mps import Truncation

_QUICK_SWEEP, _LONG_SWEEP = 2**15, 2**21  # entries, of what a sweep for a low rank may carry
_FOR_SEARCH = Truncation(32, 1e-3)  # the gates hardly depend on finer detail than this
_MOST_WORK = 3e8  # multiplications a site, in one pass
_MOST_STORED = 2**30  # bytes
_LEVELS = (2, 4, 8, 12, 16)  # to which large purifying legs are cut
_SWEEPS, _ROUNDS, _STEPS = 8, 3, 25
_STALLED = 0.01  # of the gap that is left
_QUICK = 1e8  # the work of a stage that is always worth running
_NEAR_SHARE, _TIGHT_SHARE = 0.85, 0.9999  # of the lower bound's logarithm, reached by the upper
# In the units of a stage's work, by their times: its fixed cost, and that of a matrix's side cubed.
_STAGE_OVERHEAD, _MATRIX_WORK = 4e8, 150
_SECONDS_PER_WORK = 3 * SECONDS_PER_DECOMPOSITION / _MATRIX_WORK
_LARGEST_SIDE = 2**12  # of a density matrix that the search may fall back on


class Stage(NamedTuple):
    """One widening of a staircase, and a rough count of its multiplications a site."""

    work: float
    run: Callable[[Enough], object]


class _Queue:
    """A side's stages, each worked out when it is first looked at."""

    def __init__(self, stages: Iterator[Stage]) -> None:
        self._stages = stages

    @cached_property
    def next(self) -> Stage | None:
        return next(self._stages, None)

    def pop(self) -> Stage:
        return vars(self).pop("next")


def _within_share(share: float) -> Enough:
    """A gap in proportion to ln F, as a gradient is. Below 10⁻⁹ both are rounding."""
    return lambda log_lower: share * log_lower + 1e-9


class BoundSearch:
    """Holds ln F between `log_lower` and `log_upper`, truncation and rounding included.

    `qubits` are both states with each purifying qubit as a site of its own, if they have such. V is
    then sought on those first, in gates on up to `gate_wires` of them if that is given.

    Attributes:
        exact: F itself, once some route has given it.
        unitaries: The circuit for V whose overlap is the lower bound, if there is one.
        gradients: The gradient of the lower bound, if that is an overlap on the states' own legs.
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
        self.exact: Exact | None = None
        self.unitaries: list[PlacedUnitary] | None = None
        self.gradients: LogGradients | None = None
        # What is left of the work that density matrices would take, if they fit.
        self._budget = math.inf
        self._seconds, self._has_warned = 0.0, False
        self._queues = [_Queue(self._lower_stages()), _Queue(self._upper_stages())]
        self._try_exact()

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
        """The routes that cost little, whether or not they succeed."""
        found = against_pure(*self.states)
        if found is None and self._qubits is None:
            found = of_low_rank(*self.states, _QUICK_SWEEP)
        if found := found or with_few_cuts(*self.states):
            return self._adopt(found, always=True)
        if (side := math.prod(site.shape[1] for site in self.states[0])) <= _LARGEST_SIDE:
            self._budget = _MATRIX_WORK * side**3 / len(self.states[0])
        return self._qubits is not None and self._adopt(of_low_rank(*self.states, _QUICK_SWEEP))

    def make_exact(self) -> bool:
        """The routes that may cost much. Says whether F is now known."""
        if self.exact is None and not self._adopt(of_low_rank(*self.states, _LONG_SWEEP)):
            self._adopt(by_matrices(*self.states) if math.isfinite(self._budget) else None)
        return self.exact is not None

    def _adopt(self, found: Exact | None, always: bool = False) -> bool:
        """Between purifying qubits, the lower bound stays a circuit's own unless `always`."""
        if found is None:
            return False
        self.exact, self._high, self._budget = found, min(self._high, found.high), math.inf
        if self._gate_wires is None and found.low >= self._low:
            unitaries = None if self._qubits is None else _exact_unitaries(*self._qubits)
            if always or self._qubits is None or unitaries is not None:
                self._low, self.unitaries, self.gradients = found.low, unitaries, found.gradients
        return True

    def run(self, enough: Enough, tick: Callable[[], object] = lambda: None) -> bool:
        """Widens whichever side gained most for its work, until the bounds are close enough."""
        gains = [math.inf, math.inf]
        while self.log_upper > enough(self.log_lower):
            worth = [
                -1 if queue.next is None else gain / queue.next.work
                for gain, queue in zip(gains, self._queues, strict=True)
            ]
            if self._queues[side := int(np.argmax(worth))].next is None:
                # Even the exact F of truncated states leaves this gap.
                least = self._widened(self._high, 1) <= enough(self._widened(self._high, -1))
                return least and self.make_exact() and self.log_upper <= enough(self.log_lower)
            before = self._low, self._high
            self._advance(side, enough)
            moved = self._high - before[1] if side else self._low - before[0]
            # A stage that gained nothing may still be followed by one that does.
            gain = abs(moved) if math.isfinite(moved) else math.inf
            gains[side] = max(gain, gains[side] / 4 if math.isfinite(gains[side]) else 1e-3)
            tick()
        return True

    def _advance(self, side: int, enough: Enough) -> None:
        """Runs a side's next stage, or density matrices once the stages would have cost as much."""
        queue = self._queues[side]
        assert queue.next is not None
        work = queue.next.work + _STAGE_OVERHEAD
        self._budget -= work
        if self._budget < 0:
            self._adopt(by_matrices(*self.states))
        else:
            self._announce(work)
            queue.pop().run(enough)

    def _announce(self, work: float) -> None:
        """Warns once, before the stage that makes the search long. Nothing tells which is last."""
        sites = len(self.states[0])
        self._seconds += _SECONDS_PER_WORK * work * sites
        self._has_warned = self._has_warned or announce_long_work(
            self._seconds,
            f"The search for bounds on F along {sites:,} sites, up to the end of its next stage,",
            "A larger delta or tolerance ends it sooner.",
        )

    def raise_the_lower(self) -> None:
        """Runs every quick stage of the lower bound, whose gradient is only as good as it is."""
        enough, lower = _within_share(_TIGHT_SHARE), self._queues[0]
        if self.exact is None and self._queues[1].next is not None:
            self._advance(1, enough)  # cheap, and tight for a product
        while not self.is_tight and lower.next and lower.next.work < _QUICK:
            self._advance(0, enough)

    @property
    def is_tight(self) -> bool:
        """Whether the bounds are so close that the gradient of either is that of F."""
        return self.log_upper <= _within_share(_TIGHT_SHARE)(self.log_lower)

    def upper_gradients(self) -> Iterator[list[list[np.ndarray]]]:
        """For each state, an observable whose mean changes as the log of Alberti's bound does.

        L may be held fixed, so those are L†L and its inverse, each over its mean. They come for
        ever wider staircases L, once the bound is near the lower one. That one stays as it is.
        """
        for width in range(self._alberti.sides[0].width, min(5, len(self.states[0])) + 1):
            if width > 1 and not _affordable(2**width, 2, self._coarse, self.states):
                return
            bound = self._descend(width, lambda _: -math.inf)
            if bound <= _NEAR_SHARE * self._low:
                sides = Alberti(*self.states, self._alberti.sides[0].gates).sides
                yield [side.observable() for side in sides]

    def _lower_stages(self) -> Iterator[Stage]:
        most = max(site.shape[2] for state in self.states for site in state)
        if self._qubits is not None:
            _, unitaries = align_legs(*self._qubits)
            widths = range(1, (self._gate_wires or 6) + 1)
            yield from self._widenings(self._qubits, [(2, width) for width in widths], unitaries)
            if self._gate_wires is not None or most <= 2:
                return
        bases, _ = align_legs(*self.states)
        rho, sigma = map(in_bases, bases, self.states)
        levels = sorted({min(most, size) for size in _LEVELS})
        shapes = [(k, w) for k in levels for w in range(2, 7) if k**w <= 256]
        shapes = [(2, 1), *sorted(shapes, key=lambda s: s[0] ** s[1])]
        yield from self._widenings((rho, sigma), shapes, bases=bases)

    def _widenings(
        self,
        states: tuple[Sites, Sites],
        shapes: list[tuple[int, int]],
        unitaries: list[np.ndarray] | None = None,
        bases: Sequence[Bases] = (),
    ) -> Iterator[Stage]:
        """Staircases of these (levels of a leg, width), each from the last with as many levels."""
        coarse = [coarsened(state, _FOR_SEARCH) for state in states]
        known: dict[int, Overlaps] = {}

        def run(levels: int, width: int, enough: Enough) -> None:
            if levels not in known:
                known[levels] = Overlaps.of(coarse[0], coarse[1], levels)
                if unitaries is not None:
                    known[levels].gates = [unitaries[place] for place in known[levels].open]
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
            unmatched = self.gradients is None if unitaries is None else self.unitaries is None
            if (bound := whole.bound()) > self._low or (unmatched and bound == self._low):
                places = (whole.open[k : k + whole.width] for k in range(len(whole.gates)))
                self._low = bound
                self.gradients = partial(staircase_gradients, bases, levels, list(whole.gates))
                self.unitaries = (
                    None if unitaries is None else list(zip(whole.gates, places, strict=True))
                )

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


def _bonds(rho: Sites, sigma: Sites) -> int:
    return max(len(a) * len(b) for a, b in zip(rho, sigma, strict=True))


def _affordable(side: int, leg: int, coarse: Sequence[Sites], whole: Sequence[Sites]) -> bool:
    """Whether gates of this side can be sought on the coarse states, and checked on the whole."""
    small, large = _bonds(*coarse), _bonds(*whole)
    stored = 8 * len(coarse[0]) * (side // leg) ** 2 * small
    passes = side**2 * max(8 * small * (side / leg + small**0.5), large * (side / leg + large**0.5))
    return stored <= _MOST_STORED and passes <= _MOST_WORK


def _exact_unitaries(rho: Sites, sigma: Sites) -> list[PlacedUnitary] | None:
    """From whichever end of the chain gives the narrower gates."""
    ways = [exact_unitaries(rho, sigma)]
    mirrors = (
        PurifiedMPS.of([s.swapaxes(0, 3) for s in state[::-1]]).sites() for state in (rho, sigma)
    )
    if (back := exact_unitaries(*mirrors)) is not None:
        ways.append([(gate, [len(rho) - 1 - place for place in places]) for gate, places in back])
    found = (way for way in ways if way is not None)
    return min(found, key=lambda unitaries: sum(gate.size for gate, _ in unitaries), default=None)
