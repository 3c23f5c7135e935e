"""A network of tensors, contracted two at a time in a cheap order, in any framework.

Every leg has one size. A tensor is an array with any batch in front and two last axes, whose
entries run through its legs in order. So each step is at most two transposes and a matrix product.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
import opt_einsum

from pl_uhlmann.linalg.arrays import Array, matmul, summed_to
from pl_uhlmann.linalg.tangents import recomputed
from pl_uhlmann.networks.tensor import Move, moved_first

Legs: TypeAlias = tuple[int, ...]
Pairs: TypeAlias = list[tuple[int, int]]
"""An order of contraction. Each pair's product takes the next free number."""

_GREEDY_UP_TO = 600  # tensors; a deeper circuit gains nothing over a sweep
_LOOKAHEAD = 300  # gates, which keeps the grouping linear in their number
_GROUP_SIDE = 64  # of a matrix that is applied to a large tensor in about the time of a copy
# The time of a step, in multiplications: its fixed part, and that for each entry that it moves.
_OVERHEAD, PER_ENTRY = 50_000, 20


def _move(legs: Legs, rows: Legs, columns: Legs, size: int) -> Move:
    axes, order = moved_first(len(legs), tuple(map(legs.index, rows + columns)), size)
    return Move(axes, order, (size ** len(rows), size ** len(columns)))


class _Step(NamedTuple):
    left: int
    right: int
    move_left: Move
    move_right: Move

    @property
    def entries(self) -> int:
        """Of its two factors and their product."""
        (rows, inner), (_, columns) = self.move_left.shape, self.move_right.shape
        return (rows + columns) * inner + rows * columns


