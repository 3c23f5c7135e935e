"""States as users give them, read into access models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from pennylane.tape import QuantumScript

from pl_uhlmann._checks import fraction
from pl_uhlmann.access.models import Oracle, Sampler, Unpurified, widened
from pl_uhlmann.access.wires import warn_of_idle_wires
from pl_uhlmann.circuits.exponentiation import Copy, Density
from pl_uhlmann.circuits.listing import is_circuit, listed, withdraw
from pl_uhlmann.circuits.matrices import Amplitudes, purified, purifying_qubits
from pl_uhlmann.circuits.matrix_product import GivenMPS, along_chain, require_qubits
from pl_uhlmann.circuits.record import described, is_noise, record
from pl_uhlmann.circuits.routine import Block, Routine, batch_sizes, param_ranks, split_params
from pl_uhlmann.linalg.arrays import Array, epsilon
from pl_uhlmann.linalg.padding import needs_padding, padded_ket, padded_state
from pl_uhlmann.linalg.purifications import density_rank
from pl_uhlmann.readers.foreign import subsystems
from pl_uhlmann.readers.mps import is_mps, site_dimensions, warn_of_fermions
from pl_uhlmann.readers.order import holds_tag, reconciled
from pl_uhlmann.readers.states import read_array, read_density, read_state
from pl_uhlmann.typing import State

_PADDED_UP_TO = 16  # purifying wires


@dataclass(frozen=True, eq=False)
class Copies:
    """Marks a pure state as available only in copies: the paper's purified sample model.

    Args:
        state: Any state. It serves only to make copies, and is never inverted.

    >>> bell, zero = pu.Copies([0.5**0.5, 0, 0, 0.5**0.5]), pu.Copies([1, 0, 0, 0])
    >>> pu.UhlmannTransform(bell, zero, [0], [1], delta=0.1).copies > 10_000
    True
    """

    state: State

    def __post_init__(self) -> None:
        _refuse_nesting(self)
        withdraw(self.state)


@dataclass(frozen=True, eq=False)
class MixedCopies:
    """Marks a mixed state as available only in copies: the paper's mixed sample model.

    It stands for its canonical purification, which the circuit makes from the copies.

    Args:
        density_matrix: The state of the system, or a noisy quantum function that prepares it.
            Any other wires that the function touches are discarded.
        eigenvalue_min: A promise that no non-zero eigenvalue is smaller. It saves many copies.

    >>> rho = pu.MixedCopies(np.diag([0.7, 0.3]), eigenvalue_min=0.3)
    >>> pu.CanonicalPurification(rho, [0], [1], delta=0.01).error_bound <= 0.01
    True
    """

    density_matrix: State
    eigenvalue_min: float | None = None

    def __post_init__(self) -> None:
        _refuse_nesting(self)
        withdraw(self.density_matrix)
        read_eigenvalue_min(self.eigenvalue_min)


def _refuse_nesting(wrapper: Copies | MixedCopies) -> None:
    if any(isinstance(value, (Copies, MixedCopies)) for value in vars(wrapper).values()):
        raise ValueError(f"{type(wrapper).__name__} was given copies. Wrap the state only once.")


def unwrapped(state: Any) -> Any:
    """What was given to `Copies` or `MixedCopies`, or the state itself."""
    if isinstance(state, MixedCopies):
        return state.density_matrix
    return state.state if isinstance(state, Copies) else state


def read_eigenvalue_min(value: float | None) -> float:
    return 0.0 if value is None else fraction("eigenvalue_min", value, one=True)


def read_preparation(
    name: str,
    state: Any,
    system: Sequence[Hashable],
    purifying: Sequence[Hashable],
    grow: bool = False,
) -> Routine:
    """The unitary that prepares a circuit's state, a ket, or a density matrix's purification.

    `grow` is as for `read_circuit`.
    """
    if is_circuit(state) or is_mps(state):
        return read_circuit(name, state_operations(name, state), system, purifying, grow)
    return read_array_state(name, state, len(system), len(purifying))


def read_circuit(
    name: str,
    ops: Sequence[Any],
    system: Sequence[Hashable],
    purifying: Sequence[Hashable],
    grow: bool = False,
) -> Routine:
    """Its noise is purified on the purifying wires that it leaves idle.

    If those are too few, `grow` adds wires at the end.
    """
    wires = [*system, *purifying]
    block = record_state(name, ops, system, purifying)
    if not (needed := block.size - len(wires)):
        return block
    used = {wire for step in block.items for wire in step.wires}
    idle = [k for k in range(len(system), len(wires)) if k not in used]
    if len(idle) < needed and not grow:
        noise = next(map(described, filter(is_noise, ops)), "an MPS with purifying legs")
        raise ValueError(
            f"{name} contains {noise}. Its noise needs {needed} "
            f"purifying_wires that it does not act on, and has {len(idle)}. Add wires."
        )
    places = [*range(len(wires)), *idle, *range(len(wires), block.size)]
    size = max(len(wires), block.size - len(idle))
    return Block(size, tuple(step.on(places) for step in block.items))


def state_operations(name: str, state: Any) -> list[Any]:
    """The operators of a circuit, or an MPS as the only one."""
    return listed(name, [state] if is_mps(state) else state)


def circuits_among(states: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The `state_operations` of those that are circuits or MPS, by name."""
    return {k: state_operations(k, s) for k, s in states.items() if is_circuit(s) or is_mps(s)}


