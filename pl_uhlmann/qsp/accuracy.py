"""How closely a fidelity is to be measured."""

from dataclasses import dataclass, field
from functools import cached_property

from pl_uhlmann.qsp.certificate import Promise
from pl_uhlmann.qsp.sign import SignPolynomial, choose_sign


@dataclass(frozen=True)
class Accuracy:
    """The arguments of `fidelity` that decide its value. The defaults ask for the exact F.

    `envelope` says that derivatives hold the transformation fixed. `chosen` is a polynomial that
    a circuit has been built from already, and that therefore stands for the other fields.
    """

    delta: float = 0.0
    promise: Promise = field(default_factory=lambda: Promise(1))
    degree: int | None = None
    envelope: bool = False
    chosen: SignPolynomial | None = None

    @property
    def exact(self) -> bool:
        return self.delta == 0 and self.degree is None and self.chosen is None

    @cached_property
    def polynomial(self) -> SignPolynomial | None:
        """What circuits with query access approximate the sign function by, unless `exact`."""
        if self.exact or self.chosen is not None:
            return self.chosen
        return choose_sign(self.delta, self.promise, self.degree)
