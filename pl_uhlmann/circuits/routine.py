"""Gates, and routines made of gates and of calls to other routines.

A routine states its circuit once, in `steps`. Its inverse, its gate counts, its depth and its
PennyLane operations all follow from that, and a repeat costs nothing until it is expanded.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeGuard, TypeVar

import pennylane as qml

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann._internals.operators import gate
from pl_uhlmann._precision import full_precision
from pl_uhlmann._report import readable
from pl_uhlmann.circuits.gates import ROTATIONS, Reset, eighth_turns, is_two_qubit
from pl_uhlmann.linalg.arrays import Array, concrete, constant
from pl_uhlmann.linalg.remembered import Memo

MAX_GATES = 5_000_000
COPIES = "copies"
"""The key under which `Routine.counts` holds the copies of the user's states."""


class Gate(NamedTuple):
    kind: Any
    wires: tuple[int, ...]
    params: tuple[Array, ...] = ()

    def inverse(self) -> Gate:
        if self.kind is Reset:
            raise qml.exceptions.AdjointUndefinedError("A circuit with a reset has no inverse.")
        return Gate(self.kind, self.wires, (-self.params[0],)) if self.kind in ROTATIONS else self

    def on(self, wires: Sequence[int] | Mapping[int, int]) -> Gate:
        return Gate(self.kind, tuple(wires[w] for w in self.wires), self.params)


class Node:
    """A frozen dataclass that may hold the user's numbers, in fields named `params`."""

    param_rank: ClassVar[int] = 0
    """How many axes each of them has, batching aside."""


@dataclass(frozen=True)
class Call(Node):
    routine: Routine
    wires: tuple[int, ...]
    repeats: int = 1

    def inverse(self) -> Call:
        return Call(self.routine.inverse, self.wires, self.repeats)

    def on(self, wires: Sequence[int] | Mapping[int, int]) -> Call:
        return Call(self.routine, tuple(wires[w] for w in self.wires), self.repeats)


Step: TypeAlias = Gate | Call


class Routine(Node):
    """A circuit on the wires 0, 1, 2, …, as a frozen dataclass that PennyLane never sees.

    A subclass states its `size`, and in `build` yields its steps: each a `Gate`, or a `Call` of
    another routine. Calling a routine, as in `inner(wires, repeats=n)`, makes such a `Call` and
    runs nothing. So a circuit of 10²⁰ gates is a small tree, from which its `inverse`, `counts` and
    `depth` are worked out, and which only `operations` ever writes out in full.

    A simulator that knows a formula for a subclass applies that in place of the steps. Tests hold
    each such formula to the gates.

    The user's numbers live in fields named `params`, and nowhere else. `split_params` can thus take
    them out, to be an operation's `data`, and `with_params` can put traced ones back.
    """

    inline: ClassVar[bool] = False
    """Whether its gates are few enough, and plain enough, to merge with their neighbours."""

    @property
    def size(self) -> int:
        """The number of wires."""
        raise TypeError(f"{type(self).__name__} does not state its size.")

    def build(self) -> Iterable[Step]:
        raise TypeError(f"{type(self).__name__} does not state its circuit.")

    def native(self, wires: Sequence[Hashable], first: bool) -> qml.operation.Operator | None:
        """One operation that a simulator applies faster. `first` says that it acts on |0…0⟩."""
        return None

    @cached_property
    @full_precision
    def steps(self) -> tuple[Step, ...]:
        with qml.QueuingManager.stop_recording():
            return tuple(self.build())

    @cached_property
    def inverse(self) -> Routine:
        return Inverse(self)

    @cached_property
    def counts(self) -> Counter[Any]:
        """How often each kind of gate occurs, and `COPIES`.

        A rotation by a constant k·π/4 is counted once more, under the key (kind, k).
        """
        return self.count()

    def count(self) -> Counter[Any]:
        total: Counter[Any] = Counter(s.kind for s in self.steps if isinstance(s, Gate))
        turns = ((s.kind, eighth_turns(*s.params)) for s in self.steps if _is_rotation(s))
        total.update(key for key in turns if key[1] is not None)
        repeats: Counter[int] = Counter()
        called = {id(s.routine): s.routine for s in self.steps if isinstance(s, Call)}
        for step in self.steps:
            if isinstance(step, Call):
                repeats[id(step.routine)] += step.repeats
        for key, routine in called.items():
            total.update({kind: n * repeats[key] for kind, n in routine.counts.items()})
        return +total

    @cached_property
    def depth(self) -> int:
        """An upper bound on the depth: each call holds all of its wires until it ends."""
        return self.measure_depth()

    def measure_depth(self) -> int:
        front = [0] * self.size
        for step in self.steps:
            if step.wires:
                length = 1 if isinstance(step, Gate) else step.routine.depth * step.repeats
                end = length + max(front[w] for w in step.wires)
                for wire in step.wires:
                    front[wire] = end
        return max(front, default=0)

    @property
    def gate_counts(self) -> dict[type, int]:
        return {kind: n for kind, n in self.counts.items() if callable(kind)}

    @property
    def two_qubit_gates(self) -> int:
        return sum(n for kind, n in self.gate_counts.items() if is_two_qubit(kind))

    @cached_property
    def takes_copies(self) -> bool:
        """Whether it consumes copies anywhere, which makes it a channel and not a unitary."""
        return any(child.takes_copies for child in children(self))

    def beside_idle(self, size: int) -> Routine:
        """The same on `size` wires, the last of them left alone. A constant stays known as one."""
        if size == self.size:
            return self
        if (memo := memo_of(self)) is None:
            return Block(size, (self(),))
        if (key := ("beside idle", size)) not in memo:
            memo[key] = with_memo(Block(size, (self(),)), batches=batch_sizes(self))
        return memo[key]

    def __call__(self, *registers: Iterable[int], repeats: int = 1) -> Call:
        """A call on the first wires of these registers, or on 0, 1, 2, … if none is given."""
        wires = tuple(w for register in registers or [range(self.size)] for w in register)
        return Call(self, wires[: self.size], repeats)


