"""The engine for noisy circuits on long chains.

Each result is a NumPy function of the circuits' superoperators, whose derivative in a state is
the mean of some observable. That derivative is attached in the user's framework.
"""

import itertools
import math
import warnings
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann.circuits.noise import leaves
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.closed_forms.circuit_value import pure_circuit_value
from pl_uhlmann.closed_forms.density_matrix import require_density
from pl_uhlmann.engines.base import Engine, PreparedState, StatePair
from pl_uhlmann.engines.dense import DenseState
from pl_uhlmann.engines.density.engine import wires_held
from pl_uhlmann.engines.density.state import DensityMatrix
from pl_uhlmann.engines.lowering import has_long_templates, runs_in_framework
from pl_uhlmann.engines.mps.observables import Term, applied, expectation_terms
from pl_uhlmann.engines.mps.vjp import Environments
from pl_uhlmann.engines.purified_mps.circuits import NoisyCircuit
from pl_uhlmann.engines.purified_mps.reading import arrange, read_circuit_actions
from pl_uhlmann.engines.purified_mps.search import BoundSearch
from pl_uhlmann.engines.purified_mps.state import (
    PurifiedMPS,
    density_tensor,
    real_if_possible,
    triangle,
)
from pl_uhlmann.engines.task import NARROW, VECTOR_UP_TO, Context, Preparation, Task
from pl_uhlmann.math.arrays import Array, concrete, dagger, inverse_or_zero, is_traced
from pl_uhlmann.math.factors import product_svd
from pl_uhlmann.math.mps import Truncation, fidelity_error, split_mpo, warn_of_truncation
from pl_uhlmann.math.tangents import with_own_gradient
from pl_uhlmann.measurements.results import Table
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.registers import Labels

_LEAST_SHARE = 0.7  # of ln F that the upper bound must account for, for its gradient to pass


class PurifiedMPSEngine(Engine):
    backpropagates = holds_chains = True

    @classmethod
    def supports(cls, task: Task, context: Context) -> bool:
        """On `uhlmann.qubit`, only a pure target in a layout that a pure MPS cannot take."""
        tape, (body, *targets) = task.tape, task.preparations
        if context.truncation is None or tape is None or task.method == "adjoint":
            return False
        if has_long_templates(tape.operations) and not runs_in_framework(tape):
            return False
        if context.backend is not None:
            return bool(targets) and all(map(_is_pure, targets)) and _has_bad_layout(body)
        return task.width > NARROW and any(wires_held(p) > NARROW for p in task.preparations)

    def prepare(self, preparation: Preparation) -> "NoisyState":
        return NoisyState(preparation, self.context)

    def compare(self, rho: "NoisyState", sigma: "NoisyState", system: Labels) -> "BoundedPair":
        return BoundedPair(rho, sigma, tuple(map(rho.numbers.__getitem__, system)))


def _is_pure(preparation: Preparation) -> bool:
    """Whether a routine acts on its kept wires alone."""
    source = preparation.source
    steps = leaves(source) if isinstance(source, Routine) else source
    return {wire for step in steps for wire in step.wires} <= set(preparation.kept)


def _has_bad_layout(body: Preparation) -> bool:
    """Many cuts, or many gates across one bond from system wires to purifying ones."""
    if len(body.wires) <= VECTOR_UP_TO:
        return False
    sites, kept = dict(zip(body.wires, body.sites, strict=True)), set(body.kept)
    marks = [wire in kept for wire in sorted(sites, key=sites.__getitem__)]
    spans = {
        (min(own), max(own))
        for op in body.operations
        if 0 < len(kept.intersection(op.wires)) < len(own := [sites[w] for w in op.wires])
    }
    ends = min(len({span[side] for span in spans}) for side in (0, 1))
    return ends > 10 or sum(a != b for a, b in itertools.pairwise(marks)) > 20


