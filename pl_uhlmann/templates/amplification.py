"""Amplitude amplification and square-root amplitude estimation, from circuits or from copies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import pennylane as qml

from pl_uhlmann._checks import fraction
from pl_uhlmann.access.models import Access, Sampler, reflection
from pl_uhlmann.access.states import MixedCopies, read_access, read_copy, reconcile_subsystem_order
from pl_uhlmann.circuits.exponentiation import copies_per_time
from pl_uhlmann.circuits.layers import swaps
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step, split_wires
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.registers import Labels, count_given, read_registers, read_work_wires
from pl_uhlmann.typing import State, WiresLike


@dataclass(frozen=True)
class TwoReflections(Routine):
    """(1 − 2|source⟩⟨source|)(1 − 2|target⟩⟨target|) on [control], register, scratch.

    A narrower target is a state of the register's first wires, whatever the others hold.
    """

    source: Access
    target: Access
    rate: float = 0.0
    spare: int = 0
    controlled: bool = False

    @property
    def scratch(self) -> int:
        return max(self.source.scratch, self.target.scratch, self.spare)

    @property
    def size(self) -> int:
        return self.controlled + self.source.width + self.scratch

    @property
    def targets_zero(self) -> bool:
        target = self.target.preparation
        return isinstance(target, Block) and not target.items

    def build(self) -> Iterator[Step]:
        control, register, scratch = split_wires(self.controlled, self.source.width, self.scratch)
        for access in (self.target, self.source):
            wires = control, register[: access.width], scratch
            yield from reflection(access, math.pi, self.rate, wires, self.spare)


@dataclass(frozen=True)
class Amplified(Routine):
    """The source after `rounds` steps: an overlap sin θ with the target becomes sin((2k + 1)θ)."""

    step: TwoReflections
    rounds: int

    @property
    def size(self) -> int:
        return self.step.size

    def build(self) -> Iterator[Step]:
        yield self.step.source.preparation()
        if self.rounds:
            yield self.step(repeats=self.rounds)


@dataclass(frozen=True)
class PhaseEstimation(Routine):
    """On `bits` estimation wires, register, scratch. The `step` is controlled."""

    step: TwoReflections
    bits: int

    @property
    def size(self) -> int:
        return self.bits + self.step.size - 1

    def build(self) -> Iterator[Step]:
        rest = range(self.bits, self.size)
        yield self.step.source.preparation(rest)
        for wire in range(self.bits):
            yield Gate(qml.H, (wire,))
            yield self.step([wire], rest, repeats=2 ** (self.bits - 1 - wire))
            for earlier in range(wire):
                angle = -math.pi / 2 ** (wire - earlier)
                yield Gate(qml.ControlledPhaseShift, (earlier, wire), (angle,))
            yield Gate(qml.H, (wire,))
        yield from swaps(range(self.bits // 2), range(self.bits - 1, (self.bits - 1) // 2, -1))


def _read_reflected(name: str, state: Any, wires: Labels) -> Access:
    """A state to reflect about. Mixed copies are exponentiated as they are, and not purified."""
    if isinstance(state, MixedCopies):
        return Sampler(read_copy(name, state, wires))
    return cast(Access, read_access(name, state, wires, ()))


def _read_step(
    source: Any,
    target: Any,
    wires: Labels,
    work_wires: WiresLike,
    delta: float,
    steps: int,
    control: bool,
) -> TwoReflections:
    """One of `steps` equal steps whose exponentiations are within `delta` together."""
    source, target = reconcile_subsystem_order({"source": source, "target": target}, wires).values()
    accesses = _read_reflected("source", source, wires), _read_reflected("target", target, wires)
    time = math.pi * steps * sum(isinstance(access, Sampler) for access in accesses)
    rate = copies_per_time(time, fraction("delta", delta))
    spare = spare_taken(len(wires) + control, count_given(work_wires))
    return TwoReflections(accesses[0], accesses[1], rate, spare, control)


class AmplificationStep(Template):
    """The product of two reflections, Q = (1 − 2|source⟩⟨source|)(1 − 2|target⟩⟨target|).

    If the overlap of the two states is sin θ, then k steps applied to the source bring its overlap
    with the target to sin((2k + 1)θ).

    Args:
        source: A pure state on `wires`: a circuit, a state vector, or `Copies` of one.
        target: The second pure state, in any form that `source` takes.
        wires: The wires of both states.
        work_wires: For circuits, optional clean wires. One shortens wide reflections, and with two
            a reflection takes no general rotation.
        delta: For copies, the diamond error of the step.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def amplified():
    ...     qml.RY(np.pi / 3, 0)
    ...     pu.AmplificationStep(qml.RY(np.pi / 3, 0), [0, 1], wires=[0])
    ...     return qml.probs(0)
    >>> amplified().round(3)
    array([0., 1.])
    """

    def __init__(
        self,
        source: State,
        target: State,
        wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
    ) -> None:
        (register,) = read_registers(wires=wires)
        step = _read_step(source, target, register, work_wires, delta, 1, control=False)
        super().__init__(step, register + read_work_wires(work_wires, step.scratch, register))


class SqrtAmplitudeEstimation(Template):
    """Phase estimation on `AmplificationStep`, with only the reflections' phases controlled.

    This is the paper's SqrtAmpEstQuery, and with copies its SqrtAmpEstSample. It prepares the
    source itself, so all wires start in |0⟩. Reading the integer y from m `estimation_wires`
    gives |cos(πy / 2^m)|, which is within π / 2^m of |⟨target|source⟩| with probability 8/π² or
    more.

    Args:
        source: A pure state on `wires`: a circuit, a state vector, or `Copies` of one.
            `MixedCopies` are exponentiated as they are, for a state that is nearly pure.
        target: The second pure state, in any form that `source` takes.
        wires: The wires of both states.
        estimation_wires: The wires to measure, most significant first.
        work_wires: For circuits, optional clean wires. One shortens wide reflections, and with two
            a reflection takes no general rotation.
        delta: For copies, how much they may take off that probability.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def outcomes():
    ...     pu.SqrtAmplitudeEstimation(qml.H(0), [1, 0], [0], estimation_wires=[1, 2])
    ...     return qml.probs([1, 2])
    >>> outcomes().round(3)
    array([0. , 0.5, 0. , 0.5])
    """

    def __init__(
        self,
        source: State,
        target: State,
        wires: WiresLike,
        estimation_wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
    ) -> None:
        register, readout = read_registers(wires=wires, estimation_wires=estimation_wires)
        bits = len(readout)
        step = _read_step(source, target, register, work_wires, delta, 2**bits - 1, control=True)
        work = read_work_wires(work_wires, step.scratch, readout + register)
        super().__init__(PhaseEstimation(step, bits), readout + register + work)
