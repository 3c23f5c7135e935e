"""Operations whose decomposition in PennyLane differs from their matrix, or loses its derivative.

Each is defined here again from its matrix. test_sweep.py checks all the others.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops.qubit.special_unitary import pauli_basis_matrices
from scipy.linalg import hadamard, schur

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.batches import LAYERS
from pl_uhlmann.circuits.dense_parameters import computed_matrix
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.matrices import padded_tree
from pl_uhlmann.circuits.routine import Block, operations
from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    as_real,
    concrete,
    constant,
    is_traced,
    is_trainable,
    like,
    namespace,
)
from pl_uhlmann.linalg.factors import matrix_exponential
from pl_uhlmann.networks.superoperators import is_named

_CHECKED_UP_TO = 8  # wires
_LOSE_THEIR_DERIVATIVE = (
    qml.BasisRotation,
    qml.SpecialUnitary,
    qml.HilbertSchmidt,
    qml.BlockEncode,
    qml.PrepSelPrep,
)


def _numbers_in(item: Any) -> Iterator[Array]:
    """An operation's `data`, and numbers that PennyLane keeps off a tape, such as exponents."""
    if isinstance(item, qml.operation.Operator):
        yield from item.data
        # The norm of a BlockEncode follows from its data.
        held = [value for key, value in item.hyperparameters.items() if key != "norm"]
        yield from _numbers_in([*held, *getattr(item, "operands", ())])
    elif isinstance(item, (list, tuple)):
        for part in item:
            yield from _numbers_in(part)
    elif hasattr(item, "dtype") or is_traced(item):
        yield item


def hides_parameters(op: Any) -> bool:
    if type(op) in ELEMENTARY or type(op) in LAYERS or is_named(op):
        return False
    on_tape = set(map(id, op.data))
    return any(id(number) not in on_tape and is_traced(number) for number in _numbers_in(op))


def _has_trainable(op: Any) -> bool:
    return any(map(is_trainable, _numbers_in(op)))


def is_redefined(op: Any) -> bool:
    """Whether PennyLane's own decomposition, or that of what it wraps, is not to be trusted."""
    if isinstance(op, (qml.ops.Adjoint, qml.ops.Controlled)):
        return is_redefined(op.base)
    if isinstance(op, qml.ops.Pow):
        return is_trainable(op.z) or not float(op.z).is_integer() or is_redefined(op.base)
    if isinstance(op, qml.ops.Exp):
        return len(op.base.pauli_rep or ()) != 1
    return isinstance(op, _LOSE_THEIR_DERIVATIVE) and _has_trainable(op)


def parts(name: str, op: Any) -> list[Any] | None:
    """Simpler operations that make up `op`, or None if only its matrix defines it."""
    if isinstance(op, qml.ops.Pow):
        return _power(name, op)
    if isinstance(op, qml.ops.Exp):
        return _exponential(name, op)
    if isinstance(op, qml.BasisRotation) and _has_trainable(op):
        return _basis_rotation(name, op)
    if isinstance(op, qml.SpecialUnitary) and _has_trainable(op):
        angles, basis = as_complex(op.data[0], pauli_basis_matrices(len(op.wires)))
        generator = namespace(angles).sum(angles[..., None, None] * basis, axis=-3)
        return [qml.QubitUnitary(matrix_exponential(1j * generator), op.wires)]
    if isinstance(op, qml.HilbertSchmidt) and _has_trainable(op):
        return _hilbert_schmidt(op)
    if (
        isinstance(op, qml.BlockEncode)
        and _has_trainable(op)
        and qml.math.get_interface(*op.data) == "torch"
    ):
        raise ValueError(
            f"BlockEncode in {name} has cut its torch tensor off from the gradient, as PennyLane's "
            "always does. Build the unitary yourself, for qml.QubitUnitary."
        )
    if isinstance(op, qml.PrepSelPrep) and _has_trainable(op):
        return _prepare_and_select(op)
    return op.decomposition() if op.has_decomposition else None


def _require_matrix(op: Any) -> None:
    size = 8 * COMPLEX_BYTES * 4 ** len(op.wires)
    require_memory(size, f"The matrix of {op.name}", "Write it as smaller gates.")


