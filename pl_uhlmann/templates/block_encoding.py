"""The two halves of the transformation under query access, as templates of their own."""

from functools import partial
from typing import Any

import pennylane as qml
from pennylane.wires import Wires

from pl_uhlmann._checks import fraction, one_of
from pl_uhlmann._internals.operators import inside_wrappers
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.states import read_preparation, reconcile_pair
from pl_uhlmann.circuits.layers import swaps
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.circuits.qsvt import SignSequence
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import Block, split_wires
from pl_uhlmann.linalg.padding import padded
from pl_uhlmann.qsp.certificate import Promise
from pl_uhlmann.qsp.phases import SOLVERS, Solver
from pl_uhlmann.qsp.sign import choose_sign
from pl_uhlmann.readers.states import read_array
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.registers import (
    Labels,
    count_given,
    read_parties,
    read_registers,
    read_work_wires,
)
from pl_uhlmann.typing import State, UnitaryLike, WiresLike


class BlockEncOverlap(Template):
    """Block-encodes M = Tr_A |σ⟩⟨ρ| on the purifying wires, where the work wires are |0…0⟩.

    Args:
        rho: A circuit, a ket or a density matrix.
        sigma: The second state, in any form that `rho` takes.
        system_wires: The wires whose reduced states are compared.
        purifying_wires: The states' other wires, on which the Uhlmann unitary acts.
        work_wires: Further wires for the circuit, in |0⟩. None picks unused labels.

    >>> bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    >>> op = pu.BlockEncOverlap(bell, bell, [0], [1], work_wires=[2, 3])
    >>> qml.matrix(op, wire_order=[2, 3, 1])[:2, :2].real.round(3) + 0
    array([[0.5, 0. ],
           [0. , 0.5]])
    """

    def __init__(
        self,
        rho: State,
        sigma: State,
        system_wires: WiresLike,
        purifying_wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
    ) -> None:
        system, purifying = read_parties(system_wires, purifying_wires)
        rho, sigma = reconcile_pair(rho, sigma, system, purifying)
        first = read_preparation("rho", rho, system, purifying)
        second = read_preparation("sigma", sigma, system, purifying)
        b, a_hat, b_hat = split_wires(len(purifying), len(system), len(purifying))
        steps = second(a_hat, b_hat), *swaps(b, b_hat), first.inverse(a_hat, b_hat)
        work = read_work_wires(work_wires, first.size, system + purifying)
        super().__init__(Block(len(purifying + work), steps), purifying + work)

    @property
    def work_wires(self) -> Labels:
        """The wires that flag the block."""
        return self.wires.labels[self._plan.items[0].wires[0] :]


@qml.QueuingManager.stop_recording()
def _filling_its_block(flags: Labels, op: Any) -> Any:
    """`qml.BlockEncode` completes its matrix right beside it, and so inside a larger block."""
    if not isinstance(op, qml.BlockEncode) or op.wires.toset().isdisjoint(flags):
        return op
    count = len(op.wires.toset().intersection(flags))
    if not set(op.wires[:count]) <= set(flags):
        warn(
            f"flag_wires is {list(flags)}, and qml.BlockEncode puts its matrix where the first of "
            f"its wires {op.wires.tolist()} are 0. The block that the flags mark is another matrix."
        )
        return op
    matrix, side = read_array("The matrix of BlockEncode", op.data[0]), 2 ** (len(op.wires) - count)
    if max(matrix.shape) > side or min(matrix.shape) == side:
        return op
    return qml.BlockEncode(padded(matrix, side, side), op.wires)


class QSVTSign(Template):
    """Lifts every singular value of a block encoding to 1: the paper's QSVTSIGN.

    The new block is P(M), and the real part of P is the sign polynomial. No qubit is added.

    Args:
        block_encoding: An operator or a quantum function without arguments. The matrix of a
            `qml.BlockEncode` is padded with zeros to fill the block. PennyLane divides a large one
            by a norm, and `s_min` is of the result.
        flag_wires: The wires that are |0…0⟩ before and after the block.
        s_min: A promise on the least non-zero singular value of the block.
        work_wires: One or two clean wires, if there are any, to make the phases on many flags
            cheaper.
        delta: A bound on ‖P(M) − sgn(M)‖, and so on half the diamond distance.
        degree: An odd degree to use in place of the one that `delta` gives.
        solver: The phase solver, "nlft" or "pyqsp".

    >>> op = pu.QSVTSign(qml.RY(2 * np.arccos(0.3), 0), [0], s_min=0.3, delta=0.001)
    >>> print(f"{qml.matrix(op)[0, 0].real:.4f}")
    1.0000
    """

    def __init__(
        self,
        block_encoding: UnitaryLike,
        flag_wires: WiresLike,
        *,
        s_min: float,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        degree: int | None = None,
        solver: Solver = "nlft",
    ) -> None:
        if not is_circuit(block_encoding):
            raise ValueError(
                "block_encoding must be an operator or a quantum function, got "
                f"{type(block_encoding).__name__}. Wrap a matrix in qml.BlockEncode."
            )
        ops = listed("block_encoding", block_encoding)
        (flags,) = read_registers(flag_wires=flag_wires)
        wires = Wires.all_wires([op.wires for op in ops]).labels
        if idle := [wire for wire in flags if wire not in wires]:
            raise ValueError(f"flag_wires has {idle}, which block_encoding does not touch.")
        ops = [inside_wrappers(partial(_filling_its_block, flags), op) for op in ops]
        promise = Promise(1, fraction("s_min", s_min, one=True), "diamond")
        polynomial = choose_sign(fraction("delta", delta), promise, degree)
        spare = spare_taken(len(flags), count_given(work_wires))
        zero = tuple(map(wires.index, flags))
        encoding = record("block_encoding", ops, wires, fresh=False)
        routine = SignSequence(
            encoding, zero, zero, polynomial, one_of("solver", solver, SOLVERS), spare
        )
        super().__init__(routine, wires + read_work_wires(work_wires, spare, wires))

    @property
    def degree(self) -> int:
        """The number of calls to the block encoding and its inverse."""
        return self._plan.polynomial.degree

    @property
    def error_bound(self) -> float:
        """The certified error, which holds if the promise does."""
        return self._plan.polynomial.error_bound
