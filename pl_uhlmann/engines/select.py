"""The one place that chooses an engine, and every threshold that the choice rests on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.engines import costs
from pl_uhlmann.engines.backend.engine import BackendEngine
from pl_uhlmann.engines.base import Engine
from pl_uhlmann.engines.blocks import independent_blocks
from pl_uhlmann.engines.dense.density.engine import DensityEngine
from pl_uhlmann.engines.dense.network import MOST_STORED
from pl_uhlmann.engines.dense.statevector.engine import StateVectorEngine
from pl_uhlmann.engines.dense.statevector.state import vector_network
from pl_uhlmann.engines.lowering import (
    exchange_in,
    has_long_templates,
    is_transform,
    runs_in_framework,
)
from pl_uhlmann.engines.mps.engine import MPSEngine
from pl_uhlmann.engines.purified_mps.engine import PurifiedMPSEngine
from pl_uhlmann.engines.task import Context, Form, Preparation, Task
from pl_uhlmann.linalg.arrays import accelerator_of, is_trainable
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.sequence import Transform

# Each threshold is a number of wires, unless it says otherwise.
DENSITY_IS_QUICK = 8  # held at a time, whatever the circuit
TOO_NARROW_FOR_MPS = 8  # held at a time; a noisy circuit stays a density matrix
DENSITY_IS_TRIED = 12  # in place of an MPS or a vector; it takes minutes there
PURE_STAYS_VECTOR = 12  # however few of them are in use at a time
PURE_STAYS_ON_BACKEND = 24  # the same, where there is a backend
VECTOR_IS_ALL_CALLS = 14  # the calls that make the vector cost more than its arithmetic
FRAMEWORK_AT_ANY_DEPTH = 18  # the user's framework is faster than the backend
FRAMEWORK_IF_SHALLOW = 24  # one vector is an eighth of what backpropagation may keep
VECTOR_FOR_MPS = 20  # a vector stands in for an MPS that cannot run a circuit
VECTOR_IS_TRIED = 27  # in place of an MPS
ENVIRONMENT_OF_PURE_MPS = 8  # each lies at the end of the chain, and can double the bonds
CHEAP_BOND = 8  # a dimension, at which a purified MPS takes under a second on a few wires
CUTS_OF_PURE_MPS = 20  # places on the chain where the system meets its purifying wires
LINKS_OF_PURE_MPS = 10  # gates from system wires to purifying ones
FACTOR_OF_A_CHAIN = 3  # neighbours, which an MPS compares exactly if no gate leaves them
WORTH_SPLITTING = 0.2  # seconds; each independent block costs some milliseconds of its own
WORTH_TRUNCATING = 5  # seconds


def select_engine(task: Task, context: Context) -> Engine:
    """The first of `ENGINES` that suits the task.

    - `PurifiedMPSEngine`, if the user asked for MPS and a wide state is mixed all along the chain,
      or has a pure target and a layout that `MPSEngine` refuses.
    - `MPSEngine`, if the user asked for MPS and the circuits are plain gates.
    - `DensityEngine`, if a state holds noise, consumes copies, or uses few of many wires at a time.
    - `StateVectorEngine`, to backpropagate, on `uhlmann.mixed`, or for a small task unless the user
      chose a backend.
    - `BackendEngine` otherwise.

    The engine's own `task` says which of the states it is to hold as density matrices.
    """
    kind = next(kind for kind, suits in ENGINES.items() if suits(task, context))
    return kind(_with_forms(task, context) if kind is DensityEngine else task, context)


def surely_backpropagates(wires: int, noisy: bool, context: Context) -> bool:
    """Whether that is plain from the most `wires` of any state, with no task to be read first."""
    is_free = context.backend is None or not context.backend.chosen
    return is_free and wires <= (DENSITY_IS_QUICK if noisy else VECTOR_IS_ALL_CALLS)


def select_blocks(engine: Engine) -> list[Task]:
    """The independent blocks of the engine's task, if F is better had as a product over them.

    A product has no spectrum. So it serves where F itself, or a bound on it, may be returned.
    """
    task = engine.task
    if task.width <= DENSITY_IS_QUICK or not _may_split(engine):
        return []
    if not engine.holds_chains:
        blocks = independent_blocks(task)
        return blocks if len(blocks) > 1 and costs.of_arrays(task) > WORTH_SPLITTING else []
    bond = max(map(costs.largest_bond, task.preparations))
    is_slow = costs.of_chains(bond, task.both_mixed) > WORTH_SPLITTING
    # Two mixed chains are given bounds on F, where their blocks may each be given F itself.
    if not (is_slow or task.both_mixed) or len(blocks := independent_blocks(task)) < 2:
        return []
    return blocks if is_slow or not all(map(_is_small_run, blocks)) else []


def _may_split(engine: Engine) -> bool:
    task, context = engine.task, engine.context
    if not task.compares or task.needs == "spectrum" or task.postselects:
        return False
    if len({pairing.system for pairing in task.pairings}) > 1:
        return False
    is_chosen = engine.holds_chains or (context.backend is not None and context.backend.chosen)
    if is_chosen and not engine.backpropagates:
        return False  # nothing stands in for the backend, or the pure MPS, that the user chose
    if task.needs == "bounds":  # without noise, the Uhlmann unitary is sought too
        return any(state.environment for state in task.preparations)
    may_bound = context.truncation is not None and engine.holds_noise
    return may_bound or all(accuracy.exact for accuracy in task.accuracies)


def _is_small_run(block: Task) -> bool:
    """Whether its system is a few neighbouring sites, which a chain itself takes for a factor."""
    state = block.preparations[0]
    sites = [state.site_of[wire] for wire in state.kept]
    return max(sites) - min(sites) < len(sites) <= FACTOR_OF_A_CHAIN


def is_noisy(task: Task) -> bool:
    """Whether a pure MPS is out of reach. It holds an environment at the end of the chain."""
    longest = max(len(state.environment) for state in task.preparations)
    has_other_way = task.needs != "spectrum" or _has_small_system(task)
    return task.has_channels or (longest > ENVIRONMENT_OF_PURE_MPS and has_other_way)


def _has_small_system(task: Task) -> bool:
    """Whether the states' own wires, without the environment of their noise, fit a matrix."""
    return all(len(s.wires) - len(s.environment) <= DENSITY_IS_TRIED for s in task.preparations)


