"""What `uhlmann.mixed` does with a routine: its closed form if it has one, and else its steps."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from collections.abc import Set as AbstractSet
from functools import partial, singledispatchmethod
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann.access.models import Access, Oracle, Sampler
from pl_uhlmann.circuits.exponentiation import Copy, Density, Exponentiation, SwapTest, repeats_at
from pl_uhlmann.circuits.gates import Reset
from pl_uhlmann.circuits.kets import ket_of
from pl_uhlmann.circuits.layers import swaps
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.purification import Purification, RootEncoding
from pl_uhlmann.circuits.routine import Gate, Inverse, Routine, Step, inverted, split_params
from pl_uhlmann.closed_forms.exchange_channel import ExchangeChannel
from pl_uhlmann.closed_forms.long_sequences import apply_root_channel, root_channel
from pl_uhlmann.closed_forms.partial_swaps import (
    Evolution,
    MixedEvolution,
    PureEvolution,
    controlled_evolve,
    pure_exchange,
)
from pl_uhlmann.closed_forms.smooth_exchange import exchanged
from pl_uhlmann.engines.dense.density.state import DensityMatrix
from pl_uhlmann.engines.dense.statevector.state import prepare_ket
from pl_uhlmann.linalg.arrays import Array, concrete, dagger, is_traced, like, namespace
from pl_uhlmann.networks.density_matrix import conjugated, from_left, require_density, traced
from pl_uhlmann.qsp.phases import solve_phases
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.sequence import Exchange, Transform

Needed: TypeAlias = AbstractSet[Hashable]
_REMEMBERED = 8


class Sources:
    """The states that routines prepare, each worked out once.

    `purified` outlives one execution: estimators run many circuits on the same purifications.
    """

    def __init__(self, template: Array, purified: dict[Any, np.ndarray]) -> None:
        self.template, self._purified = template, purified
        self._known: dict[Any, tuple[Any, Any]] = {}

    def once(self, owner: Any, purpose: Any, compute: Callable[[], Any]) -> Any:
        if (key := (id(owner), purpose)) not in self._known:
            self._known[key] = owner, compute()  # holding the owner keeps its id in use
        return self._known[key][1]

    def ket(self, routine: Routine) -> Array:
        simulate = prepare_ket if isinstance(routine, Copy) else ket_of
        cast = DensityMatrix(self.template).cast
        return self.once(routine, "ket", lambda: cast(simulate(routine, 0)[..., 0, :]))

    def purifications(self, exchange: Exchange) -> tuple[Array, Array]:
        """|ρ⟩ and |σ⟩ as d_A × d_B matrices."""
        kets = (self.ket(access.preparation) for access in (exchange.rho, exchange.sigma))
        rho, sigma = (namespace(ket).reshape(ket, (-1, 2**exchange.purifying)) for ket in kets)
        return rho, sigma

    def channel(self, exchange: Exchange) -> ExchangeChannel:
        """What the transformation between two circuits does to B."""
        rho, sigma = self.purifications(exchange)
        return ExchangeChannel.of(rho, sigma, exchange.polynomial, exchange.rounding)

    def density(self, copy: Copy) -> Array:
        return self.once(copy, "density", lambda: self._density(copy))

    def _density(self, copy: Copy) -> Array:
        if copy.pure:
            return self.ket(copy)[:, None] @ dagger(self.ket(copy)[:, None])
        run = DensityRun(self)
        if isinstance(copy.circuit, Density):
            return run.state.cast(copy.circuit.params[0])
        key = _fingerprint(copy) if isinstance(copy.circuit, Purification) else None
        if key in self._purified:
            return run.state.cast(self._purified[key])
        if isinstance(copy.circuit, Purification):
            require_density(copy.kept + 2)
        run.call(copy.circuit, range(copy.size), set(range(copy.kept)))
        density = run.state.matrix(range(copy.kept))
        if key is not None and (values := concrete(density)) is not None:
            if len(self._purified) >= _REMEMBERED:
                del self._purified[next(iter(self._purified))]
            self._purified[key] = values
        return density

    def evolution(self, routine: Routine, signed: bool = False) -> Evolution:
        """For the state that a copy delivers, or that a unitary prepares."""

        def make() -> Evolution:
            if not isinstance(routine, Copy) or (routine.pure and not signed):
                return PureEvolution(self.ket(routine))
            density = self.density(routine)
            if not signed:
                return MixedEvolution(density, density)
            half = len(density) // 2
            plus, minus = density[:half, :half], density[half:, half:]
            return MixedEvolution(plus - minus, plus + minus)

        return self.once(routine, signed, make)


def _fingerprint(copy: Copy) -> Any:
    params, layout = split_params(copy)
    values = [None if is_traced(p) else concrete(p) for p in params]
    if any(value is None for value in values):
        return None
    return layout, *(np.asarray(value, dtype=complex).tobytes() for value in values)


def _is_pure(access: Access) -> bool:
    preparation = access.preparation
    return preparation.pure if isinstance(preparation, Copy) else not preparation.takes_copies


def _from_circuits(exchange: Exchange) -> bool:
    return all(isinstance(a, Oracle) and _is_pure(a) for a in (exchange.rho, exchange.sigma))


def _turns(exchange: Exchange) -> list[tuple[float, float]]:
    """The time and the number of copies of each reflection. A circuit's is exact."""
    sampled = [isinstance(access, Sampler) for access in (exchange.rho, exchange.sigma)]
    return [
        (time, repeats_at(exchange.rate, time) if sampled[k % 2] else math.inf)
        for k, time in enumerate(exchange.phases.times.tolist())
    ]


