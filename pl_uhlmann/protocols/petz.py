"""The Petz recovery map, as one Uhlmann transformation.

The source is half of a purification of σ sent through the channel, with the reference R and the
environment E as its system. The target is the maximally entangled state of RE with AE′, and E′ is
dropped. The singular values are √(λ / (d_R d_E)) for the eigenvalues λ of N(σ).
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import svd, svdvals

from pl_uhlmann._checks import TooLargeError, fraction
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.channels import Channel, dilate
from pl_uhlmann.access.models import Oracle, Unpurified
from pl_uhlmann.access.protocol_channels import (
    kraus_rounding_error,
    read_channel,
    unwrapped_channel,
)
from pl_uhlmann.access.states import Copies, MixedCopies, read_mixed, reconcile_subsystem_order
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.layers import bell_pairs, swaps
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry
from pl_uhlmann.circuits.purification import plan_purification
from pl_uhlmann.circuits.routine import Block, Routine, Step, split_wires
from pl_uhlmann.linalg.arrays import DOUBLE, Array, concrete, dagger, is_traced
from pl_uhlmann.linalg.factors import eigen_factor
from pl_uhlmann.linalg.padding import padded_state
from pl_uhlmann.linalg.purifications import density_rank, purification_on
from pl_uhlmann.protocols.common import ProtocolTemplate, transform_between
from pl_uhlmann.qsp.root import root_within
from pl_uhlmann.readers.states import read_density
from pl_uhlmann.templates.registers import read_registers
from pl_uhlmann.templates.sequence import Staged, Transform
from pl_uhlmann.typing import ChannelLike, State, WiresLike

# How errors in the sampled states reach the map; docs/derivations.md has the bound.
_PER_TRACE_ERROR, _PER_ROOT_ERROR = 8.0, 1.6


class _Reference(NamedTuple):
    """A purification of σ on the channel's input and then R, and how far off it may be."""

    preparation: Routine
    qubits: int
    support: np.ndarray | None = None
    trace_error: float = 0.0
    root_error: float = 0.0


def _known(density: Array, inputs: int, compress: bool) -> _Reference:
    rank = density_rank(density)
    qubits = inputs if rank is None else max(1, (rank - 1).bit_length())
    if qubits == inputs or is_traced(density) or not compress:
        return _Reference(Amplitudes(2 * inputs, (purification_on(density, 2**inputs),)), inputs)
    # A code of few logical qubits needs only those in R; the result is encoded afterwards.
    basis, roots = (part[..., : 2**qubits] for part in eigen_factor(concrete(density)))
    return _Reference(Amplitudes(inputs + qubits, ((basis * roots).ravel(),)), qubits, basis)


def _sampled(
    sigma: State, wires: Sequence[Hashable], trace_error: float, root_error: float
) -> _Reference:
    copy, least = read_mixed("sigma", sigma, wires)
    promised = 2**copy.kept, least
    polynomial = root_within(min(0.05, root_error), *promised, 0.9 * trace_error)
    circuit = plan_purification(copy, polynomial, polynomial.error(*promised), 0.05 * trace_error)
    return _Reference(circuit.copy, copy.kept, None, trace_error, polynomial.error(*promised))


def _sent(channel: Channel, reference: _Reference, *registers: tuple[int, ...]) -> tuple[Step, ...]:
    r, output, environment, scratch = registers
    inputs, noise = dilate(channel, output, environment)
    return reference.preparation(inputs, r, scratch), noise


def _toward_entangled(
    source: Oracle | Unpurified, system: int, eigenvalue: float, delta: float
) -> Transform:
    target = Block(source.width, tuple(bell_pairs(*split_wires(system, system))))
    s_min = math.sqrt(eigenvalue / 2**system)
    promise = {"s_min": s_min, "metric": "diamond"} if s_min else {}
    return transform_between(source, Oracle(target, source.width), system, delta=delta, **promise)


def _from_dilation(
    channel: Channel, reference: _Reference, least: float, delta: float
) -> Transform:
    system = reference.qubits + channel.environment_qubits
    r, e, b = split_wires(reference.qubits, channel.environment_qubits, channel.output_qubits)
    source = Block(system + max(system, len(b)), _sent(channel, reference, r, b, e, ()))
    return _toward_entangled(Oracle(source, source.size), system, least, delta)