def _suits_purified_mps(task: Task, context: Context) -> bool:
    states = task.preparations
    if context.truncation is None or task.method == "adjoint" or task.postselects:
        return False
    has_spectrum_elsewhere = context.backend is not None and _has_small_system(task)
    if task.needs == "spectrum" and (not task.from_qnode or has_spectrum_elsewhere):
        return False
    if has_long_templates(task.body) and not runs_in_framework(task.body):
        return False
    if task.needs == "bounds":  # without noise, only this engine finds the Uhlmann unitary
        noisy = any(state.environment for state in states)
        return not (noisy and _arrays_are_cheaper(task, context))
    # A noise model on the device is applied after the method is chosen, and may add no channel.
    backpropagated = task.method == "backprop" and task.width > VECTOR_FOR_MPS
    if context.backend is not None and not (is_noisy(task) or backpropagated):
        # A pure MPS is faster, and has a spectrum. It takes only some layouts.
        body, *targets = states
        pure_targets = task.from_qnode and task.compares and all(s.is_pure for s in targets)
        return pure_targets and _has_bad_layout(body)
    if task.width <= TOO_NARROW_FOR_MPS or max(map(costs.wires_held, states)) <= TOO_NARROW_FOR_MPS:
        return False
    return not _arrays_are_cheaper(task, context)


def _arrays_are_cheaper(task: Task, context: Context) -> bool:
    """Whether whole vectors or matrices fit, and would take less time than MPS."""
    if max(len(state.kept) for state in task.preparations) > VECTOR_IS_TRIED:
        return False
    bond = max(map(costs.largest_bond, task.preparations))
    if bond <= CHEAP_BOND:
        return False
    task = _with_forms(task, context)
    states = task.preparations
    for state in states:
        if state.form == "vector" and costs.dilated_width(state) > VECTOR_IS_TRIED:
            return False
        if state.form != "vector" and costs.wires_held(state) > DENSITY_IS_TRIED:
            return False
    arrays = costs.of_arrays(task)
    # A limit on the bonds costs accuracy, so it counts only where it spares the user a long wait.
    if context.truncation is not None and arrays > WORTH_TRUNCATING:
        bond = min(bond, context.truncation.max_bond or bond)
    both_mixed = any(state.is_noisy for state in states) and task.both_mixed
    return arrays < costs.of_chains(bond, both_mixed)


def _has_bad_layout(body: Preparation) -> bool:
    if len(body.wires) <= VECTOR_FOR_MPS:
        return False
    return costs.links_across(body) > LINKS_OF_PURE_MPS or costs.cuts(body) > CUTS_OF_PURE_MPS


def _suits_mps(task: Task, context: Context) -> bool:
    """The state must be pure and come from plain gates. Other bodies need a state vector."""
    if context.truncation is None or context.backend is None or task.method == "backprop":
        return False
    width = len(task.preparations[0].wires)
    if is_noisy(task) or task.whole_state or not width or not all(map(_is_plain_gate, task.body)):
        return False
    return width <= VECTOR_FOR_MPS or runs_in_framework(task.body)


def _is_plain_gate(op: Any) -> bool:
    if type(op) in ELEMENTARY:
        return True
    special = isinstance(op, (qml.Snapshot, qml.Projector))
    return not (special or is_transform(op) or is_noise(op) or getattr(op, "copies", None))