def _fixed(op: Any) -> list[Any]:
    """A constant operation's decomposition if that is right, since it is shorter than a matrix."""
    _require_matrix(op)
    matrix = computed_matrix(op)
    if len(op.wires) <= _CHECKED_UP_TO and op.has_decomposition:
        short = op.decomposition()
        product = (
            qml.matrix(qml.tape.QuantumScript(short), op.wires) if short else np.eye(len(matrix))
        )
        # A power may decompose into another power, and so on without end.
        if np.abs(product - matrix).max() < 1e-12 and not any(type(o) is type(op) for o in short):
            return short
    return [qml.QubitUnitary(matrix, op.wires)]


def _power(name: str, op: Any) -> list[Any]:
    base, z = op.base, op.z
    if not is_trainable(z) and float(z).is_integer():
        if (
            abs(z) > 4
            and base.has_matrix
            and len(op.wires) <= _CHECKED_UP_TO
            and not _has_trainable(base)
        ):
            return _fixed(qml.pow(_detached(base), int(z)))
        if abs(z) > 1 and len(base.data) == 1 and base.has_generator and not base.arithmetic_depth:
            return [qml.ops.functions.bind_new_parameters(base, [base.data[0] * int(z)])]
        return [base if z > 0 else qml.adjoint(base)] * abs(int(z))
    if not _has_trainable(op):
        return _fixed(qml.pow(_detached(base), float(z)))
    _require_matrix(op)
    if not _has_trainable(base):
        diagonal, basis = schur(concrete(qml.matrix(base)), output="complex")
        phases = np.angle(np.diag(diagonal))
    elif len(base.data) == 1 and base.has_generator and not hides_parameters(base):
        rates, basis = np.linalg.eigh(qml.matrix(base.generator(), base.wires))
        (angle,) = as_real(base.data[0])
        phases = angle[..., None] * as_real(rates, angle)[0]
    else:
        raise ValueError(
            f"{name} raises the trainable {base.name} to a power that is no whole number, and "
            "PennyLane has no derivative of that matrix. Use gates of one angle."
        )
    # The matrix takes each phase in (−π, π].
    fixed = constant(phases)
    turns = namespace(fixed).floor((math.pi - fixed + 1e-12) / (2 * math.pi))
    z, phases = as_real(z, phases + 2 * math.pi * turns)
    return _spectral(basis, z * phases, op.wires)


def _detached(op: Any) -> Any:
    """The operation as a constant, in NumPy where the values are known."""
    if all(namespace(param) is np for param in op.data):
        return op
    values = [constant(p) if (known := concrete(p)) is None else known for p in op.data]
    return qml.ops.functions.bind_new_parameters(op, values)


def _spectral(basis: np.ndarray, phases: Array, wires: Any) -> list[Any]:
    """basis · exp(i · phases) · basis†, with every angle linear in the phases."""
    phases, walsh = as_real(phases, hadamard(len(basis)) / len(basis))
    weights = phases @ walsh
    subsets = [[*itertools.compress(wires, bits)] for bits in np.ndindex((2,) * len(wires))]
    turns = [qml.MultiRZ(-2 * weights[..., k], subset) for k, subset in enumerate(subsets) if k]
    there, back = (qml.QubitUnitary(matrix, wires) for matrix in (basis.conj().T, basis))
    return [there, qml.GlobalPhase(-weights[..., 0]), *turns, back]


def _exponential(name: str, op: Any) -> list[Any]:
    sentence = op.base.pauli_rep
    if sentence and all(a.commutes_with(b) for a, b in itertools.combinations(sentence, 2)):
        gates = []
        for word, weight in sentence.items():
            angle = _imaginary(name, op, math.prod(as_complex(op.coeff, weight)))
            letters = "".join(word.values())
            gates.append(
                qml.PauliRot(-2 * angle, letters, list(word)) if word else qml.GlobalPhase(-angle)
            )
        return gates
    _require_matrix(op)
    if not _has_trainable(op.base):
        matrix: Any = concrete(qml.matrix(_detached(op.base), op.wires))
        if is_trainable(op.coeff) and np.allclose(matrix, np.conj(matrix).T, rtol=0, atol=1e-12):
            levels, basis = np.linalg.eigh(matrix)
            time, levels = as_real(_imaginary(name, op, as_complex(op.coeff)[0]), levels)
            return _spectral(basis, time[..., None] * levels, op.wires)
    elif sentence:
        terms = [(weight, word.to_mat(op.wires)) for word, weight in sentence.items()]
        matrix = sum(as_complex(*(math.prod(as_complex(*term)) for term in terms)))
    else:
        matrix = qml.matrix(op.base, op.wires)
    scale, matrix = as_complex(op.coeff, matrix)
    return [qml.QubitUnitary(matrix_exponential(scale[..., None, None] * matrix), op.wires)]


