"""The engine for small circuits without noise, and for any that is backpropagated."""

from pl_uhlmann.circuits.matrices import Purified
from pl_uhlmann.engines.dense.base import DenseEngine, DenseState, GivenArray
from pl_uhlmann.engines.dense.statevector.state import PureState, prepare_ket
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.linalg.factored_fidelity import Reduced


class StateVectorEngine(DenseEngine):
    backpropagates = True

    def prepare(self, preparation: Preparation) -> DenseState | GivenArray:
        given, kept = preparation.given, preparation.kept
        if given is None:
            return DenseState(PureState(preparation.dilated.operations), kept)
        # A trainable density matrix stays one if it may, since its rank may be about to grow.
        if isinstance(given, Purified) and given.system == len(kept) and not preparation.purified:
            return GivenArray(Reduced(given.params[0], False))
        return GivenArray(Reduced(prepare_ket(given, len(kept)), True))
