"""Channels as users give them, read into dilations."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, one_of, require_memory, whole_number
from pl_uhlmann._precision import full_precision
from pl_uhlmann.access.channel_matrices import read_choi, read_gate, scale_of
from pl_uhlmann.access.states import read_eigenvalue_min, refuse_batches
from pl_uhlmann.access.wires import touched_wires, used_wires
from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.kets import factor_of, ket_of
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.listing import is_circuit, listed, withdraw
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import Block, Call, Routine, split_wires, without_gradient
from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    as_complex,
    concrete,
    dagger,
    epsilon,
    is_traced,
    namespace,
    permute,
)
from pl_uhlmann.linalg.kraus import kraus_of_choi, stinespring
from pl_uhlmann.linalg.padding import padded_kraus, qubits_for
from pl_uhlmann.linalg.representations import choi_of_chi, choi_of_ptm, choi_of_superoperator
from pl_uhlmann.readers.foreign import foreign_choi, is_foreign_channel
from pl_uhlmann.readers.kraus import read_kraus
from pl_uhlmann.readers.order import Tagged, origin_of, qubit_names, with_origin
from pl_uhlmann.readers.states import read_array
from pl_uhlmann.typing import ArrayState, ChannelLike, WiresLike

_SHORT_LIST = 22  # qubits, of all the Kraus matrices together


class Channel(Tagged):
    """A quantum channel. Functions that take one also take whatever this constructor does.

    It may lose trace, as a gate that leaks out of its qubits does. The two fidelities of channels
    count that loss as error. Protocols need a channel that keeps the trace.

    Args:
        channel: A list of Kraus matrices, whose input and output sizes may differ, or a unitary.
            A channel or gate of Qiskit, QuTiP, Cirq or Braket, or a propagator of dynamiqs. Or a
            circuit of PennyLane, Qiskit or Cirq, with or without noise.
        wires: For a circuit, the wires of the input and output, in order. The default is the
            wires that it touches, sorted if they are numbers.

    Attributes:
        input_qubits: The size of the input, padded to whole qubits. The added levels stay as they
            are, or go to |0…0⟩ if the output has no room for them.
        output_qubits: The size of the output, padded with zeros to whole qubits.

    >>> channel = pu.Channel([[[1, 0, 0, 0], [0, 0, 1, 0]], [[0, 1, 0, 0], [0, 0, 0, 1]]])
    >>> channel.input_qubits, channel.output_qubits
    (2, 1)
    """

    _levels = _output_levels = 0
    _labels: tuple[Hashable, ...] = ()
    """A circuit's wires. A circuit beside this channel must stay on them."""
    _stinespring_inputs: tuple[Hashable, ...] = ()
    """A dilation's input wires. They only order a circuit that is on them, and refuse no other."""
    _first_use: tuple[Any, ...] = ()
    """A circuit's wires in the order that it uses them, if the user gave no order."""
    _is_lone_matrix = False
    _choi: Array = None
    """The Choi matrix that it was given as, if that is being differentiated."""
    _choi_rounding = DOUBLE

    def __init__(self, channel: ChannelLike, wires: WiresLike | None = None) -> None:
        self._read("channel", channel, wires)

    @classmethod
    def _named(
        cls, name: str, channel: Any, wires: WiresLike | None = None, sure: bool | None = None
    ) -> Self:
        """For another argument. `sure` is as for `read_gate`."""
        result = cls.__new__(cls)
        result._read(name, channel, wires, sure)
        return result

    @full_precision
    def _read(
        self, name: str, channel: Any, wires: WiresLike | None, sure: bool | None = None
    ) -> None:
        if isinstance(channel, ChannelUses):
            raise ValueError(f"{name} is ChannelUses, a black box. Pass the channel that it holds.")
        self._origin = origin_of(channel)
        if is_circuit(channel):
            ops, self._qubit_names = listed(name, channel), qubit_names(channel)
            if odd := [op.name for op in ops if ".qutrit." in str(type(op).__module__)]:
                raise ValueError(f"{name} has {odd[0]}, on a qutrit. Give its Kraus matrices.")
            self._labels = touched_wires(ops) if wires is None else qml.wires.Wires(wires).labels
            self._first_use = used_wires(ops) if wires is None else ()
            dilation = record(name, ops, self._labels, noisy=True, fresh=False, leaky=True)
            self._set(dilation, len(self._labels))
        elif wires is not None:
            raise ValueError("wires was given, but only a circuit has wires. Leave it out.")
        elif isinstance(channel, Channel):
            vars(self).update(vars(channel))
        elif is_foreign_channel(channel):
            self._set_choi(*read_choi(name, *foreign_choi(channel)))
        else:
            given = read_array(name, channel)
            self._is_lone_matrix = given.ndim == 2
            kraus = read_gate(name, given, sure)[None] if self._is_lone_matrix else given
            self._set_kraus(name, kraus, epsilon(given))

    def _set_kraus(self, name: str, given: Array, rounding: float) -> None:
        kraus = read_kraus(name, given, leaky=True, rounding=rounding)
        self._output_levels, self._levels = kraus.shape[1:]
        isometry = stinespring(padded_kraus(kraus))
        whole = Isometry(qubits_for(len(isometry)), (isometry,), rounding)
        self._set(whole, qubits_for(kraus.shape[2]), range(qubits_for(kraus.shape[1])))

    def _set_choi(self, choi: Array, inputs: int, rounding: float) -> None:
        self._set_kraus("The channel", kraus_of_choi(choi, inputs), rounding)
        if is_traced(choi):
            self._choi, self._choi_rounding = choi, rounding

    @classmethod
    @full_precision
    def _of_matrix(
        cls, name: str, given: Any, convert: Callable[[Array], tuple[Array, int]]
    ) -> Self:
        """`convert` gives the Choi matrix and the input's dimension."""
        if is_foreign_channel(given):
            return cls._named(name, given)
        matrix = read_array(name, given)
        if matrix.ndim != 2:
            raise ValueError(f"{name} must be one matrix, got shape {tuple(matrix.shape)}.")
        channel = cls.__new__(cls)
        channel._origin = origin_of(given)
        channel._set_choi(*read_choi(name, *convert(as_complex(matrix)[0]), given=matrix))
        return channel

    def _set(self, dilation: Routine, inputs: int, outputs: Sequence[int] | None = None) -> None:
        self._dilation = dilation
        self._outputs = tuple(range(inputs) if outputs is None else outputs)
        self.input_qubits, self.output_qubits = inputs, len(self._outputs)

    @classmethod
    def from_choi(cls, choi: ArrayState, input_dim: int) -> Self:
        """The channel N that has this Choi matrix.

        Args:
            choi: Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|), with the input first. Its trace is `input_dim` or 1, less
                any leakage.
            input_dim: The dimension of the channel's input.

        Returns:
            The channel, differentiable in the matrix.
        """
        inputs = whole_number("input_dim", input_dim)
        if is_foreign_channel(choi) and (tagged := foreign_choi(choi)[1]) != inputs:
            raise ValueError(f"input_dim is {inputs}, and choi says that its input has {tagged}.")
        return cls._of_matrix(
            "choi", choi, lambda m: (m * scale_of("choi", m, [inputs, 1], inputs), inputs)
        )

    @classmethod
    def from_ptm(cls, matrix: ArrayState) -> Self:
        """From the Pauli transfer matrix R_jk = Tr(P_j N(P_k)) / d, on any number of qubits.

        The Pauli words P are in the order I, X, Y, Z, with the first wire the most significant.

        Args:
            matrix: The real matrix R, of side 4ⁿ for n qubits.

        Returns:
            The channel N, differentiable in the matrix.

        >>> dephasing = pu.Channel.from_ptm(np.diag([1, 0.8, 0.8, 1]))
        >>> print(f"{pu.process_fidelity(dephasing, np.eye(2)):.3f}")
        0.900
        """
        return cls._of_matrix("matrix", matrix, partial(choi_of_ptm, "matrix"))

    @classmethod
    def from_chi(cls, matrix: ArrayState) -> Self:
        """From the process matrix χ of N(ρ) = Σ χ_jk P_j ρ P_k, with P as in `from_ptm`.

        Its trace is 1, or the dimension d as in Qiskit, less any leakage. QuTiP's χ has −Y for Y,
        so give its `Qobj`, and not the array.

        Args:
            matrix: The matrix χ, of side 4ⁿ for n qubits.

        Returns:
            The channel N, differentiable in the matrix.
        """

        def convert(chi: Array) -> tuple[Array, int]:
            choi, size = choi_of_chi("matrix", chi)
            if (known := concrete(chi)) is not None and known.trace().real > 1.25 * size:
                raise ValueError(
                    f"matrix has the trace {known.trace().real:.3g}, and a χ has 1 or {size}. If "
                    "it is from QuTiP, whose χ has −Y for Y, pass the Qobj itself. Otherwise "
                    "divide it by its trace without loss."
                )
            return choi * scale_of("matrix", chi, [1, 1 / size], 1), size

        return cls._of_matrix("matrix", matrix, convert)

    @classmethod
    def from_superoperator(
        cls, matrix: ArrayState, *, stacking: Literal["rows", "columns"]
    ) -> Self:
        """From the matrix that acts on a density matrix whose rows or columns are stacked.

        Cirq and NumPy's `reshape` stack rows. QuTiP, Qiskit and dynamiqs stack columns.

        Args:
            matrix: The superoperator, whose sides are the squares of the output's and the input's
                dimensions.
            stacking: Which are stacked. There is no default, since a wrong guess gives another
                channel.

        Returns:
            The channel, differentiable in the matrix.
        """
        way = one_of("stacking", stacking, ("rows", "columns"))
        return cls._of_matrix(
            "matrix", matrix, partial(choi_of_superoperator, "matrix", stacking=way)
        )

    @classmethod
    def from_stinespring(
        cls, circuit: Any, input_wires: WiresLike, output_wires: WiresLike
    ) -> Self:
        """From a circuit with ancillas, which start in |0⟩ and are discarded at the end.

        Args:
            circuit: The circuit. It may hold noise, and measurements with gates that depend on
                them, as a code or a teleportation does.
            input_wires: The wires that hold the input.
            output_wires: The wires that hold the output. They may be the input's.

        Returns:
            The channel from `input_wires` to `output_wires`. A circuit that stays on `input_wires`
            is compared with it on those, in that order, and any other by position.

        >>> def repetition_code():
        ...     qml.CNOT([0, 1]), qml.CNOT([0, 2])
        ...     for wire in range(3):
        ...         qml.BitFlip(0.1, wire)
        ...     qml.CNOT([0, 1]), qml.CNOT([0, 2]), qml.Toffoli([1, 2, 0])
        >>> logical = pu.Channel.from_stinespring(repetition_code, [0], [0])
        >>> print(f"{pu.process_fidelity(logical, qml.Identity(0)):.3f}")
        0.972
        """
        inputs, outputs = (qml.wires.Wires(w).labels for w in (input_wires, output_wires))
        ops = listed("circuit", circuit)
        labels = list(dict.fromkeys([*inputs, *outputs, *touched_wires(ops)]))
        channel = cls.__new__(cls)
        dilation = record("circuit", ops, labels, noisy=True, fresh=False)
        channel._stinespring_inputs = inputs
        channel._set(dilation, len(inputs), [labels.index(wire) for wire in outputs])
        return channel

    @property
    def environment_qubits(self) -> int:
        """The size of the environment in the dilation that circuits use."""
        return self._dilation.size - self.output_qubits

    @cached_property
    @full_precision
    def kraus(self) -> np.ndarray:
        """Constant Kraus matrices on whole qubits, padding included, along the first axis."""
        return with_origin(
            kraus_of(self, without_gradient(choi_circuit(self)), padded=True), self._origin
        )

    @full_precision
    def kraus_matrices(self) -> Array:
        """Differentiable Kraus matrices in the channel's own dimensions.

        Returns:
            An array with the axes (matrix, output, input).

        >>> pu.Channel(np.eye(3)).kraus_matrices().shape
        (1, 3, 3)
        """
        kraus = kraus_of(self, choi_circuit(self))
        if not is_traced(kraus):  # padding adds zeros
            kraus = kraus[np.flatnonzero(np.any(concrete(kraus), axis=(1, 2)))]
        return with_origin(kraus, self._origin)

    @property
    @full_precision
    def choi(self) -> Array:
        """The differentiable Choi matrix Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|), input first, with no padding."""
        if self._choi is not None:
            return self._choi
        side = math.prod(dimensions(self))
        require_memory(
            2 * COMPLEX_BYTES * side**2, "This channel's Choi matrix", "Use fewer qubits."
        )

        def matrix(circuit: Routine) -> Array:
            kraus = kraus_of(self, circuit)
            factor = namespace(kraus).reshape(permute(kraus, [2, 1, 0]), (side, -1))
            return factor @ dagger(factor)

        return with_origin(routine_from_inside(matrix, choi_circuit(self)), self._origin)