def _imaginary(name: str, op: Any, exponent: Array) -> Array:
    if (known := concrete(exponent)) is not None and np.abs(known.real).max() > 1e-7:
        raise ValueError(f"{op.name} in {name} is not unitary. Make its exponent imaginary.")
    return namespace(exponent).imag(exponent)


def _basis_rotation(name: str, op: Any) -> list[Any]:
    """PennyLane's acts on the modes as the transpose, and for a real matrix with signs as well."""
    (rotation,) = op.data
    (modes,) = as_complex(namespace(rotation).swapaxes(rotation, 0, 1))
    if "complex" not in str(rotation.dtype):
        xp = namespace(fixed := constant(modes))
        flip = xp.sign(xp.real(xp.linalg.det(fixed))) - 1
        first, signs = (
            like(a, fixed) for a in (np.eye(len(modes))[0], (-1) ** np.arange(len(modes)))
        )
        signs = signs + flip * first
        modes = signs[:, None] * modes * signs
    matrix = _on_fock_space(modes)
    known = concrete(matrix)
    if known is not None and not np.allclose(known, qml.matrix(_detached(op)), atol=1e-5):
        raise ValueError(
            f"The trainable BasisRotation in {name} is at a point where PennyLane's matrix jumps: "
            "it treats real entries differently. Give a real dtype, or start at a generic point."
        )
    return [qml.QubitUnitary(matrix, op.wires)]


def _hilbert_schmidt(op: Any) -> list[Any]:
    """PennyLane conjugates the matrices of V in a way that only NumPy and JAX have."""
    gates = _detached(op).decomposition()
    first, second = op.hyperparameters["U"], op.hyperparameters["V"]
    conjugates = [qml.QubitUnitary(qml.math.conj(gate.matrix()), gate.wires) for gate in second]
    start = len(op.wires)  # after a Hadamard and a CNOT for each pair
    return [*gates[:start], *first, *conjugates, *gates[start + len(first) + len(second) :]]


def _on_fock_space(rotation: Array) -> Array:
    """What a change of modes does to each occupation: a product of turned creation operators."""
    xp, modes = namespace(rotation), rotation.shape[-1]
    require_memory(
        4 * COMPLEX_BYTES * modes * 4**modes, "A trainable BasisRotation", "Use fewer wires."
    )
    sign, raised = np.diag([1, -1]), np.array([[0, 0], [1, 0]])
    creators = [
        reduce(np.kron, [*[sign] * k, raised, np.eye(2 ** (modes - 1 - k))]) for k in range(modes)
    ]
    turned = xp.swapaxes(rotation, 0, 1) @ like(np.reshape(creators, (modes, -1)), rotation)
    columns = like(np.eye(2**modes, 1), rotation)
    for mode in reversed(range(modes)):
        columns = xp.concatenate([columns, xp.reshape(turned[mode], (2**modes, -1)) @ columns], 1)
    return columns


def _prepare_and_select(op: Any) -> list[Any]:
    coefficients, unitaries = op.lcu.terms()
    weights = as_complex(*coefficients)
    xp = namespace(*weights)
    phased = [
        qml.prod(unitary, qml.GlobalPhase(-xp.arctan2(xp.imag(weight), xp.real(weight))))
        for weight, unitary in zip(weights, unitaries, strict=True)
    ]
    sizes = xp.stack([xp.real(weight * xp.conj(weight)) ** 0.25 for weight in weights])
    prepare = Block(len(op.control), tuple(padded_tree(sizes, len(op.control))))
    there, back = (operations(routine, op.control) for routine in (prepare, prepare.inverse))
    return [*there, qml.Select(phased, op.control, partial=True), *back]
