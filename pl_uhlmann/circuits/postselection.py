"""Postselection: keeping only the runs in which a measurement in mid-circuit has one outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops.qubit.observables import BasisStateProjector

from pl_uhlmann.circuits.gates import any_of_kind
from pl_uhlmann.linalg.arrays import Array, epsilon, is_trainable, when_known

NO_SHIFT_RULE = (
    "After a postselection every result is a ratio of two probabilities, for which no shift rule "
    "holds. Differentiate it without shots, and with the default diff_method and mcm_method. With "
    'shots, take diff_method="spsa" and a wide step.'
)
_RESOLVED = 500  # times the rounding of one number, below which a probability may be all rounding


class Postselection(qml.operation.Channel):
    """Projects a wire on an outcome. It loses trace, so the simulator then normalises the state."""

    num_wires = 1
    num_params = 0

    def __init__(self, outcome: int, wires: Any) -> None:
        super().__init__(wires=wires)
        self.hyperparameters["outcome"] = int(outcome)

    @staticmethod
    def compute_kraus_matrices(outcome: int) -> list[np.ndarray]:
        return [np.diag(np.eye(2)[outcome])]

    def require_possible(self, probability: Array, from_amplitudes: bool) -> None:
        """`probability` is that of the outcome. Amplitudes resolve the square of their rounding."""
        least = (_RESOLVED * epsilon(probability)) ** (2 if from_amplitudes else 1)

        def check(known: np.ndarray) -> None:
            if known.min() < least:
                raise ValueError(
                    f"The circuit postselects the outcome {self.hyperparameters['outcome']} on "
                    f"wire {self.wires[0]!r}, which never occurs, or too rarely to resolve: its "
                    f"probability is below {least:.0e}. There is then no state to measure. "
                    "Postselect the other outcome, or change the gates before it."
                )

        when_known(check, probability)


def is_projector(op: Any) -> bool:
    """Whether it projects on a basis state, as what PennyLane makes of a postselection does."""
    return isinstance(op, BasisStateProjector)


def is_postselection(op: Any) -> bool:
    """Whether it is one, or a measurement or a projector that will become one."""
    measures = isinstance(op, qml.ops.MidMeasure) and op.postselect is not None
    return measures or is_projector(op) or isinstance(op, Postselection)


def postselects(ops: Sequence[Any]) -> bool:
    may_hold_one = any_of_kind(ops, qml.ops.MidMeasure, BasisStateProjector, Postselection)
    return may_hold_one and any(map(is_postselection, ops))


def trains_postselection(ops: Sequence[Any]) -> bool:
    """Whether a trainable number comes before one, and so may change how often it passes."""
    last = max((k for k, op in enumerate(ops) if is_postselection(op)), default=0)
    return any(is_trainable(number) for op in ops[:last] for number in op.data)