class Contraction:
    """The steps that contract tensors with these `legs` in the order of `pairs`.

    A leg that two tensors have is summed over. The result has the `open_legs`, and `finish` is a
    matrix to apply to each of those. `legs` ends with the order in which the result has them.
    `batches` gives the size of the batch of each tensor that has one, which only the `cost` counts.
    """

    def __init__(
        self,
        legs: Sequence[Legs],
        pairs: Pairs,
        open_legs: Legs,
        size: int,
        finish: np.ndarray | None = None,
        batches: Mapping[int, int] = MappingProxyType({}),
    ) -> None:
        self._batches = dict(batches)
        self._size, self._place = size, {leg: k for k, leg in enumerate(open_legs)}
        self.legs, self._given = dict(enumerate(legs)), len(legs)
        self.steps: dict[int, _Step] = {}  # by the number of their product
        self._constants: dict[int, np.ndarray] = {}
        self._numbers = itertools.count(len(legs) + len(pairs))
        self._finish = np.eye(size) if finish is None else finish
        self._unfinished = set(() if finish is None else open_legs)
        self.result = len(legs) - 1
        finishes = False
        for number, (first, second) in enumerate(pairs, len(legs)):
            later = len(legs) + len(pairs) - 1 - number
            finishes = finishes or self._is_time_to_finish(first, second, later)
            if finishes:
                first, second = (
                    self._finished(k) if len(self.legs[k]) < len(open_legs) else k
                    for k in (first, second)
                )
            self.result = self._add(first, second, number)
        self.result = self._finished(self.result)

    def _is_time_to_finish(self, first: int, second: int, later: int) -> bool:
        """Whether to apply `finish` from this step on, to each tensor that is still small.

        That spares the result a pass for every two of its legs. But this step and each `later`
        one become complex, which costs about one such pass each.
        """
        whole, sides = len(self._place), (set(self.legs[first]), set(self.legs[second]))
        makes_whole = max(map(len, sides)) < whole <= len(sides[0] ^ sides[1])
        return not later or (makes_whole and 2 * (later + 1) < whole)

    def _add(self, left: int, right: int, number: int) -> int:
        """The larger tensor keeps its order where it can, since moving it is most of the work."""
        left, right = sorted((left, right), key=lambda k: len(self.legs[k]))
        large, small = self.legs[right], self.legs[left]
        shared = tuple(leg for leg in large if leg in small)
        free = {k: tuple(leg for leg in self.legs[k] if leg not in shared) for k in (left, right)}
        swap = bool(shared) and large[-len(shared) :] == shared
        if len(large) < len(free[left] + free[right]):  # both are small beside their product
            free = {k: tuple(sorted(own, key=self._rank)) for k, own in free.items()}
            swap = self._rank(free[right][0]) < self._rank(free[left][0])
        batches = [self._batches.get(k, 1) for k in (left, right)]
        if batches[0] != batches[1]:  # on the left, a batch is only further rows of one product
            swap = batches[1] > batches[0]
        self._batches[number] = max(batches)
        left, right = (right, left) if swap else (left, right)
        moves = (
            _move(self.legs[left], free[left], shared, self._size),
            _move(self.legs[right], shared, free[right], self._size),
        )
        self.steps[number], self.legs[number] = _Step(left, right, *moves), free[left] + free[right]
        return number

    def _rank(self, leg: int) -> int:
        return self._place.get(leg, len(self._place))

    def _finished(self, number: int) -> int:
        """Applies `finish` to a tensor's open legs, two at a time. Each keeps its number."""
        while own := tuple(leg for leg in self.legs[number] if leg in self._unfinished)[-2:]:
            self._unfinished.difference_update(own)
            matrix, product = next(self._numbers), next(self._numbers)
            self._constants[matrix] = reduce(np.kron, [self._finish] * len(own))
            rest = tuple(leg for leg in self.legs[number] if leg not in own)
            moves = (
                Move((), (), self._constants[matrix].shape),
                _move(self.legs[number], own, rest, self._size),
            )
            self.steps[product], self.legs[product] = _Step(matrix, number, *moves), own + rest
            self._batches[product] = self._batches.get(number, 1)
            number = product
        return number

    @cached_property
    def cost(self) -> int:
        """The time for one entry of any batch, as a number of multiplications."""
        total = 0
        for number, step in self.steps.items():
            products = math.prod(step.move_left.shape) * step.move_right.shape[1]
            total += _OVERHEAD + self._batches.get(number, 1) * (
                PER_ENTRY * step.entries + products
            )
        return total // max(self._batches.values(), default=1)

    @cached_property
    def largest(self) -> int:
        """The entries of the largest tensor."""
        return self._size ** max(map(len, self.legs.values()))

    @cached_property
    def stored(self) -> int:
        """The entries that backpropagation keeps, if it recomputes nothing."""
        return sum(step.entries for step in self.steps.values())

    @cached_property
    def stored_by_segments(self) -> int:
        """The same, if it keeps what passes between segments, and recomputes one at a time."""
        passed = sum(
            self._size ** len(self.legs[k]) for own in self._segments for k in self._ends(own)[1]
        )
        return passed + max(sum(self.steps[k].entries for k in own) for own in self._segments)

    @cached_property
    def _segments(self) -> list[list[int]]:
        """Runs of steps of equal weight. About the root of their number keeps the least."""
        share, segments, weight = math.isqrt(self.stored * self.largest), [list[int]()], 0
        for number, step in self.steps.items():
            if weight > share:
                segments.append([])
                weight = 0
            segments[-1].append(number)
            weight += step.entries
        return segments

    def _ends(self, segment: Sequence[int]) -> tuple[list[int], list[int]]:
        """The tensors that a run of steps takes from earlier ones, and those that it leaves."""
        used, made = {k for number in segment for k in self.steps[number][:2]}, set(segment)
        return sorted(used - made - set(self._constants)), sorted(made - used)

    def __call__(self, tensors: Sequence[Array], recompute: bool = False) -> Array:
        held = dict(enumerate(tensors))
        for segment in self._segments if recompute else [list(self.steps)]:
            taken, left = self._ends(segment)
            run = partial(self._run, segment, taken, left)
            given = [held.pop(k) for k in taken]
            held.update(zip(left, recomputed(run, given) if recompute else run(given), strict=True))
        return held[self.result]

    def with_pull_back(
        self, tensors: Sequence[np.ndarray], keep: bool = True
    ) -> tuple[np.ndarray, Callable[[np.ndarray], list[np.ndarray]]]:
        """In NumPy: the result, and the way back from its gradient to that of each tensor.

        That needs the two factors of every step, which are let go unless it is to `keep` them.
        """
        held, factors = self._constants | dict(enumerate(tensors)), {}
        for number, step in self.steps.items():
            pair = step.move_left(held.pop(step.left)), step.move_right(held.pop(step.right))
            held[number] = _product(*pair)
            if keep:
                factors[number] = *pair, held[number].shape

        def pull_back(gradient: np.ndarray) -> list[np.ndarray]:
            found = {self.result: gradient}
            for number, step in reversed(self.steps.items()):
                left, right, shape = factors[number]
                above = found.pop(number).reshape(shape)
                if step.left not in self._constants:
                    own = _gradient_in(left, above, right.mT)
                    found[step.left] = step.move_left.undone(own)
                own = _gradient_in(right, left.mT, above)
                found[step.right] = step.move_right.undone(own)
            return [found[k].reshape(tensor.shape) for k, tensor in enumerate(tensors)]

        return held[self.result], pull_back

    def _run(
        self,
        segment: Sequence[int],
        taken: Sequence[int],
        left: Sequence[int],
        tensors: Sequence[Array],
    ) -> list[Array]:
        held = self._constants | dict(zip(taken, tensors, strict=True))
        for number in segment:
            step = self.steps[number]
            first, second = held.pop(step.left), held.pop(step.right)
            held[number] = matmul(step.move_left(first), step.move_right(second))
        return [held[k] for k in left]


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`first @ second`, as one product where NumPy would make one for each entry of a batch."""
    if first.ndim == second.ndim == 2:
        return first.dot(second)  # which starts sooner
    if first.ndim == 3 and second.ndim == 2 and first.flags.c_contiguous:
        return (first.reshape(-1, len(second)) @ second).reshape(*first.shape[:2], -1)
    return first @ second


def _gradient_in(factor: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`first @ second`, summed over any batch that the `factor` lacks, and real if that is."""
    if first.ndim == second.ndim == 2:
        product = first.dot(second)
    elif factor.ndim == 2 and first.ndim == second.ndim == 3:
        # The batch joins the summed axis. This way round, a transposed `first` is not copied.
        rows = first.swapaxes(1, 2).reshape(-1, first.shape[1])
        product = rows.T @ second.reshape(len(rows), -1)
    else:
        product = summed_to(factor.shape, _product(first, second))
    is_real = factor.dtype.kind != "c" and product.dtype.kind == "c"
    return np.ascontiguousarray(product.real) if is_real else product


