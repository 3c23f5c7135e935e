"""Warning of the part of a gradient that JAX loses where it has no double precision.

An eigenvalue of a density matrix below about 10⁻⁷ is then dropped as rounding. F takes its square
root, so a true one would have had a share of the gradient. Weak noise makes such eigenvalues where
several errors meet, and far larger ones where one error occurs. So a state is suspect if it has
dropped an eigenvalue, and has two small ones whose product that could be.
"""

import numpy as np

from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import (
    Array,
    either,
    is_single,
    namespace,
    squared_modulus,
    when_known,
)
from pl_uhlmann.linalg.factored_fidelity import DensityPair, PurifiedPair
from pl_uhlmann.linalg.jax_rules import Arrays, with_rule

# Of an eigenvalue: above what rounding can make, and with a square that is near the rounding.
_SURE, _SMALL = 1e-6, 1e-3


def watched(pair: PurifiedPair, root: Array) -> Array:
    """The constant `root`, with a warning at each run if a suspect pair is being differentiated."""
    if not isinstance(pair, DensityPair) or not is_single(pair.rho) or not pair.moving:
        return root
    xp = namespace(*pair.arrays)
    eigenvalues = [squared_modulus(factor).sum(-2) for factor in pair.factors]
    ranks = [(own > 0).sum(-1) for own in eigenvalues]
    suspect = xp.zeros(())
    for side in (side for side in (0, 1) if pair.known[side] is None):
        own, rank, other = eigenvalues[side], ranks[side], ranks[1 - side]
        # Against a state of lower rank, a small eigenvalue has no singular value of its own.
        matters = (rank < own.shape[-1]) & (rank <= other)
        small_count = ((own > _SURE) & (own < _SMALL)).sum(-1)
        suspect += (matters & (small_count > 1)).any()
    return with_rule([root], [suspect, *pair.arrays], _warn_if_suspect)[0]


def _warn_if_suspect(roots: Arrays, inputs: Arrays, _: Arrays) -> tuple[Arrays, Arrays]:
    # Under jit, a call back to Python takes longer than a small circuit, so a sound run makes none.
    either(inputs[0] > 0, lambda: when_known(_warn, inputs[0]), lambda: None)
    return roots, [0 * roots[0]]


def _warn(suspect: np.ndarray) -> None:
    if suspect.any():
        warn(
            "A density matrix may have eigenvalues below 1e-7, as weak noise makes them, and JAX "
            "without double precision drops those. The gradient of its fidelity with a mixed state "
            'can be off by up to a few percent. Call jax.config.update("jax_enable_x64", True).'
        )