def _from_uses(
    channel: Channel, choi_min: float, reference: _Reference, least: float, delta: float
) -> tuple[Transform, float]:
    """The environment is the copy of RB in a canonical purification."""
    inputs, outputs = reference.qubits, channel.output_qubits
    scratch = reference.preparation.size - 2 * inputs
    made = split_wires(inputs, outputs, channel.environment_qubits, scratch)
    copy = Copy(Block(sum(map(len, made)), _sent(channel, reference, *made)), inputs + outputs)
    # A purified σ is slightly impure, and so breaks any promise on the eigenvalues that follow.
    promised = 2**copy.kept, 0.0 if reference.trace_error else choi_min
    allowed = delta / 2 * least / _PER_TRACE_ERROR - reference.trace_error
    polynomial = root_within(0.05, *promised, allowed)
    error = _PER_TRACE_ERROR * (reference.trace_error + polynomial.square_error(*promised)) / least
    error += _PER_ROOT_ERROR * reference.root_error / math.sqrt(least)
    r, e, b = split_wires(inputs, copy.kept, outputs)
    system = len(r + e)
    source = Unpurified(copy, promised[1], r + b + e, Block(2 * system), polynomial)
    transform = _toward_entangled(source, system, least / 2.2, delta - error)
    return transform, transform.error_bound + error


class PetzRecovery(ProtocolTemplate):
    """The Petz map X → √σ N†(N(σ)^(−1/2) X N(σ)^(−1/2)) √σ, which undoes the channel N on σ.

    It is trace-preserving everywhere, and within `delta` of that formula on the support of N(σ),
    down to the level `eigenvalue_min`.

    Args:
        channel: A `Channel` or anything that it takes, or `ChannelUses` of one. Their promise is
            used only if σ is not given as copies.
        sigma: The reference state on the channel's input: a matrix, a ket or `MixedCopies`.
        wires: As many as the larger of the channel's input and output. The map reads the first of
            them and writes the first of them; any others must start in |0⟩, and end in any state.
        work_wires: Further wires for the circuit, in |0⟩. None picks unused labels.
        delta: The error allowed, as half the diamond distance. 0 asks for the exact map, on our two
            devices only.
        eigenvalue_min: The map is certified on the eigenvectors of N(σ) with at least this
            eigenvalue. If you give the channel and σ as such, the default is computed from them and
            covers the whole support; `delta=0` needs none. A black box tells nothing of it, and the
            default is then a tenth of the mean eigenvalue, with a warning.

    >>> @qml.qnode(qml.device("uhlmann.mixed"))
    ... def recovered():
    ...     qml.QubitDensityMatrix(np.diag([0.4, 0.6]), 0)
    ...     qml.AmplitudeDamping(0.3, 0)
    ...     pu.PetzRecovery(qml.AmplitudeDamping(0.3, 0), np.diag([0.4, 0.6]), [0], delta=0.01)
    ...     return qml.probs(0)
    >>> recovered().round(3)
    array([0.4, 0.6])
    """

    def __init__(
        self,
        channel: ChannelLike,
        sigma: State,
        wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        eigenvalue_min: float | None = None,
    ) -> None:
        (register,) = read_registers(wires=wires)
        given = {"channel": unwrapped_channel(channel), "sigma": sigma}
        sigma = reconcile_subsystem_order(given)["sigma"]
        noise, choi_min = read_channel(channel, register)
        inputs, outputs = noise.input_qubits, noise.output_qubits
        if len(register) != max(inputs, outputs):
            raise ValueError(
                f"wires has {len(register)} wires, and needs {max(inputs, outputs)} for a channel "
                f"from {inputs} qubits to {outputs}."
            )
        sampled = isinstance(sigma, MixedCopies)
        black_box = sampled or choi_min is not None
        delta = fraction("delta", delta, zero=not black_box)
        density = None if sampled else _read_sigma(sigma, inputs)
        if eigenvalue_min is not None:
            least = fraction("eigenvalue_min", eigenvalue_min, one=True)
        elif black_box:
            least = 0.1 / 2**outputs
            warn(
                "ChannelUses or MixedCopies hides the channel's output N(sigma), so PetzRecovery "
                f"is certified only on its eigenvalues of at least {least:.3g}. Give "
                "eigenvalue_min to choose that level."
            )
        else:
            least = _least_eigenvalue(noise, density) if delta else 0.0
        try:
            if sampled:
                errors = least / 6 / _PER_TRACE_ERROR, math.sqrt(least) / 4 / _PER_ROOT_ERROR
                reference = _sampled(sigma, register[:inputs], *(delta * e for e in errors))
            else:
                reference = _known(density, inputs, compress=not black_box)
            if black_box:
                transform, error = _from_uses(noise, choi_min or 0.0, reference, least, delta)
            else:
                transform = _from_dilation(noise, reference, least, delta)
                error = transform.error_bound
                _refuse_unresolved(transform, least, noise, density)
        except TooLargeError as cause:
            reach = f"down to {least:.1e}" if least else "that sigma's least weights cause"
            raise TooLargeError(
                f"Inverting the eigenvalues of N(sigma) {reach} at delta={delta} is past "
                "the limits of degree or precision. Raise delta, or give PetzRecovery a larger "
                "eigenvalue_min, below which the map is not certified."
            ) from cause
        super().__init__(_staged(transform, reference, error), register, work_wires)