class NoisyState(PreparedState):
    def __init__(self, preparation: Preparation, context: Context) -> None:
        self.reading, self.context = read_circuit_actions(preparation), context
        self.numbers = {wire: k for k, wire in enumerate(preparation.wires)}
        self.order, self.pure = arrange([self.reading]), _is_pure(preparation)
        self.matrices = [action.matrix for action in self.reading.actions]

    def circuit(self, matrices: Sequence[np.ndarray], wanted: Collection[int] = ()) -> NoisyCircuit:
        truncation = self.context.truncation or Truncation()
        return NoisyCircuit(self.reading, self.order, matrices, truncation, wanted)

    def measure(self, tape: QuantumScript, rng: np.random.Generator) -> Table:
        def column(measured: MeasurementProcess) -> list[Array]:
            terms = expectation_terms(measured)
            if terms is not None and not tape.shots:
                return [with_own_gradient(partial(self._expectation, terms), self.matrices)]
            own = QuantumScript([], [measured], tape.shots)
            return [row[0] for row in self._few_wires(measured).measure(own, rng)]

        return [list(row) for row in zip(*map(column, tape.measurements), strict=True)]

    def _expectation(
        self, terms: Sequence[Term], matrices: list[np.ndarray], wanted: list[int]
    ) -> tuple[float, dict[int, np.ndarray]]:
        circuit = self.circuit(matrices, set(wanted))
        sites = {wire: circuit.sites.get(number, 0) for wire, number in self.numbers.items()}
        observable = applied(terms, sites, [np.eye(2).reshape(1, 4, 1)] * circuit.length)
        value, environments = circuit.mean(list(map(real_if_possible, observable)))
        warn_of_truncation(2 * circuit.angle * sum(abs(weight) for weight, _ in terms), "a mean")
        return value, circuit.gradients(environments)

    @cached_property
    def _constant(self) -> NoisyCircuit:
        return self.circuit([np.asarray(concrete(matrix)) for matrix in self.matrices])

    def _few_wires(self, measured: MeasurementProcess) -> DenseState:
        if any(map(is_traced, self.matrices)):
            raise qml.exceptions.DeviceError(
                f'On a long chain, backend="mps" does not differentiate or jit {measured}. Measure '
                "means of Pauli words, or of products of one-wire operators."
            )
        circuit = self._constant
        wires = sorted(measured.wires, key=lambda wire: circuit.sites[self.numbers[wire]])
        require_density(len(wires))
        state = reduce_to(circuit, [self.numbers[wire] for wire in wires])
        warn_of_truncation(state.angle, "a probability")
        density, factor = DensityMatrix(), _factor(state)
        density.add(wires, factor @ dagger(factor))
        return DenseState(density, tuple(wires))


def reduce_to(circuit: NoisyCircuit, wires: Iterable[int]) -> PurifiedMPS:
    return circuit.state.reduced({circuit.sites[wire] for wire in wires}, circuit.truncation)


def _factor(state: PurifiedMPS) -> np.ndarray:
    """X with X X† the density matrix, of a few sites."""
    factor = np.ones((1, 1, 1))  # the legs so far, the system so far, the bond
    for site in state.sites():
        grown = np.tensordot(factor, site, 1).transpose(0, 3, 1, 2, 4)
        rows = triangle(grown.reshape(len(grown) * site.shape[2], -1))
        factor = rows.reshape(len(rows), -1, site.shape[3])
    return factor[:, :, 0].T


