"""The Uhlmann transformation, a trainable fidelity and their protocols, for PennyLane.

F is the squared fidelity of two states, and √F its root. With `import pl_uhlmann as pu`:

    To train a circuit against a mixed target     return pu.fidelity(target, wires, delta=0)
                                                  from a QNode; "uhlmann.qubit" is fastest
    To compare two states that you hold           pu.math.fidelity, pu.fidelity_matrix
    To compare two noisy chains of many qubits    pu.fidelity_bounds
    To compare two gates or channels              pu.process_fidelity, pu.channel_fidelity
    To check the state that a device made         pu.measure_paulis, pu.fidelity_from_counts
    To estimate F of two circuits from shots      pu.learn_transform, pu.estimate_fidelity
    To apply the Uhlmann unitary in a circuit     pu.UhlmannTransform
    To decode, merge or recover a state           pu.transmit_entanglement, pu.merge_state,
                                                  pu.PetzRecovery
    To learn the cost first                       pu.transform_cost, pu.estimate_cost

Each has an example in its own help. Our warnings are `pu.UhlmannWarning`.

The algorithms are those of Utsumi, Nakata, Wang and Takagi, "Quantum algorithms for Uhlmann
transformation" (arXiv:2509.03619).
"""

import sys as _sys

from pl_uhlmann import _moved, _precision, math, plot, qsp, typing  # noqa: F401
from pl_uhlmann._checks import TooLargeError
from pl_uhlmann._internals import workflow as _workflow
from pl_uhlmann._warnings import UhlmannWarning
from pl_uhlmann.access.channels import Channel, ChannelUses
from pl_uhlmann.access.states import Copies, MixedCopies
from pl_uhlmann.analysis.bounds import FidelityBounds, fidelity_bounds
from pl_uhlmann.analysis.channels import channel_fidelity, process_fidelity
from pl_uhlmann.analysis.fisher import quantum_fisher
from pl_uhlmann.analysis.kernel import fidelity_matrix
from pl_uhlmann.counts.fidelity import MeasuredFidelity, fidelity_from_counts
from pl_uhlmann.counts.measuring import measure_paulis
from pl_uhlmann.estimation.baselines.metger_yuen import MetgerYuenResult, transform_by_metger_yuen
from pl_uhlmann.estimation.baselines.tomography import TomographyResult, transform_by_tomography
from pl_uhlmann.estimation.cost import Cost, transform_cost
from pl_uhlmann.estimation.degree import FoundDegree, find_degree
from pl_uhlmann.estimation.estimate_cost import estimate_cost
from pl_uhlmann.estimation.estimator import estimate_fidelity, is_maximally_mixed
from pl_uhlmann.estimation.plan import FidelityEstimate
from pl_uhlmann.estimation.promises import promises
from pl_uhlmann.estimation.shallow.learning import LearnedTransform
from pl_uhlmann.estimation.shallow.transform import learn_transform
from pl_uhlmann.measurements.expansion import expand_fidelity
from pl_uhlmann.protocols.common import ProtocolResult
from pl_uhlmann.protocols.decoder import UhlmannDecoder, transmit_entanglement
from pl_uhlmann.protocols.encoders import random_unitary
from pl_uhlmann.protocols.local import OptimalLocalOperation
from pl_uhlmann.protocols.merging import StateMerging, merge_state
from pl_uhlmann.protocols.petz import PetzRecovery
from pl_uhlmann.protocols.purify import purify
from pl_uhlmann.protocols.stinespring import StinespringInverse, StinespringIsometry
from pl_uhlmann.qnodes.fidelity import fidelity
from pl_uhlmann.templates.amplification import AmplificationStep, SqrtAmplitudeEstimation
from pl_uhlmann.templates.block_encoding import BlockEncOverlap, QSVTSign
from pl_uhlmann.templates.dme import DME, DMESUB
from pl_uhlmann.templates.random_purification import RandomPurification, random_purification
from pl_uhlmann.templates.square_root import BlockEncSqrtState, CanonicalPurification
from pl_uhlmann.templates.uhlmann import UhlmannTransform
from pl_uhlmann.templates.variant import VariantUhlmannMixedSample

__version__ = "0.3.2"

__all__ = [
    "DME",
    "DMESUB",
    "AmplificationStep",
    "BlockEncOverlap",
    "BlockEncSqrtState",
    "CanonicalPurification",
    "Channel",
    "ChannelUses",
    "Copies",
    "Cost",
    "FidelityBounds",
    "FidelityEstimate",
    "FoundDegree",
    "LearnedTransform",
    "MeasuredFidelity",
    "MetgerYuenResult",
    "MixedCopies",
    "OptimalLocalOperation",
    "PetzRecovery",
    "ProtocolResult",
    "QSVTSign",
    "RandomPurification",
    "SqrtAmplitudeEstimation",
    "StateMerging",
    "StinespringInverse",
    "StinespringIsometry",
    "TomographyResult",
    "TooLargeError",
    "UhlmannDecoder",
    "UhlmannTransform",
    "UhlmannWarning",
    "VariantUhlmannMixedSample",
    "channel_fidelity",
    "estimate_cost",
    "estimate_fidelity",
    "expand_fidelity",
    "fidelity",
    "fidelity_bounds",
    "fidelity_from_counts",
    "fidelity_matrix",
    "find_degree",
    "is_maximally_mixed",
    "learn_transform",
    "math",
    "measure_paulis",
    "merge_state",
    "plot",
    "process_fidelity",
    "promises",
    "purify",
    "qsp",
    "quantum_fisher",
    "random_purification",
    "random_unitary",
    "transform_by_metger_yuen",
    "transform_by_tomography",
    "transform_cost",
    "transmit_entanglement",
    "typing",
]


_precision.guard_public_names(_sys.modules[__name__], math)
_workflow.keep_from_autograph(_sys.modules[__name__], math, qsp)
