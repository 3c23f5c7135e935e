"""A circuit whose every trainable number is the angle of a gate, as the adjoint method needs."""

from collections.abc import Iterator
from typing import Any

from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, split_params
from pl_uhlmann.linalg.arrays import is_traced


def is_differentiated(node: Any) -> bool:
    return any(map(is_traced, split_params(node)[0]))


def _gates(routine: Routine) -> Iterator[Step]:
    """The routine opened down to gates. Derived angles are not among a routine's parameters."""
    for step in routine.steps:
        if isinstance(step, Gate):
            yield step
        else:
            yield from [gate.on(step.wires) for gate in _gates(step.routine)] * step.repeats


def expand_trainable(routine: Routine) -> Block:
    """The routine with every traced number as the angle of one of its own gates."""
    steps: list[Step] = []
    for step in routine.steps if isinstance(routine, Block) else [routine()]:
        steps += _gates(Block(routine.size, (step,))) if is_differentiated(step) else [step]
    return Block(routine.size, tuple(steps))
