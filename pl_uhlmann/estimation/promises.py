"""What a simulator can read from states, and no circuit could."""

from typing import Any

import numpy as np

from pl_uhlmann.access.models import Oracle, Unpurified
from pl_uhlmann.circuits.matrices import amplitude_noise
from pl_uhlmann.engines.density.engine import needs_density
from pl_uhlmann.engines.density.routines import Sources
from pl_uhlmann.engines.density.state import DensityMatrix
from pl_uhlmann.engines.memory import require_vectors
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.estimation.inputs import read_states
from pl_uhlmann.math.arrays import DOUBLE
from pl_uhlmann.math.factored_fidelity import PurifiedPair
from pl_uhlmann.math.factors import root_factor
from pl_uhlmann.math.purifications import purification_on
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import read_parties
from pl_uhlmann.typing import State, WiresLike


def simulated_purification(state: GivenState, purifying: int) -> np.ndarray:
    """The state as a d_A × d_B matrix, read from a simulator."""
    sources = Sources(np.ones(1), {})
    if isinstance(state, Unpurified):
        ket = purification_on(sources.density(state.copy), 2**purifying)
    else:
        ket = sources.ket(state.preparation)
    return ket.reshape(-1, 2**purifying)


def promises(
    rho: State, sigma: State, system_wires: WiresLike, purifying_wires: WiresLike
) -> dict[str, Any]:
    """The exact `rank` and `s_min` of two states, read from a simulator, to pass on with `**`.

    No circuit could learn these so cheaply. They stop being true when the states change.

    >>> pu.promises(np.eye(2) / 2, [1, 0, 0, 0], [0], [1])
    {'rank': 1, 's_min': 0.7071...}
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    states = read_states(rho, sigma, system, purifying)
    first, second = (_simulated_factor(state, len(system)) for state in states)
    values = PurifiedPair(first, second).values()
    noise = sum(amplitude_noise(s.preparation) for s in states if not isinstance(s, Unpurified))
    if any(isinstance(state, Unpurified) or _as_density(state, len(system)) for state in states):
        noise += 500 * DOUBLE
    values = values[values > 2 * noise]
    # Rounding must not turn the promise into a false one.
    return {
        "rank": max(1, len(values)),
        "s_min": float(values.min(initial=1.0) - noise) * (1 - 1e-9),
    }


def _as_density(state: GivenState, system: int) -> Preparation | None:
    """The state's circuit, if it is simulated as a density matrix."""
    if not isinstance(state, Oracle):
        return None
    preparation = Preparation.of_routine(state.preparation, system)
    return preparation if needs_density(preparation) else None


def _simulated_factor(state: GivenState, system: int) -> np.ndarray:
    if (noisy := _as_density(state, system)) is not None:
        return root_factor(DensityMatrix().run(noisy.operations, noisy.kept).matrix(noisy.kept))
    require_vectors(state.width, 6)
    return simulated_purification(state, state.width - system)