class DensityRun:
    """Applies routines to one density matrix, dropping each wire after its last use."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self.state = DensityMatrix(sources.template)

    def call(self, routine: Routine, wires: Sequence[Hashable], needed: Needed) -> None:
        """`needed` are the wires whose state matters afterwards."""
        if not needed.isdisjoint(wires):
            self._apply(routine, wires, needed)
        self.state.discard(set(wires) - needed)

    def steps(self, steps: Sequence[Step], wires: Sequence[Hashable], needed: Needed) -> None:
        later = set(needed)
        plan = []
        for step in reversed(steps):
            where = [wires[w] for w in step.wires]
            plan.append((step, where, frozenset(later)))
            if isinstance(step, Gate) and step.kind is Reset:
                later.difference_update(where)
            elif not later.isdisjoint(where):
                later.update(where)
        for step, where, after in reversed(plan):
            if not isinstance(step, Gate):
                for _ in range(step.repeats - 1):
                    self.call(step.routine, where, after | set(where))
                self.call(step.routine, where, after)
                continue
            if step.kind is not Reset and not after.isdisjoint(where):
                self.state.conjugate(where, step.kind.compute_matrix(*step.params))
            self.state.discard(where if step.kind is Reset else set(where) - after)

    @singledispatchmethod
    def _apply(self, routine: Routine, wires: Sequence[Hashable], needed: Needed) -> None:
        self._plain(routine, wires, needed)

    def _plain(self, routine: Routine, wires: Sequence[Hashable], needed: Needed) -> None:
        first = set(wires).isdisjoint(self.state.wires)
        with qml.QueuingManager.stop_recording():
            whole = routine.native(wires, first)
        if whole is None:
            self.steps(routine.steps, wires, needed)
        else:
            self.state.run([whole], {*needed, *wires})

    def operations(self, ops: Sequence[Operator], kept: Needed) -> DensityMatrix:
        """Runs a tape's operations: templates as routines, and the gates between as a network."""
        needed, later = [], set(kept)
        for op in reversed(ops):
            needed.append(frozenset(later))
            later.update(op.wires)
        pairs = zip(ops, reversed(needed), strict=True)
        for templates, run in itertools.groupby(pairs, lambda pair: isinstance(pair[0], Template)):
            if templates:
                for op, after in run:
                    self.call(op.routine, op.wires.labels, after)
            else:
                plain, afters = zip(*run, strict=True)
                self.state.run(plain, afters[-1])
        return self.state

    @_apply.register
    def _copy(self, copy: Copy, wires: Sequence[Hashable], needed: Needed) -> None:
        if set(wires).isdisjoint(self.state.wires):
            require_density(len(self.state.wires) + copy.kept)
            self.state.add(wires[: copy.kept], self.sources.density(copy))
        else:
            self.steps(copy.steps, wires, needed)

    @_apply.register
    def _isometry(self, isometry: Isometry, wires: Sequence[Hashable], needed: Needed) -> None:
        matrix = self.state.cast(isometry.params[0])
        inputs = matrix.shape[-1].bit_length() - 1
        if set(wires[inputs:]).isdisjoint(self.state.wires):
            self.state.apply(wires[:inputs], partial(conjugated, matrix), wires)
        else:
            self._plain(isometry, wires, needed)

    @_apply.register
    def _phase(self, phase: PhaseOnZero, wires: Sequence[Hashable], needed: Needed) -> None:
        if not set(wires[phase.width :]).isdisjoint(self.state.wires):
            self.steps(phase.steps, wires, needed)
            return
        angle = self.state.cast(phase.angle)
        turn = namespace(angle).exp(1j * angle * like(np.eye(1, 2**phase.width)[0], angle))
        mask = turn[:, None, None] * namespace(turn).conj(turn)
        self.state.apply(wires[: phase.width], lambda block: mask * block)

    @_apply.register
    def _exponentiation(
        self, routine: Exponentiation, wires: Sequence[Hashable], needed: Needed
    ) -> None:
        own = wires[: routine.size - routine.scratch]
        self.state.discard(wires[len(own) :])
        require_density(len({*self.state.wires, *own}))
        evolution = self.sources.evolution(routine.copy, routine.signed)
        evolve = controlled_evolve if routine.controlled else type(evolution).evolve
        self.state.apply(own, lambda block: evolve(evolution, block, routine.time, routine.repeats))

    @_apply.register
    def _swap_test(self, test: SwapTest, wires: Sequence[Hashable], needed: Needed) -> None:
        register = wires[1 : 1 + test.copy.kept]
        self.state.discard(set(wires) - set(register))
        density = self.sources.density(test.copy)
        mixed, biased = (like(np.diag([1, sign]) / 2, density)[:, None, :] for sign in (1, -1))

        def outcome(block: Array) -> Array:
            overlap = traced(from_left(density, block))
            return mixed * traced(block)[None, :, None] + biased * overlap[None, :, None]

        self.state.apply(register, outcome, wires[:1])

    @_apply.register
    def _inverse(self, routine: Inverse, wires: Sequence[Hashable], needed: Needed) -> None:
        if isinstance(routine.forward, RootEncoding):
            self._root(routine.forward, wires, needed, sign=-1)
        elif isinstance(routine.forward, Exchange) and self._reflects(routine.forward, wires):
            self._reflect(routine.forward, wires, needed, sign=-1)
        elif isinstance(routine.forward, Transform):
            self.steps(inverted(routine.forward.body), wires, needed)
        elif isinstance(routine.forward, PhaseOnZero):
            phase = routine.forward
            self._phase(PhaseOnZero(phase.width, -phase.angle, phase.spare), wires, needed)
        else:
            self._plain(routine, wires, needed)

    @_apply.register
    def _root(
        self, routine: RootEncoding, wires: Sequence[Hashable], needed: Needed, sign: int = 1
    ) -> None:
        own = wires[: 2 + routine.copy.kept]
        self.state.discard(wires[len(own) :])
        require_density(len({*self.state.wires, *own}))

        def closed_form() -> Array:
            angles = sign * solve_phases(routine.polynomial).angles
            density = self.sources.density(routine.copy)
            return root_channel(density, angles, sign * routine.signal.time, routine.repeats)

        channel = self.sources.once(routine, sign, closed_form)
        hadamard = qml.H.compute_matrix()
        self.state.conjugate(own[:1], qml.RZ.compute_matrix(sign * math.pi) @ hadamard)
        self.state.apply(own, lambda block: apply_root_channel(channel, block))
        self.state.conjugate(own[:1], hadamard)

    def _reflects(self, exchange: Exchange, wires: Sequence[Hashable]) -> bool:
        """Whether each reflection is about a state that `Sources.evolution` knows."""
        clean = set(wires[exchange.size - exchange.scratch :]).isdisjoint(self.state.wires)
        known = all(isinstance(a, Sampler) or _is_pure(a) for a in (exchange.rho, exchange.sigma))
        return type(exchange) is Exchange and clean and known

    @_apply.register
    def _exchange(self, exchange: Exchange, wires: Sequence[Hashable], needed: Needed) -> None:
        if self._reflects(exchange, wires):
            self._reflect(exchange, wires, needed, sign=1)
        else:
            self.steps(exchange.steps, wires, needed)

    def _reflect(
        self, exchange: Exchange, wires: Sequence[Hashable], needed: Needed, sign: int
    ) -> None:
        b, a_hat, b_hat, _ = exchange.registers
        if exchange.polynomial is None:
            self._reflect_exactly(exchange, [wires[w] for w in b + a_hat + b_hat], sign < 0)
            return
        registers = [[wires[w] for w in a_hat + side] for side in (b, b_hat)]
        evolutions = [self.sources.evolution(a.preparation) for a in (exchange.rho, exchange.sigma)]
        if sign < 0:
            self.steps(swaps(b, b_hat), wires, {*needed, *wires})
        for k, (time, repeats) in list(enumerate(_turns(exchange)))[::sign]:
            self.state.apply(
                registers[k % 2],
                lambda block: evolutions[k % 2].evolve(block, sign * time, repeats),  # noqa: B023
            )
        if sign > 0:
            self.steps(swaps(b, b_hat), wires, needed)

    def _reflect_exactly(self, exchange: Exchange, wires: list[Hashable], inverse: bool) -> None:
        states, noise = self.sources.purifications(exchange), exchange.rounding

        def half(block: Array) -> Array:
            """(J · block)†, so that twice is the conjugation."""
            xp = namespace(block)
            rows = exchanged(xp.reshape(block, (len(block), -1)), *states, None, inverse, noise)
            return xp.conj(xp.swapaxes(xp.reshape(rows, tuple(block.shape)), 0, 2))

        self.state.apply(wires, lambda block: half(half(block)))

    @_apply.register
    def _transform(self, transform: Transform, wires: Sequence[Hashable], needed: Needed) -> None:
        exchange = transform.exchange
        purifying, work = wires[: exchange.purifying], wires[exchange.purifying :]
        present = len({*self.state.wires, *purifying})
        pure = _is_pure(exchange.rho) and _is_pure(exchange.sigma)
        if not (pure and type(exchange) is Exchange and set(work).isdisjoint(self.state.wires)):
            require_density(len({*self.state.wires, *purifying, *work[: exchange.width]}))
            self.steps(transform.body, wires, needed)
            return
        keep = not needed.isdisjoint(work[: exchange.width])
        require_density(present + max(1, keep * exchange.width))

        def channel(block: Array) -> Array:
            if _from_circuits(exchange):
                return self.sources.channel(exchange).apply(block, keep)
            rho, sigma = self.sources.purifications(exchange)
            return pure_exchange(block, rho, sigma, _turns(exchange), keep)

        self.state.apply(purifying, channel, wires[: exchange.purifying + keep * exchange.width])
        self.steps(transform.ending, wires, needed & set(self.state.wires))
