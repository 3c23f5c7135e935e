"""What a simulator can read from states, and no circuit could."""

from typing import Any

import numpy as np

from pl_uhlmann.access.models import Oracle, Sampler, Unpurified
from pl_uhlmann.circuits.matrices import amplitude_noise
from pl_uhlmann.engines.api import purification, reduced
from pl_uhlmann.engines.memory import require_vectors
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.estimation.inputs import read_states
from pl_uhlmann.linalg.arrays import DOUBLE
from pl_uhlmann.linalg.factored_fidelity import PurifiedPair, Reduced
from pl_uhlmann.linalg.factors import root_factor
from pl_uhlmann.linalg.purifications import purification_on
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import read_parties
from pl_uhlmann.typing import State, WiresLike


def simulated_purification(state: GivenState, purifying: int) -> np.ndarray:
    """The state as a d_A × d_B matrix, read from a simulator."""
    if isinstance(state, Unpurified):
        copy = Preparation.of_routine(state.copy, state.copy.kept)
        density = reduced(copy, Context(formulas=True)).density
        return purification_on(density, 2**purifying).reshape(-1, 2**purifying)
    circuit = state.preparation.circuit if isinstance(state, Sampler) else state.preparation
    return purification(circuit, state.width - purifying)


def promises(
    rho: State, sigma: State, system_wires: WiresLike, purifying_wires: WiresLike
) -> dict[str, Any]:
    """The exact `rank` and `s_min` of two states, read from a simulator, to pass on with `**`.

    No circuit could learn these so cheaply. They stop being true when the states change.

    Args:
        rho: A state, in any form that `UhlmannTransform` takes.
        sigma: The second state, in any form that `rho` takes.
        system_wires: The wires whose reduced states are compared.
        purifying_wires: The states' other wires, on which the Uhlmann unitary acts.

    Returns:
        A dict with the keys `rank` and `s_min`.

    >>> pu.promises(np.eye(2) / 2, [1, 0, 0, 0], [0], [1])
    {'rank': 1, 's_min': 0.7071...}
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    states = read_states(rho, sigma, system, purifying)
    held = [_simulated(state, len(system)) for state in states]
    values = PurifiedPair(
        *(s.array if s.is_factor else root_factor(s.array) for s in held)
    ).values()
    noise = sum(amplitude_noise(s.preparation) for s in states if not isinstance(s, Unpurified))
    if any(isinstance(s, Unpurified) for s in states) or not all(s.is_factor for s in held):
        noise += 500 * DOUBLE
    values = values[values > 2 * noise]
    # Rounding must not turn the promise into a false one.
    return {
        "rank": max(1, len(values)),
        "s_min": float(values.min(initial=1.0) - noise) * (1 - 1e-9),
    }


def _simulated(state: GivenState, system: int) -> Reduced:
    if isinstance(state, Oracle):
        return reduced(Preparation.of_routine(state.preparation, system))
    require_vectors(state.width, 6)
    return Reduced(simulated_purification(state, state.width - system), True)