@dataclass(frozen=True, eq=False)
class ChannelUses:
    """Marks a channel as a black box: it can be applied, but not dilated or inverted.

    Args:
        channel: A `Channel`, or anything that it takes.
        eigenvalue_min: A promise on the least non-zero eigenvalue of the state that a protocol
            makes by sending half of an entangled state through the channel.

    >>> uses = pu.ChannelUses(qml.AmplitudeDamping(0.3, 0), eigenvalue_min=0.15)
    >>> pu.StinespringIsometry(uses, [0, 1, 2]).copies > 10**12
    True
    """

    channel: ChannelLike
    eigenvalue_min: float | None = None

    def __post_init__(self) -> None:
        withdraw(self.channel)
        read_eigenvalue_min(self.eigenvalue_min)


def dimensions(channel: Channel) -> tuple[int, int]:
    """Of the input and the output, before any padding."""
    return (
        channel._levels or 2**channel.input_qubits,
        channel._output_levels or 2**channel.output_qubits,
    )


def is_matrices(channel: Channel) -> bool:
    """Whether it was given as matrices, and not as a circuit."""
    return isinstance(channel._dilation, Isometry)


def choi_circuit(channel: Channel) -> Block:
    """The channel on half of a maximally entangled state: its output, the other half, the rest."""
    refuse_batches("a channel's parameters", channel._dilation)
    sizes = channel.output_qubits, channel.input_qubits, channel.environment_qubits
    output, reference, environment = split_wires(*sizes)
    inputs, call = dilate(channel, output, environment)
    return Block(sum(sizes), (*bell_pairs(reference, inputs), call))


def kraus_of(channel: Channel, circuit: Routine, padded: bool = False) -> Array:
    """Kraus matrices from the channel's `choi_circuit`, which carry that circuit's derivatives."""
    outputs, inputs = channel.output_qubits, channel.input_qubits
    # A constant list that is short stays the dilation's own, which keeps the least weights.
    simulate = ket_of if padded and circuit.size <= _SHORT_LIST else factor_of
    factor = simulate(circuit, outputs + inputs)
    kraus = namespace(factor).reshape(factor, (2**outputs, 2**inputs, -1))
    columns, rows = (None, None) if padded else dimensions(channel)
    return 2 ** (inputs / 2) * permute(kraus[:rows, :columns], [2, 0, 1])


def dilate(
    channel: Channel, output: Sequence[int], environment: Sequence[int]
) -> tuple[tuple[int, ...], Call]:
    """Where the input must be, and the call that leaves the results on these wires."""
    others, outputs = iter(environment), channel._outputs
    wires = [
        output[outputs.index(k)] if k in outputs else next(others)
        for k in range(channel._dilation.size)
    ]
    return tuple(wires[: channel.input_qubits]), channel._dilation(wires)
