"""F and √F of a pair of states, with their first and second derivatives.

Autodiff through `eigh` or `svd` fails at repeated values. So a constant is decomposed, and the
result is expanded in `x - constant(x)`, which serves every framework with one code path. That
expansion runs only when a second derivative is taken.
"""

from collections.abc import Sequence

import numpy as np

from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import Array, at_most_one, concrete, summed_to
from pl_uhlmann.linalg.factored_fidelity import DensityPair, PurifiedPair
from pl_uhlmann.linalg.lost_eigenvalues import watched
from pl_uhlmann.linalg.primitives import PullBack, as_one_step, suits_numpy
from pl_uhlmann.linalg.second_order import change_of


def pair_fidelity(pair: PurifiedPair) -> Array:
    """F, which carries its first derivatives at little cost, and its second when they are taken."""
    sides, kind = pair.moving, type(pair)
    others = [side for side in (0, 1) if side not in sides]

    def expansion(moving: Sequence[Array], constants: Sequence[Array]) -> Array:
        given = dict(zip(sides + others, [*moving, *constants], strict=True))
        moved = kind(given[0], given[1], pair.roundings, pair.fixed)
        root = pair_root_fidelity(moved)
        # Between orthogonal states √F has a kink, and F follows Tr ρσ.
        return root**2 + moved.is_orthogonal(sides) * moved.hilbert_schmidt()

    moving, constants = ([pair.arrays[side] for side in own] for own in (sides, others))
    if sides and suits_numpy(pair.arrays):
        done = fidelity_in_numpy(pair.in_numpy(), sides)
        return as_one_step(lambda *_: done, lambda given: expansion(given, constants), moving)
    root, slopes = _root_and_slopes(pair, sides)
    if not sides:
        return root**2
    return watched(pair, root) ** 2 + change_of(expansion, moving, slopes, constants)


def fidelity_in_numpy(pair: PurifiedPair, sides: Sequence[int]) -> tuple[np.ndarray, PullBack]:
    """F of NumPy arrays, and the way back from its gradient to that in the array on each side."""
    root, slopes = _root_and_slopes(pair, sides)
    shapes = [pair.arrays[side].shape for side in sides]

    def pull_back(weight: np.ndarray) -> list[np.ndarray]:
        each = zip(shapes, slopes, strict=True)
        return [summed_to(shape, slope.conj() * weight[..., None, None]) for shape, slope in each]

    return root**2, pull_back


def _root_and_slopes(pair: PurifiedPair, sides: Sequence[int]) -> tuple[Array, list[Array]]:
    root, slopes = pair.root_and_slopes(sides)
    # Only a small root is worth the time of the exact question.
    is_small = concrete(root < 0.01) if sides and type(pair) is DensityPair else None
    if is_small is not None and is_small.any():
        _warn_if_no_gradient(pair, sides)
    return root, slopes


def _warn_if_no_gradient(pair: PurifiedPair, sides: Sequence[int]) -> None:
    if not (orthogonal := np.asarray(concrete(pair.is_orthogonal(sides)))).any():
        return
    for side in sides:
        other = np.asarray(concrete(pair.factors[1 - side]))
        weights = np.linalg.svd(other, compute_uv=False)[..., 1:]
        if (orthogonal & np.any(weights > 1e-12, -1)).any():
            warn(
                "A density matrix is being differentiated where it is orthogonal to a mixed state. "
                "F has no gradient there, and you get that of Tr ρσ, which can be less. "
                "Start from a state with some overlap."
            )


def pair_root_fidelity(pair: PurifiedPair) -> Array:
    values = pair.svd.values if pair.traced else pair.values()
    value = at_most_one(values.sum(-1))
    return watched(pair, value) + pair.root_fidelity_change() if pair.traced else value