@dataclass(frozen=True)
class Block(Routine):
    """A fixed list of steps."""

    width: int
    items: tuple[Step, ...] = ()
    inline = True

    @property
    def size(self) -> int:
        return self.width

    def build(self) -> Iterable[Step]:
        return self.items


@dataclass(frozen=True)
class Inverse(Routine):
    forward: Routine

    @property
    def size(self) -> int:
        return self.forward.size

    @cached_property
    def inverse(self) -> Routine:
        return self.forward

    def native(self, wires: Sequence[Hashable], first: bool) -> qml.operation.Operator | None:
        whole = self.forward.native(wires, False)
        return None if whole is None else whole.adjoint()

    def build(self) -> Iterable[Step]:
        return inverted(self.forward.steps)

    def count(self) -> Counter[Any]:
        """The forward counts. Negating an angle changes no cost."""
        return self.forward.counts


def _is_rotation(step: Any) -> TypeGuard[Gate]:
    return isinstance(step, Gate) and step.kind in ROTATIONS


def uninverted(routine: Any) -> Any:
    """The routine, or the one that it is the inverse of."""
    return routine.forward if isinstance(routine, Inverse) else routine


def inverted(steps: Sequence[Step]) -> list[Step]:
    return [step.inverse() for step in reversed(steps)]


def inlined(steps: Iterable[Step]) -> Iterator[Step]:
    """The steps, with every call that is marked `inline` opened."""
    for step in steps:
        if isinstance(step, Call) and step.repeats == 1 and uninverted(step.routine).inline:
            yield from inlined(inner.on(step.wires) for inner in step.routine.steps)
        else:
            yield step


def split_wires(*sizes: int) -> list[tuple[int, ...]]:
    """Consecutive registers of these sizes."""
    return [tuple(range(sum(sizes[:k]), sum(sizes[: k + 1]))) for k in range(len(sizes))]


def children(node: Any) -> Iterator[Routine]:
    """The nearest routines held in the fields of a node."""
    for value in node if type(node) is tuple else _fields(node).values():
        if isinstance(value, Routine):
            yield value
        elif isinstance(value, Node) or type(value) is tuple:
            yield from children(value)


Tree = TypeVar("Tree")


