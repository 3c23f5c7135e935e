"""Reading a user's circuit into gates of at most one parameter, which invert by negating it.

In PennyLane 0.45, the adjoint method is silently wrong for nested adjoints and some matrix gates on
Lightning, and for constant gates of several parameters on `default.qubit`. None of these reaches a
device through a template. For the same reason the circuit of a fidelity runs the recorded body, and
not the user's own operations.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.control import controlled
from pl_uhlmann.circuits.definitions import parts
from pl_uhlmann.circuits.dense_parameters import computed_matrix, densified
from pl_uhlmann.circuits.gates import ELEMENTARY, Reset, Verbatim, any_of_kind
from pl_uhlmann.circuits.layers import flips, swaps
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry, purified, purifying_qubits
from pl_uhlmann.circuits.matrix_product import GivenMPS, MatrixProduct, along_chain, read_chain
from pl_uhlmann.circuits.noise import Noise
from pl_uhlmann.circuits.postselection import is_postselection
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, inverted
from pl_uhlmann.linalg.arrays import concrete, epsilon, is_traced
from pl_uhlmann.linalg.kraus import is_isometry
from pl_uhlmann.readers.kraus import read_contraction, read_unitary
from pl_uhlmann.readers.states import (
    check_small,
    read_array,
    read_density,
    read_mps,
    read_state,
    rounding_error,
)

BODY = "The QNode's body"
_IDLE = (qml.Identity, qml.Barrier, qml.WireCut)
_STATE_VECTORS = (qml.StatePrep, qml.MottonenStatePreparation)
_NOISE = (qml.operation.Channel, qml.QubitDensityMatrix, qml.ops.MidMeasure, qml.ops.Conditional)
ANCILLAS = (
    "For a channel with ancillas, such as a code, use "
    "pu.Channel.from_stinespring(circuit, input_wires, output_wires)."
)
_FIXED_PHASES = {qml.S: math.pi / 2, qml.T: math.pi / 4}


def record(
    name: str,
    ops: Iterable[Any],
    wires: Sequence[Hashable],
    *,
    noisy: bool = False,
    fresh: bool = True,
    leaky: bool = False,
    whole: Callable[[Any], bool] | None = None,
) -> Block:
    """The operators on wires 0, 1, 2, …, which start in |0…0⟩ if `fresh`.

    With `noisy`, channels, density matrices and mid-circuit measurements add wires at the end.
    With `leaky`, a gate or channel that is given as matrices may lose trace.
    Noise for which `whole` holds stays one `Verbatim` gate, so the block has no inverse.
    """
    recorder = Recorder(name, wires, noisy, used=() if fresh else wires)
    recorder.leaky, recorder.whole = leaky, whole
    steps = [step for op in ops for step in recorder.steps(op)]
    return Block(recorder.width, tuple(steps))


def is_whole(power: Any) -> bool:
    return isinstance(power, Real) and float(power).is_integer()


def is_noise(op: Any) -> bool:
    """Whether it takes an environment to write this operation as gates."""
    return type(op) not in ELEMENTARY and isinstance(op, _NOISE)


def has_channels(ops: Iterable[Any]) -> bool:
    """Whether there is noise that no state vector can hold, as it can a sampled measurement."""
    return any_of_kind(ops, qml.operation.Channel, qml.QubitDensityMatrix)


def _has_trainable_zero(ket: Any) -> bool:
    return is_traced(ket) and (known := concrete(ket)) is not None and np.abs(known).min() < 1e-7


def _is_fixed_mps(op: Any) -> bool:
    """An `MPSPrep` with no work wires, and so with no gates of its own."""
    return (
        isinstance(op, qml.MPSPrep)
        and not op.hyperparameters["work_wires"]
        and not any(is_traced(tensor) for tensor in op.data)
    )


def described(noise: Any) -> str:
    if isinstance(noise, qml.operation.Channel):
        return f"the channel {noise.name}"
    return noise.name if isinstance(noise, qml.QubitDensityMatrix) else "a mid-circuit measurement"


class Recorder:
    """Reads one operator after another. The wires `used` are not in |0⟩ at the start."""

    leaky = False
    whole: Callable[[Any], bool] | None = None

    def __init__(
        self, name: str, wires: Sequence[Hashable], noisy: bool, used: Iterable[Hashable] = ()
    ) -> None:
        self.name, self.noisy = name, noisy
        self.index = {label: k for k, label in enumerate(wires)}
        self.width = len(wires)
        self.touched = {self.index[wire] for wire in used if wire in self.index}
        self.outcomes: dict[Hashable, int] = {}

    def steps(self, op: Any) -> list[Step]:
        steps = []
        with qml.QueuingManager.stop_recording():
            for step in self.lower(op, forwards=True):
                self.touched.update(step.wires)
                steps.append(step)
        return steps

    @property
    def other_wires(self) -> str:
        """What else a stray wire may be. Only the circuit of a channel is read as `leaky`."""
        return f" {ANCILLAS}" if self.leaky else ""

    def environment(self, count: int) -> range:
        self.width += count
        return range(self.width - count, self.width)

    def place(self, op: Any, wires: Iterable[Hashable]) -> tuple[int, ...]:
        try:
            return tuple(self.index[wire] for wire in wires)
        except KeyError as missing:
            raise ValueError(
                f"{self.name} applies {op.name} to wire {missing}, which is not among its wires "
                f"{list(self.index)}. Declare that wire, or move the gate.{self.other_wires}"
            ) from None

    def lower(self, op: Any, forwards: bool) -> Iterator[Step]:
        """`forwards` says that steps come out in the order in which they act on |0…0⟩."""
        kind = type(op)
        if kind in ELEMENTARY:
            for angle in op.data:
                read_array(f"The parameter of {op.name} in {self.name}", angle)
            wires = () if kind is qml.GlobalPhase else self.place(op, wires_of(op))
            yield Gate(kind, wires, op.data)
            return
        if isinstance(op, GivenMPS):
            yield self.chain(op)
            return
        if kind is Reset and forwards and self.touched.isdisjoint(self.place(op, op.wires)):
            return  # of a wire that is still |0⟩, as in Qiskit's `initialize`
        op = densified(self.name, op)
        self.refuse_non_unitary(op)
        wires = self.place(op, op.wires)
        where = f"{op.name} in {self.name}"
        if isinstance(op, _IDLE):
            return
        if kind in _FIXED_PHASES:
            yield Gate(qml.PhaseShift, wires, (_FIXED_PHASES[kind],))
        elif isinstance(routine := getattr(op, "routine", None), Routine):
            yield routine(wires)
        elif forwards and self.stays_whole(op, wires):
            kept = _on_sorted_wires(op)
            yield Gate(Verbatim(kept), self.place(kept, kept.wires))
        elif isinstance(op, qml.operation.Channel):
            routine = Noise.of(self.name, op, self.leaky)
            yield routine(wires, self.environment(routine.size - len(wires)))
        elif is_noise(op):
            yield from self.coherent(op, wires, forwards)
        elif self.leaky and forwards and _may_leak(op):
            # PennyLane gives no matrix for a diagonal that leaks.
            matrix = (
                qml.math.diag(op.data[0])
                if kind is qml.DiagonalQubitUnitary
                else computed_matrix(op)
            )
            yield Isometry(len(wires), (read_contraction(where, matrix),), epsilon(matrix))(wires)
        elif isinstance(op, qml.ops.Adjoint):
            yield from inverted(list(self.lower(op.base, False)))
        elif isinstance(op, qml.ops.Pow) and is_whole(op.z) and hasattr(op.base, "routine"):
            routine = op.base.routine if op.z > 0 else op.base.routine.inverse
            yield from [routine(wires, repeats=abs(int(op.z)))] if op.z else ()
        elif isinstance(op, qml.ops.Controlled):
            controls = self.place(op, op.control_wires)
            zeros = flips([w for w, v in zip(controls, op.control_values, strict=True) if not v])
            yield from [*zeros, *controlled(self.lower(op.base, False), controls), *zeros]
        elif isinstance(op, _STATE_VECTORS) and forwards and self.touched.isdisjoint(wires):
            ket, _, rounding = read_state(where, op.data[0], kets=True)
            yield Amplitudes(len(wires), (ket,), rounding)(wires)
        elif _is_fixed_mps(op) and forwards and self.touched.isdisjoint(wires):
            first, *middle, last = (np.asarray(concrete(tensor)) for tensor in op.data)
            tensors = read_mps(where, [first[None], *middle, last[..., None]]).tensors
            yield MatrixProduct(tuple(tensors))(wires)
        elif isinstance(op, _STATE_VECTORS) and _has_trainable_zero(op.data[0]):
            raise ValueError(
                f"The trainable {where} has an amplitude of zero and does not act on fresh wires, "
                "so its circuit has no derivative. Apply it first, and not under adjoint or ctrl."
            )
        elif isinstance(op, qml.QubitUnitary) or (simpler := parts(self.name, op)) is None:
            matrix = op.data[0] if isinstance(op, qml.QubitUnitary) else computed_matrix(op)
            yield Isometry(len(wires), (read_unitary(where, matrix),), epsilon(matrix))(wires)
        else:
            if isinstance(op, qml.DiagonalQubitUnitary):  # whose parts keep only the phases
                _require_phases(where, op.data[0])
            for part in simpler:
                yield from self.lower(part, forwards)

    def stays_whole(self, op: Any, wires: tuple[int, ...]) -> bool:
        """A density matrix does so only on fresh wires, where all devices read it alike."""
        fresh = isinstance(op, qml.QubitDensityMatrix) and self.touched.isdisjoint(wires)
        candidate = fresh or isinstance(op, qml.operation.Channel)
        return candidate and self.whole is not None and self.whole(op)

    def chain(self, op: GivenMPS) -> Step:
        """An MPS, with any purifying legs on wires of the environment."""
        if not op.wires:
            raise ValueError(
                f"{self.name} begins with an MPS, which only the circuit of a state can. Leave it "
                "out, or give its gates."
            )
        routine = read_chain(self.name, op.state)
        return routine(self.place(op, op.wires), self.environment(routine.size - len(op.wires)))

    def coherent(self, op: Any, wires: tuple[int, ...], forwards: bool) -> Iterator[Step]:
        """A density matrix, a measurement or a condition on one, with an environment to keep it."""
        if isinstance(op, qml.QubitDensityMatrix):
            density = read_density(f"{op.name} in {self.name}", op.data[0])
            old = [wire for wire in wires if wire in self.touched or not forwards]
            yield from swaps(old, self.environment(len(old)))
            environment = self.environment(purifying_qubits(density))
            yield purified(density, len(environment), epsilon(op.data[0]))(wires, environment)
        elif isinstance(op, qml.ops.MidMeasure):
            (self.outcomes[op.meas_uid],) = kept = tuple(self.environment(1))
            yield Gate(qml.SWAP if op.reset else qml.CNOT, wires + kept)
        else:
            if any(m.meas_uid not in self.outcomes for m in op.meas_val.measurements):
                raise ValueError(
                    f"{self.name} applies {op.name} on an outcome measured outside it. Move the "
                    "measurement inside."
                )
            controls = tuple(self.outcomes[m.meas_uid] for m in op.meas_val.measurements)
            steps = list(self.lower(op.base, False))
            for branch, holds in op.meas_val.items():
                zeros = flips([w for w, bit in zip(controls, branch, strict=True) if not bit])
                yield from [*zeros, *controlled(steps, controls), *zeros] if holds else ()

    def refuse_non_unitary(self, op: Any) -> None:
        if not isinstance(op, qml.operation.Operator):
            cause, remedy = "a measurement", "Remove it."
        elif type(op).__module__.startswith("catalyst") and hasattr(op, "regions"):
            cause = f"Catalyst's {type(op).__name__}, whose gates cannot be read or inverted"
            remedy = (
                "Use Python's loops without autograph=True, and adjoint or ctrl of single gates."
            )
        elif isinstance(op, qml.ops.PauliMeasure):
            cause, remedy = "a Pauli measurement", "Use a plain qml.measure."
        elif is_postselection(op) and not (self.whole and self.whole(op)):
            cause = "a postselection, which no circuit can undo"
            remedy = (
                "Only the body of a QNode may postselect: on uhlmann.qubit or uhlmann.mixed, or at "
                "delta=0 without shots on default.qubit, default.mixed or Lightning."
            )
        elif is_noise(op) and self.noisy:
            return
        elif is_noise(op):
            cause, remedy = described(op), "Wrap the circuit in pu.purify."
        elif isinstance(routine := getattr(op, "routine", None), Routine) and routine.takes_copies:
            cause, remedy = f"{op.name}, which consumes copies", "Give its states as circuits."
        elif not (
            op.has_matrix or isinstance(op, qml.ops.Pow) or op.has_decomposition
        ) or isinstance(op, qml.Snapshot):
            cause, remedy = f"{op.name}, which is not a gate", "Remove it."
        else:
            return
        kind = "circuit of gates and channels" if self.noisy else "unitary circuit"
        raise ValueError(f"{self.name} must be a {kind}, and contains {cause}. {remedy}")


def _on_sorted_wires(op: Any) -> Any:
    """`default.mixed` ignores the order of a density matrix's wires, if it covers them all."""
    if not isinstance(op, qml.QubitDensityMatrix):
        return op
    density, wires = read_density(op.name, op.data[0]), along_chain(op.wires.labels)
    return qml.QubitDensityMatrix(qml.math.expand_matrix(density, op.wires, wires), wires)


