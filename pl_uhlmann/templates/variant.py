"""The variant of the Uhlmann transformation that acts on the system."""

import math
from dataclasses import replace

from pl_uhlmann._checks import fraction
from pl_uhlmann.access.models import Unpurified
from pl_uhlmann.access.states import read_mixed, reconcile_subsystem_order
from pl_uhlmann.circuits.purification import RootEncoding
from pl_uhlmann.circuits.qsvt import SignSequence
from pl_uhlmann.circuits.routine import Block, split_wires
from pl_uhlmann.qsp.certificate import Metric, read_promise
from pl_uhlmann.qsp.sign import choose_sign
from pl_uhlmann.templates.planning import Roots, cheapest_share
from pl_uhlmann.templates.registers import read_registers, read_work_wires
from pl_uhlmann.templates.square_root import Bounded, FromMixedCopies, repeats_for
from pl_uhlmann.typing import State, WiresLike


class VariantUhlmannMixedSample(FromMixedCopies):
    """Applies sgn(√σ √ρ) to the system itself, from copies of ρ and σ.

    It takes ρ's canonical purification as close to σ's as the fidelity allows, to within `delta`.
    It purifies nothing, and needs far fewer copies than `UhlmannTransform`.

    Args:
        rho: `MixedCopies`, or anything that they take.
        sigma: The second state, in any form that `rho` takes.
        wires: The wires of the system.
        work_wires: Further wires in |0⟩, of which the first four flag the block. None picks unused
            labels.
        delta: The error allowed, in `metric`.
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.
        degree: An odd degree of the polynomial, in place of the one that `delta` gives.
        metric: "fidelity" bounds the loss of fidelity on these states. "diamond" bounds the
            distance from the exact transformation on any input, and needs `s_min`.
        copies: The most copies to use, in place of the number that `delta` gives.

    >>> rho, sigma = (pu.MixedCopies(np.diag(p), 0.2) for p in ([0.8, 0.2], [0.3, 0.7]))
    >>> pu.VariantUhlmannMixedSample(rho, sigma, [0]).error_bound <= 0.05
    True
    """

    def __init__(
        self,
        rho: State,
        sigma: State,
        wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        rank: int | None = None,
        s_min: float | None = None,
        degree: int | None = None,
        metric: Metric = "fidelity",
        copies: int | None = None,
    ) -> None:
        (register,) = read_registers(wires=wires)
        rho, sigma = reconcile_subsystem_order({"rho": rho, "sigma": sigma}).values()
        first, second = (
            Unpurified(*read_mixed(name, state, register), (), Block(0))
            for name, state in (("rho", rho), ("sigma", sigma))
        )
        promise = read_promise(rank, s_min, metric, most=2 ** len(register))
        roots, left = Roots.for_share((first, second), fraction("delta", delta), promise)
        polynomials = [p for p in roots.polynomials if p is not None]
        # The roots are not quite normalised, so the block's scale is known only within `spread`.
        high = math.prod(p.gain * (1 + a) for p, a in zip(polynomials, roots.angles, strict=True))
        spread = math.prod((1 + angle) / (1 - angle) for angle in roots.angles)
        promise = roots.weakened(promise)
        promise = replace(promise, s_min=promise.s_min / spread, gain=high)
        part = cheapest_share(left / spread, promise, lambda u, rest: u**2 / rest)
        sign = choose_sign(part, promise, degree)
        sampling = left - spread * sign.error_bound if degree is None else left / 2
        signals = sign.degree * sum(p.degree for p in polynomials)
        repeats = repeats_for(signals, sampling, copies)
        encodings = [
            RootEncoding(state.copy, p, repeats)
            for state, p in zip((first, second), polynomials, strict=True)
        ]
        scratch = max(encoding.signal.scratch for encoding in encodings)
        own, *flags, rest = split_wires(len(register), 2, 2, scratch)
        steps = tuple(e(pair, own, rest) for e, pair in zip(encodings, flags, strict=True))
        zero = flags[0] + flags[1]
        sequence = SignSequence(Block(len(own + zero + rest), steps), zero, zero, sign)
        error = delta - left + spread * sign.error_bound
        error += sign.degree * sum(encoding.sampling_error for encoding in encodings)
        work = read_work_wires(work_wires, 4 + scratch, register)
        super().__init__(Bounded(sequence, error), register + work)