def _refuse_unresolved(transform: Transform, least: float, channel: Channel, sigma: Array) -> None:
    """At delta=0 no degree grows to stop it, and the simulator takes a value in its noise for 0.

    Without a promise, that is harmless where no state in σ's support ever arrives.
    """
    exchange = transform.exchange
    if exchange.polynomial is not None:
        return
    noise = 10 * exchange.rounding
    level = noise * 2 ** ((exchange.width - exchange.purifying) / 2)
    if 0 < math.sqrt(least) < level:
        raise TooLargeError
    if not least and (outputs := _images(channel, sigma)) is not None:
        basis, values, _ = svd(np.hstack(outputs[0] * outputs[1]), full_matrices=False)
        lost = np.linalg.norm(dagger(basis[:, values < level]) @ np.hstack(outputs[0])) ** 2
        if lost > 10 * noise:
            raise TooLargeError


def _images(channel: Channel, sigma: Array) -> tuple[Array, Array] | None:
    """The Kraus matrices on σ's eigenvectors, and the roots of its eigenvalues. None under jit."""
    if (values := concrete(sigma)) is None or (kraus := concrete(channel.kraus)) is None:
        return None
    vectors, roots = eigen_factor(values)
    return kraus @ vectors[:, roots > 0], roots[roots > 0]


def _read_sigma(sigma: State, inputs: int) -> Array:
    if isinstance(sigma, Copies):
        raise ValueError("sigma is a state of the channel's input. Give it as pu.MixedCopies.")
    density = padded_state(read_density("sigma", sigma), False, inputs)
    if tuple(density.shape) != (2**inputs,) * 2:
        raise ValueError(
            f"sigma has shape {tuple(density.shape)}, and the channel's input has dimension "
            f"{2**inputs}."
        )
    return density


def _least_eigenvalue(channel: Channel, density: Array) -> float:
    if (found := _images(channel, density)) is None:
        raise ValueError("The eigenvalues of N(sigma) are unknown under jit. Give eigenvalue_min.")
    # Amplitudes keep the digits that their squares lose, and the rank of N(σ) depends on σ's
    # support alone. So an eigenvalue is found however small σ makes it.
    images, roots = found
    noise = kraus_rounding_error(channel) * math.sqrt(images.shape[-1])
    rank = int(np.sum(svdvals(np.hstack(images)) > 2 * noise))
    least = float(svdvals(np.hstack(images * roots))[rank - 1])
    if least < 1000 * DOUBLE:
        raise TooLargeError(
            "N(sigma) has an eigenvalue below 1e-25, which double precision cannot invert. Give "
            "PetzRecovery an eigenvalue_min, below which the map is not certified."
        )
    return min(1.0, least - 16 * DOUBLE) ** 2 * (1 - 1e-9)


def _staged(transform: Transform, reference: _Reference, error: float) -> Staged:
    if reference.support is None:
        return Staged(transform, tuple(range(transform.size)), Block(transform.size), error)
    # E′ occupies the wires that encoding needs, so clean ones take its place.
    purifying, inputs = transform.exchange.purifying, len(reference.support).bit_length() - 1
    held = min(purifying, inputs)
    own, unused, work, clean = split_wires(
        purifying, max(0, inputs - purifying), len(transform.work), held - reference.qubits
    )
    steps = (
        *swaps(own[reference.qubits : held], clean),
        Isometry(inputs, (reference.support,))(own, unused),
    )
    return Staged(transform, own + work, Block(len(own + unused + work + clean), steps), error)
