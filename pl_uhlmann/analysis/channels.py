"""The fidelities of two channels: on half of an entangled state, and on the worst input."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

from pl_uhlmann._checks import COMPLEX_BYTES, TooLargeError, announce_long_work, require_memory
from pl_uhlmann._threads import one_thread
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.channel_pairs import batch_of_pairs, read_channel_pair
from pl_uhlmann.access.channels import Channel, choi_circuit, dimensions, is_matrices, kraus_of
from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.kets import factor_cost, ket_of
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry
from pl_uhlmann.circuits.noise import Noise, leaves
from pl_uhlmann.circuits.routine import Call, Routine, split_params
from pl_uhlmann.engines.api import DENSITY_IS_QUICK, VECTOR_FOR_MPS, exact_fidelity
from pl_uhlmann.engines.task import Context
from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    as_real,
    concrete,
    dagger,
    is_traced_twice,
    is_trainable,
    namespace,
    permute,
    stack_many,
)
from pl_uhlmann.linalg.factored_fidelity import PurifiedPair, Reduced, comparison_seconds, pair_of
from pl_uhlmann.linalg.fidelity import pair_fidelity
from pl_uhlmann.linalg.kraus import is_isometry
from pl_uhlmann.linalg.mps import Truncation
from pl_uhlmann.linalg.purifications import warn_of_low_rank
from pl_uhlmann.linalg.tangents import with_own_gradient
from pl_uhlmann.typing import ChannelLike

_CLOSED, _OPEN = 1e-7, 1e-5  # widths of the bracket at which it stops, and above which it warns
_EQUAL = 1e-11  # the most infidelity of channels that only rounding tells apart
_STEPS = 400
_FEW_KRAUS = 256  # matrices, whose overlaps are decomposed no faster by several threads
_USUAL_STEPS = 100  # of the search for the worst input, each with one SVD
_CHEAPER = (
    "A unitary, or a channel with little noise, as one of the two is compared far sooner. So are "
    "circuits whose qubits fall into groups that no gate joins, by process_fidelity."
)

Circuits: TypeAlias = tuple[Routine, ...]


def process_fidelity(a: ChannelLike, b: ChannelLike) -> Array:
    """The squared fidelity F of two channels' Choi states, which weighs all inputs alike.

    If one is a unitary on dimension d, the average gate fidelity is (d F + 1) / (d + 1).
    Trace that a channel loses, as by leakage, counts as error.
    It is differentiable in both channels in autograd, JAX and torch, and works under jit.

    Args:
        a: The first channel: a `Channel` or anything that it takes, such as a unitary matrix or a
            circuit.
        b: The second channel, in any such form. Two circuits are compared on all the wires that
            either touches. A circuit beside matrices is read on the wires 0, 1, 2, …, and beside a
            `Channel` on that one's wires.

    Returns:
        F, as a scalar of the arguments' framework. If a circuit has a batch of angles or of
        strengths, a vector with one F for each entry. Two batches go in pairs.

    Raises:
        ValueError: If an argument is no channel, or the two differ in size.

    >>> print(f"{pu.process_fidelity(qml.DepolarizingChannel(0.1, 0), np.eye(2)):.3f}")
    0.900
    """
    return _of_each_pair(_process_fidelity, a, b)


def _process_fidelity(channels: list[Channel]) -> Array:
    circuits = tuple(map(choi_circuit, channels))
    if any(channel._choi is not None for channel in channels):
        # A traced Choi matrix may gain rank, which its Kraus matrices do not show exactly.
        first, second = (
            Reduced(c.choi / dimensions(c)[0], False, c._choi_rounding) for c in channels
        )
        return pair_fidelity(pair_of(first, second))
    if _suit_the_engines(channels, circuits):
        # A chain is exact only for some pairs, and arrays may then still fit.
        with contextlib.suppress(TooLargeError):
            return _of_choi_states(channels, circuits)
    return _of_kraus(_choi_fidelity, channels, circuits)


def channel_fidelity(a: ChannelLike, b: ChannelLike) -> Array:
    """The least squared fidelity of two channels' outputs over all inputs, entangled ones included.

    It never exceeds `process_fidelity`. The value is that of the worst input found. A proven lower
    bound comes with it, usually within 1e-7, and a warning gives both if they stay more than 1e-5
    apart. It has first derivatives in both channels.

    Args:
        a: The first channel: a `Channel` or anything that it takes, such as a unitary matrix or a
            circuit.
        b: The second channel, matched with the first as in `process_fidelity`.

    Returns:
        The worst-case F, as a scalar of the arguments' framework, or for a batch a vector.

    >>> print(f"{pu.channel_fidelity(qml.AmplitudeDamping(0.1, 0), np.eye(2)):.3f}")
    0.900
    """
    return _of_each_pair(_channel_fidelity, a, b)


def _channel_fidelity(channels: list[Channel]) -> Array:
    def solved(kraus: list[Any], wanted: list[int]) -> tuple[float, dict[int, np.ndarray]]:
        with one_thread(min(map(len, kraus)) <= _FEW_KRAUS):
            value, gradients = _least_fidelity(kraus)
        if value > 1 - _EQUAL and any(is_matrices(channels[side]) for side in wanted):
            warn(
                "The channels are equal, so every input is the worst. A derivative of "
                "channel_fidelity towards noise or leakage is then that of just one input: take "
                "it at a little noise instead."
            )
        return value, gradients

    for own, other in channels, channels[::-1]:
        if own._choi is not None and other.environment_qubits:
            warn_of_low_rank("A channel's Choi matrix", own._choi, own._choi_rounding)
    least = functools.partial(with_own_gradient, solved)
    return _of_kraus(least, channels, tuple(map(choi_circuit, channels)), _USUAL_STEPS)


def _of_each_pair(
    fidelity: Callable[[list[Channel]], Array], a: ChannelLike, b: ChannelLike
) -> Array:
    """The fidelity of the two channels, or a vector of them if their parameters are a batch."""
    # By their bare names, the arguments would read as words in a message.
    channels = read_channel_pair({"the first channel (a)": a, "the second channel (b)": b})
    if (pairs := batch_of_pairs(channels)) is None:
        return fidelity(channels)
    return stack_many(as_real(*map(fidelity, pairs)))


def _of_kraus(
    compare: Callable[[Sequence[Array]], Array],
    channels: list[Channel],
    circuits: Circuits,
    comparisons: int = 1,
) -> Array:
    """A function of both channels' Kraus matrices, which costs this many `comparisons` of them."""
    rows = channels[0].output_qubits + channels[0].input_qubits
    counts, making = zip(*(factor_cost(circuit, rows) for circuit in circuits), strict=True)
    what = "The overlaps of the Kraus matrices of a and b"
    require_memory(
        8 * COMPLEX_BYTES * min(2**rows, *counts) * max(counts), what, "Use fewer qubits."
    )
    announce_long_work(
        sum(making) + comparisons * comparison_seconds(2**rows, counts), what, _CHEAPER
    )

    def value(moved: Circuits) -> Array:
        with qml.QueuingManager.stop_recording():
            kraus = as_complex(*map(kraus_of, channels, moved))
        return compare(kraus)

    return routine_from_inside(value, circuits)