def _require_phases(name: str, diagonal: Any) -> None:
    if (known := concrete(diagonal)) is not None:
        remedy = "Its entries must have modulus 1."
        error = abs(abs(known) - 1).max()
        check_small(name, error, rounding_error(diagonal), "is not unitary", remedy)


def _may_leak(op: Any) -> bool:
    """Whether it holds a matrix that is not known to be unitary, however that is wrapped."""
    if isinstance(op, (qml.QubitUnitary, qml.DiagonalQubitUnitary)):
        matrix = op.data[0]
        if op.batch_size is not None:
            return False
        if matrix.ndim == 2:
            return is_traced(matrix) or not is_isometry(matrix)
        return is_traced(matrix) or not qml.math.allclose(abs(matrix), 1.0, rtol=0, atol=1e-13)
    inner = [op.base] if hasattr(op, "base") else getattr(op, "operands", ())
    return op.has_matrix and op.batch_size is None and any(map(_may_leak, inner))


def recorded_body(
    ops: Sequence[Any], first: Sequence[Hashable], whole: Callable[[Any], bool] | None = None
) -> tuple[Block, tuple[Hashable, ...]]:
    """The body on the wires `first`, its other wires, and an environment that has no labels.

    Noise for which `whole` holds needs no environment, and stays as it is.
    """
    ops = [op for op in ops if not isinstance(op, qml.Snapshot)]
    wires = tuple(dict.fromkeys([*first, *(wire for op in ops for wire in wires_of(op))]))
    return record(BODY, ops, wires, noisy=True, whole=whole), wires
