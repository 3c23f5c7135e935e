"""Mixed states of long chains, and their fidelities in closed form. The benchmarks use them too."""

import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm, svdvals


def brickwork(angles, channel=None, rates=None, every_layer=True):
    """Layers of RY and CNOT. `rates` has one entry for each layer, or is one number."""
    for depth, layer in enumerate(angles):
        for wire in range(len(layer)):
            qml.RY(layer[wire], wire)
        for wire in range(depth % 2, len(layer) - 1, 2):
            qml.CNOT([wire, wire + 1])
        if channel is not None and (every_layer or depth == len(angles) - 1):
            for wire in range(len(layer)):
                channel(rates[depth] if qml.math.ndim(rates) else rates, wire)


def nearby_angles(layers, wires, apart=0.05):
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, np.pi, (layers, wires))
    return angles, angles + rng.normal(scale=apart, size=angles.shape)


def decohered(wires, p, charges=()):
    """|+…+⟩ with ZZ errors on every bond, and then Z on `charges`.

    Between charges r apart and none, F = (4p(1 − p))^r.
    """
    ops = [qml.H(wire) for wire in range(wires)]
    ops += [qml.PauliError("ZZ", p, [wire, wire + 1]) for wire in range(wires - 1)]
    return ops + [qml.Z(wire) for wire in charges]


def thermal_ising(spins, field, beta, step=0.025, **options):
    """TeNPy's purification of the Gibbs state of −Σ XX − field · Σ Z, on an open chain."""
    pytest.importorskip("tenpy")
    from tenpy.models.tf_ising import TFIChain

    model = TFIChain({"L": spins, "J": 1.0, "g": field, "conserve": None, **options})
    return thermal_state(model, beta, step)


def thermal_state(model, beta, step=0.025):
    from tenpy.algorithms.purification import PurificationTEBD
    from tenpy.networks.purification_mps import PurificationMPS

    sites = model.lat.mps_sites()
    state = PurificationMPS.from_infiniteT(sites, unit_cell_width=len(sites))
    limits = {"trunc_params": {"chi_max": 32, "svd_min": 1e-6}, "dt": step}
    PurificationTEBD(state, model, limits).run_imaginary(beta / 2)
    state.canonical_form()
    return state


def free_fermion_fidelity(spins, fields, beta):
    """F between two such Gibbs states, from their matrices on 2 · spins Majorana modes."""

    def root(field):
        couplings = np.diag(2.0 * np.array([field, 1] * spins)[:-1], 1)
        return expm(-0.5j * beta * (couplings - couplings.T))

    def log_trace(values):
        return np.log1p(values).sum() / 2

    first, second = map(root, fields)
    norms = log_trace(svdvals(first) ** 2) + log_trace(svdvals(second) ** 2)
    return np.exp(2 * log_trace(svdvals(first @ second)) - norms)