def _suits_density(task: Task, context: Context) -> bool:
    states = task.preparations
    if not context.densities or task.method == "adjoint":
        return False
    if context.backend is None:
        return any(_form(state, context) != "vector" for state in states)
    # A backend that the user chose gets every state vector, those of a noisy target included.
    stands_in = not context.backend.chosen or context.backend.own_mps or task.method == "backprop"
    if stands_in and _takes_formulas(states[0]):
        return True
    if not (task.has_channels or (stands_in and task.compares)):
        return False
    return any(needs_density(state, beside_backend=True) for state in states)


def _with_forms(task: Task, context: Context) -> Task:
    return replace(
        task, preparations=[replace(s, form=_form(s, context)) for s in task.preparations]
    )


def _takes_formulas(state: Preparation) -> bool:
    """They take no batch, and forget the purification."""
    return not state.purified and formulas_are_cheaper(state) and state.batch == 1


def _form(state: Preparation, context: Context) -> Form:
    always = context.formulas and has_long_templates(state.operations)
    if always or _takes_formulas(state):
        return "formulas"
    return "density" if needs_density(state) else "vector"


def formulas_are_cheaper(state: Preparation) -> bool:
    """Whether a density matrix without the transformations' work wires is the smaller array."""
    ops = state.operations
    if len(state.wires) <= DENSITY_IS_QUICK or not any(map(is_transform, ops)):
        return False
    others = [op for op in ops if not isinstance(op, Template) or not _is_forwards(op)]
    # A backend makes mid-circuit measurements and snapshots.
    for_backend = qml.ops.MidMeasure, qml.Snapshot, qml.Projector
    if has_long_templates(others) or any(isinstance(op, for_backend) for op in ops):
        return False
    held = costs.wires_held_by_formulas(state)
    if needs_density(state):
        return held < costs.wires_held(state)
    width = costs.dilated_width(state)
    return width > VECTOR_IS_ALL_CALLS and 2 * held < width


def _is_forwards(op: Template) -> bool:
    return is_transform(op) and isinstance(op.hyperparameters["layout"], Transform)


def needs_density(state: Preparation, beside_backend: bool = False) -> bool:
    """For noise, and for a long vector of which few wires are in use at a time.

    Beyond a few wires, noise stays purified where that vector is the smaller.
    """
    width = len(state.wires)
    if not state.is_noisy:
        stays = PURE_STAYS_ON_BACKEND if beside_backend else PURE_STAYS_VECTOR
        return width > stays and 2 * costs.wires_held(state) < width
    if width <= DENSITY_IS_QUICK or (held := costs.wires_held(state)) <= DENSITY_IS_QUICK:
        return True
    return any(map(_has_no_gates, state.operations)) or 2 * held <= costs.dilated_width(state)


def _has_no_gates(op: Any) -> bool:
    """A circuit with such a step cannot be written as a purified one."""
    exchange = exchange_in(op)
    return exchange is not None and exchange.polynomial is None


def _suits_state_vector(task: Task, context: Context) -> bool:
    if task.method == "backprop" or context.backend is None:
        return True
    if task.postselects and task.has_channels:  # and else a backend makes the measurements
        return True
    if task.method == "adjoint" or context.backend.chosen:
        return False
    numbers = [
        number for state in task.preparations for op in state.operations for number in op.data
    ]
    if task.from_qnode and accelerator_of(numbers) is not None:
        return True  # at any size, since the backend would move the states to the host
    if not _is_small(task):
        return False
    # With no derivative to take, the backend is the faster at a transformation.
    long, transforms = task.width > VECTOR_IS_ALL_CALLS, any(map(is_transform, task.body))
    if task.method == "best":
        return not (long and transforms) or any(map(is_trainable, numbers))
    # It alone runs every kind of body that has no fidelity, and it keeps its vectors for an
    # adjoint method that is to follow.
    followed = long and task.gradient_follows and not task.shots
    return task.compares and not (followed or transforms)


def _is_small(task: Task) -> bool:
    """Whether backpropagation would keep little, as it does of a shallow circuit at any width."""
    if not FRAMEWORK_AT_ANY_DEPTH < task.width <= FRAMEWORK_IF_SHALLOW:
        return task.width <= FRAMEWORK_IF_SHALLOW
    states = [state.dilated for state in task.preparations if state.given is None]
    if not any(is_trainable(number) for s in states for op in s.operations for number in op.data):
        return False  # with no derivative to take, the backend is as fast or faster
    networks = filter(None, (vector_network(state.operations) for state in states))
    stored = sum(network.stored_bytes(recompute=True) for network in networks)
    return max(state.batch for state in states) * stored <= MOST_STORED


ENGINES: dict[type[Engine], Callable[[Task, Context], bool]] = {
    PurifiedMPSEngine: _suits_purified_mps,
    MPSEngine: _suits_mps,
    DensityEngine: _suits_density,
    StateVectorEngine: _suits_state_vector,
    BackendEngine: lambda _, context: context.backend is not None,
}
"""Each engine, and whether it suits a task that no engine before it did."""
