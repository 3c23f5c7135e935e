"""Groups of wires that no gate joins. The states are products over them, and so is F."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from scipy.cluster.hierarchy import DisjointSet

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.noise import environment_size
from pl_uhlmann.engines.base import Bounds, Enough, StatePair
from pl_uhlmann.engines.task import Preparation, Task
from pl_uhlmann.linalg.arrays import Array, as_real
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.registers import Labels


def independent_blocks(task: Task) -> list[Task]:
    """One task for each group of system wires that no gate of any state joins to the others.

    Every pairing must have the same system. Gates that never meet the system go with the first.
    """
    states = task.preparations
    # As an array or a template does, one step may join the whole system of a target.
    if any(
        len(s.operations) == 1 and set(s.kept) <= set(s.operations[0].wires) for s in task.targets
    ):
        return [task]
    systems = [state.kept for state in states]
    if task.pairings:
        systems[0] = task.pairings[0].system
    # A node is a place in the system, or else a state's number and one of its other wires.
    nodes: list[dict[Hashable, Hashable]] = [
        {wire: (k, wire) for wire in state.wires} | {wire: at for at, wire in enumerate(system)}
        for k, (state, system) in enumerate(zip(states, systems, strict=True))
    ]
    joined = DisjointSet(node for own in nodes for node in own.values())
    for state, node_of in zip(states, nodes, strict=True):
        for op in state.operations:
            for first, second in itertools.pairwise(wires_of(op)):
                joined.merge(node_of[first], node_of[second])
    roots = dict.fromkeys(joined[place] for place in range(len(systems[0])))
    if len(roots) < 2:
        return [task]
    numbers = {root: number for number, root in enumerate(roots)}
    parts = [
        _split(state, system, {wire: numbers.get(joined[node], 0) for wire, node in own.items()})
        for state, system, own in zip(states, systems, nodes, strict=True)
    ]
    return [_on_states(task, block) for block in zip(*parts, strict=True)]


def _split(state: Preparation, system: Labels, block_of: dict[Hashable, int]) -> list[Preparation]:
    operations = defaultdict(list)
    for op in state.operations:
        operations[block_of[op.wires[0]] if op.wires else 0].append(op)
    # Each block takes as many of the idle wires of the environment as its channels need.
    idle = iter(state.idle_environment)
    for block, ops in operations.items():
        needed = range(sum(map(environment_size, ops)))
        block_of.update((wire, block) for _, wire in zip(needed, idle, strict=False))
    sites, parts = state.site_of, []
    for block in range(1 + max(block_of.values())):
        wires, kept, environment = (
            tuple(wire for wire in group if block_of[wire] == block)
            for group in (state.wires, system, state.environment)
        )
        places = tuple(sites[wire] for wire in wires)
        parts.append(Preparation(operations[block], wires, kept, places, environment=environment))
    return parts


def _on_states(task: Task, states: Sequence[Preparation]) -> Task:
    pairings = [pairing._replace(system=states[0].kept) for pairing in task.pairings]
    measurements = () if task.from_qnode else None
    return Task(states, task.method, task.needs, pairings, task.all_pairs, measurements)


class ProductPair(StatePair):
    """Two product states, from the pair of each block. `values` give each block's F."""

    def __init__(
        self, pairs: Sequence[StatePair], values: Sequence[Callable[[Accuracy], Array]]
    ) -> None:
        self._pairs, self._values = pairs, values

    @property
    def error_bound(self) -> float:
        """Known once there is a `value`. The blocks' errors add up at the worst."""
        return sum(pair.error[0] for pair in self._pairs)

    def value(self, accuracy: Accuracy) -> Array:
        """F, or a lower bound within `delta` of it, of which each block gets an equal share."""
        share = Accuracy(accuracy.delta / len(self._pairs))
        return math.prod(as_real(*(value(share) for value in self._values)))

    def bounds(
        self, enough: Enough, purifying: int, gate_wires: int | None, tick: Callable[[], object]
    ) -> Bounds:
        def share(log_lower: float) -> float:
            if log_lower == -math.inf:
                return enough(log_lower)
            return log_lower + (enough(log_lower) - log_lower) / len(self._pairs)

        each = [pair.bounds(share, 0, None, tick) for pair in self._pairs]
        low, high = sum(b.log_lower for b in each), sum(b.log_upper for b in each)
        close = all(b.close for b in each) or high <= enough(low)
        return Bounds(low, high, close, sum(b.angle for b in each))