def map_params(function: Callable[[Array, int], Any], node: Tree) -> Tree:
    """A copy with `function` applied to each of the user's numbers and its rank, in order."""

    def visit(item: Any) -> Any:
        if isinstance(item, Gate):
            if not item.params:
                return item
            return Gate(item.kind, item.wires, (function(item.params[0], 0),))
        if type(item) is tuple:
            return tuple(map(visit, item))
        if not isinstance(item, Node):
            return item
        values = {
            name: tuple(function(p, item.param_rank) for p in v) if name == "params" else visit(v)
            for name, v in _fields(item).items()
        }
        return type(item)(**values)

    return visit(node)


def _fields(node: Any) -> dict[str, Any]:
    return {name: getattr(node, name) for name in _field_names(node.__class__)}


@cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def split_params(node: Tree) -> tuple[tuple[Array, ...], Tree]:
    """The user's numbers, and a hashable layout with None in their places."""
    params: list[Array] = []
    layout = map_params(lambda param, _: params.append(param), node)
    return tuple(params), layout


def with_params(layout: Tree, params: Iterable[Array]) -> Tree:
    remaining = iter(params)
    return map_params(lambda *_: next(remaining), layout)


def with_memo(node: Tree, **known: Any) -> Tree:
    """Marks a node whose numbers will never change, so that work on it may be kept with it."""
    vars(node)["_memo"] = Memo(known.items())
    return node


def memo_of(node: Any) -> Memo | None:
    """None unless it is the very node that `with_memo` marked. A copy has no memo."""
    return vars(node).get("_memo")


def param_ranks(node: Any) -> tuple[int, ...]:
    ranks: list[int] = []
    map_params(lambda _, rank: ranks.append(rank), node)
    return tuple(ranks)


def batch_sizes(node: Any) -> set[int]:
    """The lengths of the batches among the user's numbers."""
    sizes = set()

    def note(number: Array, rank: int) -> None:
        if getattr(number, "ndim", 0) > rank:
            sizes.add(len(number))

    map_params(note, node)
    return sizes


def batch_entry(node: Tree, index: int) -> Tree:
    """A copy with one entry of each batch."""
    return map_params(lambda p, rank: p[index] if getattr(p, "ndim", 0) > rank else p, node)


def without_gradient(node: Tree) -> Tree:
    """A copy that autodiff treats as a constant."""
    return map_params(lambda p, _: constant(p) if (v := concrete(p)) is None else v, node)


def operations(
    routine: Routine, wires: Sequence[Hashable], *, native: bool = False, first: bool = False
) -> list[qml.operation.Operator]:
    """The routine as unqueued one- and two-qubit gates. A repeat reuses the same objects.

    With `native`, matrices stay whole, and so does a state that comes `first` in the circuit.
    """
    if not native:
        require_buildable(routine)
    built: dict[Any, list[qml.operation.Operator]] = {}

    def expand(item: Routine, labels: tuple[Hashable, ...], first: bool) -> list[Any]:
        if native and (whole := item.native(labels, first)) is not None:
            return [whole]
        result: list[Any] = []
        for step in item.steps:
            where = tuple(labels[w] for w in step.wires)
            if isinstance(step, Call):
                leading = first and not result and step.repeats == 1
                if (key := (id(step.routine), where, leading)) not in built:
                    built[key] = expand(step.routine, where, leading)
                result += built[key] * step.repeats
            else:
                # The steps keep their parameters alive, so their ids stay distinct.
                if (same := (step.kind, where, *map(id, step.params))) not in built:
                    built[same] = [gate(step.kind, step.params, where)]
                result += built[same]
        return result

    with qml.QueuingManager.stop_recording():
        return expand(routine, tuple(wires), first)


def require_buildable(routine: Routine) -> None:
    if (length := sum(routine.gate_counts.values())) > MAX_GATES:
        remedy = (
            'Run it on qml.device("uhlmann.mixed"), or fix a small number of copies.'
            if routine.takes_copies
            else 'Run it on qml.device("uhlmann.qubit"), or raise delta.'
        )
        raise TooLargeError(
            f"This circuit has {readable(length)} gates, and at most {MAX_GATES:,} are built. "
            + remedy
        )