def _suit_the_engines(channels: list[Channel], circuits: Circuits) -> bool:
    """Whether the channels are large, and circuits or constant unitaries.

    Otherwise the overlaps of their Kraus matrices are the quickest way, with second derivatives
    too. An engine would complete a list of Kraus matrices to a unitary, of the square of its size.
    """
    wires = channels[0].output_qubits + channels[0].input_qubits
    if wires <= DENSITY_IS_QUICK or max(circuit.size for circuit in circuits) <= VECTOR_FOR_MPS:
        return False
    routines = [step.routine for c in circuits for step in leaves(c) if isinstance(step, Call)]
    # An engine would also mend a leak, unless it is in the one matrix that is a whole channel.
    whole = [channel._dilation for channel in channels if is_matrices(channel)]
    for routine in routines:
        if isinstance(routine, Noise) and routine.param_rank:
            routine = Isometry(
                routine.qubits, (namespace(*routine.params).concatenate(routine.params),)
            )
        if isinstance(routine, Isometry):
            (matrix,), alone = routine.params, any(routine is own for own in whole)
            large = routine.size > wires // 2
            if is_trainable(matrix) or large or not (alone or is_isometry(matrix)):
                return False
    return not any(map(is_traced_twice, split_params(circuits)[0]))


@qml.QueuingManager.stop_recording()
def _of_choi_states(channels: list[Channel], circuits: Circuits) -> Array:
    outputs, inputs = channels[0].output_qubits, channels[0].input_qubits
    # Each wire of the reference lies beside its own input, so that no pair crosses a bond.
    sites = [*range(0, 2 * outputs, 2), *range(1, 2 * inputs, 2)]
    states, weight = list(circuits), 1.0
    for side in (side for side in (0, 1) if is_matrices(channels[side])):
        ket = np.asarray(concrete(ket_of(circuits[side])[0]))
        weight *= (norm := float(np.linalg.norm(ket))) ** 2
        if not norm:  # it loses every state, and so has none to give an engine
            return weight
        states[side] = Amplitudes(circuits[side].size, (ket / norm,))
    return weight * exact_fidelity(
        states, outputs + inputs, sites, Context(truncation=Truncation(), cheaper=_CHEAPER)
    )


