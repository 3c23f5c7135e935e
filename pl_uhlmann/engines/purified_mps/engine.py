"""The engine for noisy circuits on long chains.

Each result is a NumPy function of the circuits' numbers, in double precision. It works out its own
gradient, which is then attached in the user's framework.
"""

from collections.abc import Hashable

from pl_uhlmann.engines.base import Engine
from pl_uhlmann.engines.purified_mps.pair import BoundedPair
from pl_uhlmann.engines.purified_mps.prepared import NoisyState
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.templates.registers import Labels


class PurifiedMPSEngine(Engine):
    backpropagates = holds_chains = holds_noise = True

    def prepare(self, preparation: Preparation) -> NoisyState:
        return NoisyState(preparation, self.context)

    def compare(self, rho: NoisyState, sigma: NoisyState, system: Labels) -> BoundedPair:
        return BoundedPair(rho, sigma, tuple(map(rho.places.__getitem__, system)), self.context)

    def _keeps_as(self, preparation: Preparation) -> Hashable:
        return "purified MPS", self.context.truncation
