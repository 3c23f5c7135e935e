"""Exact linear algebra on states: differentiable, broadcasting, and free of circuits."""

from pl_uhlmann.math.distances import (
    bures_angle,
    bures_distance,
    fidelity,
    rank,
    root_fidelity,
    s_min,
    s_min_bound,
)
from pl_uhlmann.math.fisher import quantum_fisher
from pl_uhlmann.math.nearest import nearest_state
from pl_uhlmann.math.petz import petz_map
from pl_uhlmann.math.purifications import (
    canonical_purification,
    minimal_purification,
    uhlmann_isometry,
    uhlmann_unitary,
)

__all__ = [
    "bures_angle",
    "bures_distance",
    "canonical_purification",
    "fidelity",
    "minimal_purification",
    "nearest_state",
    "petz_map",
    "quantum_fisher",
    "rank",
    "root_fidelity",
    "s_min",
    "s_min_bound",
    "uhlmann_isometry",
    "uhlmann_unitary",
]
