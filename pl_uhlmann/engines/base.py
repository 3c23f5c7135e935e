"""What an engine does: it prepares states from gates, and compares two of them.

An `Engine` is made for one `Task`. It turns each `Preparation` into a `PreparedState`, and two
states into a `StatePair`. The rest of the library gets them through `engines.api`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from pennylane.operation import Operator

from pl_uhlmann.closed_forms.circuit_value import spectrum_value
from pl_uhlmann.engines.task import Context, Preparation, Task
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.registers import Labels

Gradient: TypeAlias = dict[int, float]
"""Derivatives in gate angles, by the `id` of each gate."""


Side: TypeAlias = Literal[0, 1]
"""The first state of a pair, ρ, or the second, σ."""


Enough: TypeAlias = Callable[[float], float]
"""For the logarithm of a lower bound on F, that of an upper bound which would do."""

REMEMBERED_WIRES = 22
"""The longest vector of a constant target that is kept from one run to the next."""


class Bounds(NamedTuple):
    """ln F lies between `log_lower` and `log_upper`.

    Attributes:
        close: Whether they are as close as was asked, or as rounding allows.
        angle: How far truncation turned the states.
        unitaries: Gates on purifying wires, with those wires, whose overlap is the lower bound.
    """

    log_lower: float
    log_upper: float
    close: bool
    angle: float = 0.0
    unitaries: Sequence[tuple[np.ndarray, Sequence[int]]] | None = None


class PreparedState(ABC):
    """A prepared state. Its wires have the labels of its `Preparation`."""

    @property
    def success(self) -> Array:
        """The probability that every postselection of its circuit passes."""
        return 1.0

    @abstractmethod
    def reduced(self, wires: Labels) -> Reduced:
        """The state of these wires as an array. An engine that `holds_chains` takes only a few."""

    def mean(self, observable: Operator) -> Array | None:
        """The observable's mean, if the engine has a better way to it than `reduced`."""
        return None

    def measured_by_backend(
        self, measurements: Sequence[Any], shots: tuple[int, ...]
    ) -> list[list[Any]] | None:
        """The results for each entry of `shots`, if a backend is to make these measurements."""
        return None

    def vjp(self, cotangent: Array) -> Gradient:
        """Re⟨λ|∂ψ⟩ for each trainable gate, where λ comes from `StatePair.cotangent`."""
        raise TypeError(f"{type(self).__name__} has no adjoint method.")

    def mean_vjp(self, observable: Operator) -> Gradient:
        """The gradient of `mean`, for an observable for which `Engine.has_vjp`."""
        raise TypeError(f"{type(self).__name__} has no adjoint method for {observable}.")

    def entry(self, index: int) -> "PreparedState":
        """One state of a batch, or this state if it is no batch."""
        return self

    def detached(self) -> "PreparedState":
        """The state, simulated now, in a form that can be sent to another process."""
        return self


class StatePair:
    """Two states of one system. Their fidelity is a function of the singular values of √σ √ρ.

    A subclass gives its `spectrum`, or else its own `value`.
    """

    @property
    def spectrum(self) -> np.ndarray:
        """Those singular values."""
        raise TypeError(f"{type(self).__name__} has no spectrum.")

    @property
    def error_bound(self) -> float:
        """The most that truncation may have changed F."""
        return 0.0

    @property
    def error(self) -> tuple[float, float]:
        """`error_bound`, and the F that it belongs to if there is any error."""
        bound = self.error_bound
        return bound, float(spectrum_value(self.spectrum, Accuracy())) if bound else 1.0

    def populations(self, side: Side) -> np.ndarray:
        """The weight that one state has on each of its singular vectors."""
        raise TypeError(f"{type(self).__name__} has no spectrum.")

    def value(self, accuracy: Accuracy) -> Array:
        """F, or what the circuit measures in its place."""
        return spectrum_value(self.spectrum, accuracy)

    def has_purifying_qubits(self, count: int) -> bool:
        """Whether `bounds` can seek a unitary on the `count` wires after the system's."""
        return False

    def bounds(
        self, enough: Enough, purifying: int, gate_wires: int | None, tick: Callable[[], object]
    ) -> Bounds:
        """Proven bounds on F, sought until they are close `enough`. Each step calls `tick`.

        A unitary on the `purifying` wires after the system's has gates on at most `gate_wires`.
        """
        raise TypeError(f"{type(self).__name__} has no bounds.")

    def cotangent(self, side: Side, accuracy: Accuracy) -> Array:
        """The λ for which `value` changes by Re⟨λ|dψ⟩ as that side's state ψ moves.

        Let X†Y = U s V†, and let w be the value's derivative in each singular value. Then λ is
        Y V w̄ U† for ρ, and X U w V† for σ. Equal singular values have equal w, so the choice of
        singular vectors does not matter.
        """
        raise TypeError(f"{type(self).__name__} has no adjoint method.")


class Engine(ABC):
    backpropagates: ClassVar[bool] = False
    """Whether it computes in the user's framework. If not, its states have a `vjp`."""

    holds_chains: ClassVar[bool] = False
    """Whether its states are MPS, and not whole vectors or matrices."""

    holds_noise: ClassVar[bool] = False
    """Whether a channel is applied as it is, and not as gates on further wires."""

    delegates: ClassVar[bool] = False
    """Whether PennyLane's own measurements, and their derivatives, are left to the backend."""

    def __init__(self, task: Task, context: Context) -> None:
        self.task, self.context = task, context

    @abstractmethod
    def prepare(self, preparation: Preparation) -> PreparedState:
        """A body and a target go through this same call."""

    @abstractmethod
    def compare(self, rho: Any, sigma: Any, system: Labels) -> StatePair:
        """Two of its own states: ρ on its wires `system`, and σ on those that it keeps."""

    def prepare_target(self, preparation: Preparation) -> PreparedState:
        """`prepare`, for a state that is only compared. That of a constant circuit is kept."""
        memo, key = preparation.memo, self._keeps_as(preparation)
        if memo is None or key is None:
            return self.prepare(preparation)
        if key not in memo:
            memo[key] = self.prepare(preparation).detached()
        return memo[key]

    def _keeps_as(self, preparation: Preparation) -> Hashable | None:
        """All that its state depends on beside the preparation, or None if it is not to be kept."""
        return None

    def require_room(self) -> None:
        """Refuses the task if any state would not fit. Only an engine that `delegates` knows."""
        raise TypeError(f"{type(self).__name__} has no backend.")

    def has_vjp(self, observable: Operator) -> bool:
        """Whether `mean_vjp` differentiates the mean of this observable."""
        return False