class BoundedPair(StatePair):
    """Its value is F where that can be had, and else a lower bound that is shown to be near it."""

    def __init__(self, rho: NoisyState, sigma: NoisyState, system: tuple[int, ...]) -> None:
        self._states, self._systems = (rho, sigma), (system, sigma.reading.kept)
        self._context = rho.context

    def value(self, accuracy: Accuracy) -> Array:
        rho, sigma = self._states
        count = len(rho.matrices)
        # uhlmann.qubit gives the circuit's own value, and so does any device at a given degree.
        circuits_own = accuracy.degree is not None or self._context.backend is not None
        if circuits_own and not accuracy.exact and not sigma.pure:
            raise ValueError(
                "degree asks for the value of a circuit, which takes every singular value, and two "
                "mixed states of a long chain have too many. Give a positive delta alone."
            )

        def compute(matrices: list[np.ndarray], wanted: list[int]) -> tuple[float, dict[int, Any]]:
            first = rho.circuit(matrices[:count], {k for k in wanted if k < count})
            second = sigma.circuit(matrices[count:], {k - count for k in wanted if k >= count})
            if sigma.pure:
                value, environments = self._against_pure(first, second)
            else:
                value, environments = self._bounded(first, second, accuracy.delta)
            later = {count + k: g for k, g in second.gradients(environments).items()}
            return value, first.gradients(environments) | later

        value = with_own_gradient(compute, rho.matrices + sigma.matrices)
        return pure_circuit_value(value, accuracy) if circuits_own else value

    def _against_pure(self, rho: NoisyCircuit, sigma: NoisyCircuit) -> tuple[float, Environments]:
        """F = Tr ρσ. A trainable σ is undone after ρ, so that one sum gives both gradients."""
        end = sigma.start if sigma.wanted else sigma.state
        observable = rho.on_sites(list(map(density_tensor, end.sites())), self._systems[0])
        sites = sorted(rho.sites[wire] for wire in self._systems[0])
        undone = [
            mpo.adjoint()._replace(sites=tuple(sites[k] for k in mpo.sites))
            for mpo in reversed(sigma.superoperators if sigma.wanted else [])
        ]
        value, found = rho.mean(observable, undone)
        value = min(1.0, max(0.0, value))
        self._context.note_error(fidelity_error(value**0.5, rho.angle + end.angle), value)
        flipped = [
            (mpo.adjoint(), around.conj().swapaxes(1, 2))
            if cast(Any, mpo.key)[0] is sigma
            else (mpo, around)
            for mpo, around in found
        ]
        return value, flipped

    def _bounded(
        self, rho: NoisyCircuit, sigma: NoisyCircuit, delta: float
    ) -> tuple[float, Environments]:
        circuits = list(zip((rho, sigma), self._systems, strict=True))
        states = [reduce_to(circuit, system) for circuit, system in circuits]
        search = BoundSearch(states[0], states[1])
        if delta == 0 and not search.exact:
            raise TooLargeError(
                f"delta=0 asks for the exact fidelity of two mixed states on "
                f"{len(self._systems[0])} wires, whose matrix in this layout is too large to hold. "
                "Give a positive delta, for a lower bound within it, or use pu.fidelity_bounds."
            )
        if delta == 0:
            value = math.exp(2 * search.log_root)
            self._context.note_error(fidelity_error(value**0.5, search.angle), value)
        else:
            close = search.run(lambda log_lower: math.log(math.exp(log_lower) + delta))
            value, upper = math.exp(search.log_lower), math.exp(search.log_upper)
            if not close:
                warnings.warn(
                    f"F is shown to lie in [{value:.4g}, {upper:.4g}], a gap of "
                    f"{upper - value:.2g}, and not within delta={delta:g} of the lower bound that "
                    "is returned. Raise delta, or any max_bond_dim.",
                    stacklevel=2,
                )
        if not (rho.wanted or sigma.wanted):
            return value, []
        warn_of_truncation(search.angle, "the gradient")
        found: Environments = []
        for (circuit, system), tensors in zip(
            circuits, _gradients(states, search, value), strict=True
        ):
            found += circuit.mean(circuit.on_sites(tensors, system))[1] if circuit.wanted else []
        return value, found


def _gradients(
    states: list[PurifiedMPS], search: BoundSearch, value: float
) -> list[list[np.ndarray]]:
    """For each state, the G with dF = Tr G dρ, as an MPS whose index is (row, column)."""
    count = len(states[0].tensors)
    if count <= NARROW:  # G = √F Σ |Yr⟩⟨Yr| / s, over the singular values of X†Y
        x, y = map(_factor, states)
        left, values, right = product_svd(x, y)
        weights = values.sum() * inverse_or_zero(values)
        matrices = ((v * weights) @ dagger(v) for v in (y @ right, x @ left))
        pieces = (split_mpo(matrix.reshape((2,) * 2 * count)) for matrix in matrices)
        return [[piece.reshape(len(piece), 4, -1) for piece in each] for each in pieces]
    if search.one_is_pure:  # F = Tr ρσ, while it stays so
        return [list(map(density_tensor, state)) for state in search.states[::-1]]
    observables, share = search.log_gradients()
    if share < _LEAST_SHARE:
        warnings.warn(
            f"The gradient is that of an upper bound on F, which accounts for only {share:.0%} of "
            "ln F here, so it may be far off. Start from states that are nearer each other. For "
            'circuits without noise, uhlmann.qubit with backend="mps" has the exact gradient.',
            stacklevel=2,
        )
    return [[value * first, *rest] for first, *rest in observables]
