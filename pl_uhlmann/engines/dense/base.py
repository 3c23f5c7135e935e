"""What the engines that hold whole vectors or matrices share: holding and comparing them."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from pl_uhlmann.closed_forms.circuit_value import circuit_value
from pl_uhlmann.engines.base import Bounds, Engine, Enough, PreparedState, Side, StatePair
from pl_uhlmann.engines.dense.density.state import DensityMatrix
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.task import Task
from pl_uhlmann.linalg.arrays import DOUBLE, Array, logarithm
from pl_uhlmann.linalg.certified import Certified, certified_factor, certified_root
from pl_uhlmann.linalg.factored_fidelity import PurifiedPair, Reduced, narrowed, pair_of
from pl_uhlmann.networks.tensor import Tensor
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.registers import Labels

_ROUNDING_PER_GATE = 8 * DOUBLE  # of a state, in the Frobenius norm


class DenseState(PreparedState):
    """A state whose `array` gives its part on any wires, as a factor or as a density matrix."""

    def __init__(self, array: PureState | DensityMatrix, kept: Labels) -> None:
        self.array, self.kept = array, kept

    @property
    def success(self) -> Array:
        return self.array.success

    def reduced(self, wires: Labels) -> Reduced:
        return self.array.reduced(wires)

    def entry(self, index: int) -> PreparedState:
        whole = self.array.tensor
        if whole.array.ndim == 2:
            return self
        array = copy.copy(self.array)
        array.tensor = Tensor(whole.array[index].reshape(-1), whole.labels)
        return DenseState(array, self.kept)

    def detached(self) -> PreparedState:
        return GivenArray(self.reduced(self.kept))


class GivenArray(PreparedState):
    """A state that is known on its kept wires already, and that only a comparison reads."""

    kept = ()

    def __init__(self, state: Reduced) -> None:
        self.state = state

    def reduced(self, wires: Labels) -> Reduced:
        return self.state


class DensePair(StatePair):
    def __init__(self, rho: Reduced, sigma: Reduced, task: Task) -> None:
        self._states, self._task = (rho, sigma), task

    @cached_property
    def pair(self) -> PurifiedPair:
        return pair_of(*self._states)

    def bounds(self, enough: Enough, *_: Any) -> Bounds:
        """F itself, give or take the rounding of every gate."""
        error = _ROUNDING_PER_GATE * sum(len(p.operations) for p in self._task.preparations)
        root, slack = certified_root(
            *(
                Certified(state.array, error)
                if state.is_factor
                else certified_factor(state.array, error)
                for state in self._states
            )
        )
        low, high = (2 * min(0.0, logarithm(end)) for end in (root - slack, root + slack))
        return Bounds(low, high, high <= enough(low))

    @property
    def spectrum(self) -> np.ndarray:
        return self.pair.svd.values

    def populations(self, side: Side) -> np.ndarray:
        vectors = self.pair.svd.right if side else self.pair.svd.left
        return np.linalg.norm(self.pair.factors[side] @ vectors, axis=0) ** 2

    def value(self, accuracy: Accuracy) -> Array:
        # An envelope gradient depends on the purifications, which narrowing changes.
        return circuit_value(self.pair if accuracy.envelope else narrowed(*self._states), accuracy)


class DenseEngine(Engine):
    def compare(
        self, rho: DenseState | GivenArray, sigma: DenseState | GivenArray, system: Labels
    ) -> StatePair:
        return DensePair(rho.reduced(system), sigma.reduced(sigma.kept), self.task)
