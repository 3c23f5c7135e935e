"""Checking a matrix that stands for a whole channel, and naming what else it may have been."""

import math
from collections.abc import Sequence

import numpy as np

from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import (
    Array,
    concrete,
    constant,
    dagger,
    epsilon,
    is_traced,
    like,
    namespace,
    trace,
    when_known,
)
from pl_uhlmann.linalg.kraus import is_isometry
from pl_uhlmann.linalg.representations import (
    input_marginal,
    is_nearly_a_channel,
    other_readings,
    readings_hint,
    swap_sides,
    with_sides_swapped,
)
from pl_uhlmann.readers.states import TYPED_DIGITS, read_density, rounding_error

_MEASURED = 1.05  # the most trace that a measured channel has, over an exact one's
_CONSTRUCTORS = (
    "Give Kraus matrices as a list. For a channel's one matrix, use pu.Channel.from_choi, "
    "from_chi, from_ptm or from_superoperator."
)


def read_gate(name: str, given: Array, sure: bool | None) -> Array:
    """A plain matrix, read as one that acts on kets. It may warn that it could be something else.

    `sure` says whether what stands beside it has a gate's dimension, and is None if nothing tells.
    """
    if (values := concrete(given)) is None:
        return given
    if not is_isometry(given):
        weights = np.linalg.eigvalsh(dagger(values) @ values)
        # No gate leaks half of a state, and no state or Choi matrix passes for one that leaks less.
        if weights[0] <= 0.5 or weights[-1] > 1 + TYPED_DIGITS:
            raise ValueError(
                f"{name} is not an isometry, nor a gate that leaks a little (off by "
                f"{abs(weights - 1).max():.3g}).{readings_hint(values)} {_CONSTRUCTORS} A gate "
                "that loses half of some state, or more, goes in a list too."
            )
    # A multiple of the identity is the same channel in every reading.
    if sure or np.all(values == values[0, 0] * np.eye(*values.shape)):
        return given
    kinds = [kind for kind in other_readings(values) if "Choi" not in kind and "χ" not in kind]
    if kinds and not (sure is None and _is_ordinary_gate(values, rounding_error(given))):
        warn(
            f"{name} is read as a gate on dimension {len(values)}, and may well be "
            f"{', or '.join(kinds)}. If it is a gate, say so by putting it in a list."
        )
    return given


def _is_ordinary_gate(matrix: np.ndarray, rounding: float) -> bool:
    """Whether a unitary that has other readings is one that people use as a gate all the same.

    A controlled gate such as CRY is also a transfer matrix, and a fixed real gate on each of two
    registers, such as H ⊗ H, is also a superoperator. Any other such matrix is truly in doubt.
    """
    side = math.isqrt(len(matrix))
    if not np.allclose(matrix.T @ matrix.conj(), np.eye(len(matrix)), rtol=0, atol=rounding):
        return False
    if abs(matrix.imag).max() > rounding:
        return False
    half, sizes = len(matrix) // 2, abs(matrix)[abs(matrix) > rounding]
    if np.allclose(matrix[:half, :half], np.eye(half), rtol=0, atol=rounding):
        return True
    factors = matrix.reshape((side,) * 4).swapaxes(1, 2).reshape(matrix.shape)
    return np.ptp(sizes) <= rounding and np.linalg.matrix_rank(factors, tol=side * rounding) == 1


def scale_of(name: str, matrix: Array, factors: Sequence[float], full: float) -> Array:
    """The first of these factors that does not take the matrix's trace far past `full`.

    Libraries normalise differently, and a trace that falls short is leakage.
    """
    weight = constant(trace(matrix)).real if matrix.shape[0] == matrix.shape[1] else 0.0
    scale = factors[-1]
    for factor in factors[-2::-1]:
        scale = scale + (factor - scale) * (1.0 * (weight * factor <= _MEASURED * full))

    def warn_if_unclear(weight: np.ndarray, scale: np.ndarray) -> None:
        # A matrix that was scaled up may instead have lost much more.
        if 1e-6 < (kept := weight * scale / full) < (1 - TYPED_DIGITS if scale > 1 else 0.75):
            warn(
                f"{name} has the trace {weight:.3g}, and is read as a map that loses "
                f"{1 - kept:.1%} of it. If it is normalised otherwise, scale it so that its trace "
                f"without loss would be {full}, or give Kraus matrices."
            )

    when_known(warn_if_unclear, weight, scale)
    if concrete(weight) is not None:
        return scale
    # Under jit nothing can be refused, so a trace that no factor explains gives NaN.
    return namespace(weight).where(weight * scale > _MEASURED * full, np.nan, scale)


def read_choi(name: str, choi: Array, inputs: int, given: Array = None) -> tuple[Array, int, float]:
    """A checked Choi matrix that may lose trace, its `inputs`, and the precision that it came in.

    `given` is the user's own matrix, if this one was made from that.
    """
    if choi.shape[0] != choi.shape[1] or len(choi) % inputs:
        raise ValueError(
            f"{name} has shape {tuple(choi.shape)}, and must be square, with a side that "
            f"input_dim={inputs} divides."
        )
    rounding = epsilon(choi if given is None else given)
    if (matrix := concrete(choi)) is None:
        return choi, inputs, rounding
    marginal, weight = input_marginal(matrix, inputs), np.trace(matrix).real
    if np.abs(marginal).max() <= 1e-6 * np.abs(matrix).max():
        raise ValueError(
            f"{name} takes every state to trace 0, as a Liouvillian does. That generates a "
            "channel: pass (t * L).expm() for the time t."
        )
    if given is None and inputs > 1 and np.allclose(inputs * marginal, np.eye(inputs)):
        raise ValueError(
            f"{name} keeps 1/{inputs} of every state's trace, as a Choi matrix of trace 1 would. "
            f"Multiply it by {inputs}."
        )
    remedy = f"For measured data, take pu.math.nearest_state(choi, input_dim={inputs})."
    if name != "choi":
        remedy += " That is the Choi matrix; Channel.from_choi takes the result."
    if not is_nearly_a_channel(matrix, inputs):
        outputs = len(matrix) // inputs
        if name == "choi" and is_nearly_a_channel(with_sides_swapped(matrix, outputs), inputs):
            remedy = f"Its output seems to come first. Pass {swap_sides(outputs, inputs)}."
        elif given is not None:
            remedy += readings_hint(concrete(given))
    gain = np.linalg.eigvalsh(marginal + dagger(marginal))[-1] / 2 - 1
    if gain > TYPED_DIGITS or weight <= 0:
        raise ValueError(f"{name} is not trace-preserving (off by {abs(gain):.3g}). {remedy}")
    unit = (matrix / weight).astype(np.complex64 if rounding > epsilon(0.0) else complex)
    state = read_density(name if name == "choi" else f"The Choi matrix of {name}", unit, remedy)
    if not is_traced(choi):
        return weight * state, inputs, rounding
    mended = like(weight * state - (matrix + dagger(matrix)) / 2, choi)
    return (choi + dagger(choi)) / 2 + mended, inputs, rounding