def _choi_fidelity(kraus: Sequence[Array]) -> Array:
    first, second = (
        namespace(k).reshape(permute(k, [1, 2, 0]), (-1, len(k))) / math.sqrt(k.shape[2])
        for k in kraus
    )
    return pair_fidelity(PurifiedPair(first, second))


class _Trial(NamedTuple):
    """An input's reduced state τ, and the contraction W that answers it."""

    state: np.ndarray
    contraction: np.ndarray
    singular_values: np.ndarray
    hermitian: np.ndarray


def _trial(first: np.ndarray, second: np.ndarray, root: np.ndarray, smoothing: float) -> _Trial:
    state = root @ dagger(root) / np.vdot(root, root).real
    size, others = len(state), second.reshape(len(second), -1).conj()
    images = (first.reshape(-1, size) @ state).reshape(len(first), -1)
    left, values, right = np.linalg.svd(others @ images.T, full_matrices=False)
    contraction = (left * (values / np.hypot(values, smoothing)) @ right).conj()
    mixed = contraction @ first.reshape(len(first), -1)
    total = others.reshape(-1, size).T @ mixed.reshape(-1, size)
    return _Trial(state, contraction, values, (total + dagger(total)) / 2)


def _least_fidelity(kraus: list[Any]) -> tuple[float, dict[int, np.ndarray]]:
    """√F is the saddle value of Re Σ W_jk Tr(B_j† A_k τ), over states τ and contractions W.

    Any τ gives an upper bound, the trace norm of those overlaps. Any W gives a lower one, the least
    eigenvalue of the Hermitian part of Σ W_jk B_j† A_k. Minimising the smoothed norm Σ √(s² + ε²),
    with ε falling, yields both. The gradient is that of the sum at the saddle.
    """
    first, second = (np.ascontiguousarray(matrices, dtype=complex) for matrices in kraus)
    size = first.shape[2]

    def smoothed(x: np.ndarray, smoothing: float) -> tuple[float, np.ndarray]:
        root = x.view(complex).reshape(size, size)
        trial = _trial(first, second, root, smoothing)
        mean = np.vdot(trial.state, trial.hermitian).real
        gradient = 2 * (trial.hermitian @ root - mean * root) / (x @ x)
        return np.hypot(trial.singular_values, smoothing).sum(), gradient.ravel().view(float)

    x, lower, upper, best = np.eye(size, dtype=complex).ravel().view(float), 0.0, 1.0, None
    for smoothing in 10.0 ** -np.arange(2, 12):
        options = {"maxiter": _STEPS, "ftol": 1e-16, "gtol": smoothing / 100 / np.linalg.norm(x)}
        x = minimize(smoothed, x, (smoothing,), "L-BFGS-B", jac=True, options=options).x
        trial = _trial(first, second, x.view(complex).reshape(size, size), smoothing)
        upper = min(upper, trial.singular_values.sum())
        if (bound := np.linalg.eigvalsh(trial.hermitian)[0]) >= lower or best is None:
            lower, best = max(0.0, bound), trial
        # Between good gates it is 1 − F that is read, so that keeps its digits too.
        if upper**2 - lower**2 < max(1e-13, min(_CLOSED, 1e-4 * (1 - upper))):
            break
    if upper**2 - lower**2 > _OPEN:
        warn(
            f"channel_fidelity could only place F between {lower**2:.7f} and {upper**2:.7f}, and "
            "returns the second, which an input reaches."
        )
    assert best is not None
    weights, state = 2 * upper * best.contraction, best.state
    return upper**2, {
        0: np.tensordot(weights, second.conj(), (0, 0)) @ state.T,
        1: (np.tensordot(weights, first, (1, 0)) @ state).conj(),
    }