def cheapest_contraction(
    legs: Sequence[Legs],
    wires: Sequence[Collection[object]],
    open_legs: Legs,
    size: int,
    finish: np.ndarray | None = None,
    batches: Mapping[int, int] = MappingProxyType({}),
) -> Contraction:
    """For the tensors of a circuit, in the order of time, each on these `wires`.

    A shallow circuit is mostly contracted on small tensors, in the order that `opt_einsum` finds.
    A deep one is swept through, with the gates on a few wires multiplied together first.
    """
    widest = round(math.log(_GROUP_SIDE) / math.log(size)) - (size == 2)
    orders = [_sweep([[k] for k in range(len(legs))], len(legs))]
    if len(legs) > 2:
        orders.append(_sweep(gate_groups(wires, widest), len(legs)))
    if 0 < len(batches) < len(legs):  # gates that the batch shares are multiplied only once
        apart = [
            [*own, *((k, n) for n in range(widest))] if k in batches else own
            for k, own in enumerate(wires)
        ]
        orders.append(_sweep(gate_groups(apart, widest), len(legs)))
    if 2 < len(legs) <= _GREEDY_UP_TO:
        orders.append(_greedy(legs, open_legs, size))
    found = (Contraction(legs, pairs, open_legs, size, finish, batches) for pairs in orders)
    return min(found, key=lambda contraction: contraction.cost)


def _sweep(groups: Iterable[Sequence[int]], count: int) -> Pairs:
    pairs: Pairs = []

    def product(first: int, second: int) -> int:
        pairs.append((first, second))
        return count + len(pairs) - 1

    reduce(product, (reduce(product, group) for group in groups))
    return pairs


def _greedy(legs: Sequence[Legs], open_legs: Legs, size: int) -> Pairs:
    sizes = dict.fromkeys(itertools.chain(*legs), size)
    left, pairs = list(range(len(legs))), Pairs()
    for places in opt_einsum.paths.greedy(list(map(frozenset, legs)), frozenset(open_legs), sizes):
        first, *others = (left.pop(place) for place in sorted(places, reverse=True))
        for other in others:
            pairs.append((first, other))
            first = len(legs) + len(pairs) - 1
        left.append(first)
    return pairs


def gate_groups(wires: Sequence[Collection[object]], widest: int) -> Iterator[list[int]]:
    """Runs of gates on at most `widest` wires, each of which can be applied before all the rest."""
    remaining = deque(range(len(wires)))
    while remaining:
        group, passed = [remaining.popleft()], list[int]()
        own, blocked = set(wires[group[0]]), set[object]()
        while remaining and len(passed) < _LOOKAHEAD and not own <= blocked:
            gate = remaining.popleft()
            if len(own.union(wires[gate])) <= widest and blocked.isdisjoint(wires[gate]):
                group.append(gate)
                own.update(wires[gate])
            else:
                passed.append(gate)
                blocked.update(wires[gate])
        remaining.extendleft(reversed(passed))
        yield group