def record_state(
    name: str,
    ops: Sequence[Any],
    system: Sequence[Hashable],
    purifying: Sequence[Hashable],
    qudits: bool = False,
) -> Block:
    """A state's circuit on the system, the purifying wires, and then an environment for its noise.

    With `qudits`, an MPS that no gate follows may have sites of any dimension.
    """
    if ops and isinstance(ops[0], GivenMPS):
        if len(ops) > 1 or not qudits:
            require_qubits(name, site_dimensions(ops[0].state))
        ops = [ops[0].placed(name, system, purifying), *ops[1:]]
        warn_of_fermions(name, ops[0].state, [wire in system for wire in ops[0].wires])
    return record(name, ops, [*system, *purifying], noisy=True)


def read_array_state(name: str, state: Any, system: int, purifying: int | None) -> Routine:
    """A ket or a density matrix on this many qubits. `purifying=None` takes as many as it needs."""
    d_a = 2**system
    array = read_array(name, state)
    rounding = epsilon(array)
    if (length := _length(array)) & (length - 1):
        array = _on_whole_qubits(name, array, system, purifying, subsystems(state))
    shape, length = tuple(array.shape), _length(array)
    lengths = [d_a << k for k in (range(64) if purifying is None else (0, purifying))]
    if shape[-2:] == (d_a, d_a):
        routine = _read_purified(name, read_density(name, array), purifying, rounding)
    elif length not in lengths:
        whole = f"{d_a} times a power of two" if purifying is None else lengths[-1]
        raise ValueError(
            f"{name} has shape {shape}. For {system} system wires, give a {d_a} × {d_a} density "
            f"matrix, a ket of length {d_a}, or with the purifying wires a state vector of length "
            f"{whole}."
        )
    elif len(shape) == 2 and shape[0] == shape[1]:
        raise ValueError(
            f"{name} has shape {shape}, but a density matrix must be on the system alone, and "
            f"system_wires make that {d_a} × {d_a}. List every wire that it is on. For a square "
            "batch of kets, add a last axis of length 1."
        )
    else:
        ket = read_state(name, array, kets=True).array
        routine = Amplitudes(length.bit_length() - 1, (ket,), rounding)
    if split_params(routine)[0][0].ndim > param_ranks(routine)[0] + 1:
        raise ValueError(f"{name} has shape {shape}, and a circuit broadcasts over one axis only.")
    return routine if purifying is None else routine.beside_idle(system + purifying)


def _length(array: Array) -> int:
    """The dimension of a state, which may be a column."""
    shape = (0, *array.shape)
    return shape[-2] if len(shape) > 2 and shape[-1] == 1 else shape[-1]


def _on_whole_qubits(
    name: str, array: Array, system: int, purifying: int | None, tags: Sequence[int] | None
) -> Array:
    state, is_ket, _ = read_state(name, array)
    if not is_ket:
        return padded_state(state, is_ket, system)
    if needs_padding(state.shape[-1], system):
        return padded_state(state, is_ket, system)[..., None]
    return padded_ket(name, state, [system, purifying], tags)[..., None]


def _read_purified(name: str, density: Array, purifying: int | None, rounding: float) -> Routine:
    if purifying is None:
        return purified(density, purifying_qubits(density), rounding)
    size = density.shape[-1]
    system = size.bit_length() - 1
    if purifying > max(system, _PADDED_UP_TO):
        # The same state, without the zeros that pad its vector.
        wires = range(system), range(purifying, purifying + system)
        return Block(system + purifying, (purified(density, system, rounding)(*wires),))
    rank = density_rank(density) if 2**purifying < size else 0
    if rank is None or rank > 2**purifying:
        raise ValueError(
            f"{name} has rank {rank or 'unknown under jit'}, so it needs "
            f"{((rank or size) - 1).bit_length()} purifying_wires, and got {purifying}. Add wires; "
            "idle ones will do."
        )
    return purified(density, purifying, rounding)


