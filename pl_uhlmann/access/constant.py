"""States for the functions whose results are plain numbers, with no derivative."""

from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.routine import Tree, split_params, without_gradient
from pl_uhlmann.linalg.arrays import concrete, is_traced


def held_constant(function: str, states: Tree) -> Tree:
    """`without_gradient`, and says so, since a loss made of the result would get the slope 0."""
    traced = list(filter(is_traced, split_params(states)[0]))
    if any(concrete(number) is None for number in traced):
        raise ValueError(
            f"{function} needs the states' numbers, which have no values under jit or vmap. Call "
            "it outside those, or use pu.fidelity in a QNode."
        )
    if traced:
        warn(
            f"{function} has no gradient, and its states are being differentiated, so its result "
            'counts as a constant. To train, use pu.fidelity, with backend="mps" for a long chain. '
            "If a constant is what you want, detach the parameters first."
        )
    return without_gradient(states)