def read_copy(name: str, state: Any, wires: Sequence[Hashable]) -> Copy:
    """Copies of any state on `wires`, pure or mixed, wrapped or not."""
    state = unwrapped(state)
    if is_circuit(state):
        ops = listed(name, state)
        warn_of_idle_wires(wires, [ops], False, [ops], name=f"The register of {name}")
        discarded = dict.fromkeys(w for op in ops for w in op.wires if w not in wires)
        return Copy(record_state(name, ops, wires, list(discarded)), len(wires))
    array, is_ket, _ = read_state(name, state)
    array = padded_state(array, is_ket, len(wires))
    if array.shape[-1] != 2 ** len(wires):
        raise ValueError(
            f"{name} has dimension {array.shape[-1]}, and must be a state of the {len(wires)} "
            f"wires {list(wires)}, of dimension {2 ** len(wires)}."
        )
    return Copy((Amplitudes if is_ket else Density)(len(wires), (array,)), len(wires))


def read_mixed(name: str, state: Any, wires: Sequence[Hashable]) -> tuple[Copy, float]:
    """`read_copy`, and the promise on the least eigenvalue."""
    promised = state.eigenvalue_min if isinstance(state, MixedCopies) else None
    return read_copy(name, state, wires), read_eigenvalue_min(promised)


def read_access(
    name: str,
    state: Any,
    system: Sequence[Hashable],
    purifying: Sequence[Hashable],
    grow: bool = False,
) -> Oracle | Sampler | Unpurified:
    """A state in whichever access model it was given."""
    width = len(system) + len(purifying)
    if isinstance(state, (Oracle, Sampler, Unpurified)):
        return state
    if isinstance(state, Copies):
        routine = read_preparation(name, state.state, system, purifying, grow)
        return Sampler(Copy(routine, routine.size))
    if isinstance(state, MixedCopies):
        if len(purifying) < len(system):
            raise ValueError(
                f"{name} is given as MixedCopies, whose canonical purification needs as many "
                f"purifying_wires as system_wires: {len(system)}, not {len(purifying)}."
            )
        placement = tuple(range(2 * len(system)))
        return Unpurified(*read_mixed(name, state, system), placement, Block(width))
    routine = read_preparation(name, state, system, purifying, grow)
    return Oracle(routine, routine.size)


def read_accesses(
    rho: State,
    sigma: State,
    system: Sequence[Hashable],
    purifying: Sequence[Hashable],
    grow: bool = False,
) -> tuple[Oracle | Sampler | Unpurified, Oracle | Sampler | Unpurified]:
    """Both states, equally wide."""
    if {type(rho), type(sigma)} == {Copies, MixedCopies}:
        raise ValueError(
            "rho and sigma mix Copies with MixedCopies, which are different access models. Give "
            "both as Copies or both as MixedCopies; a circuit goes with either."
        )
    rho, sigma = reconcile_pair(rho, sigma, system, purifying)
    first = read_access("rho", rho, system, purifying, grow)
    second = read_access("sigma", sigma, system, purifying, grow)
    width = max(first.width, second.width)
    return widened(first, width), widened(second, width)


def reconcile_subsystem_order(
    states: dict[str, Any], wires: Sequence[Hashable] = ()
) -> dict[str, Any]:
    """The states with their qubits in one order, or a warning where their toolkits leave it unsure.

    It looks inside `Copies` and `MixedCopies` too. `wires` have the system's first.
    """
    plain = dict(zip(states, map(unwrapped, states.values()), strict=True))
    if not any(map(holds_tag, plain.values())):
        return dict(states)
    inner = reconciled(plain, along_chain(wires) == list(wires), wires)
    return dict(zip(states, map(_rewrapped, states.values(), inner), strict=True))


def _rewrapped(state: Any, own: Any) -> Any:
    return own if state is unwrapped(state) else replace(state, **{fields(state)[0].name: own})


def reconcile_pair(
    rho: Any, sigma: Any, system: Sequence[Hashable], purifying: Sequence[Hashable]
) -> list[Any]:
    """`reconcile_subsystem_order`, with a warning if two circuits both leave a system wire idle."""
    named = reconcile_subsystem_order({"rho": rho, "sigma": sigma}, [*system, *purifying])
    states = list(named.values())
    if not all(is_circuit(unwrapped(state)) for state in states):
        return states
    circuits = list(map(listed, ("rho", "sigma"), map(unwrapped, states)))
    if any(isinstance(op, GivenMPS) for ops in circuits for op in ops):
        return states
    warn_of_idle_wires(system, circuits, True)
    return list(map(_rewrapped, states, map(QuantumScript, circuits)))  # a function runs only once


def refuse_batches(name: str, node: Any) -> None:
    if batch_sizes(node):
        raise ValueError(
            f"There is a batch in {name}, and this call takes none. Pass its entries one by one."
        )
