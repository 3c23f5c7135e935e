"""How a protocol's function comes by its degree: from `delta`, from the user, or by a search."""

from dataclasses import dataclass, replace
from typing import Any

import pennylane as qml

from pl_uhlmann._checks import fraction, one_of
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.routine import split_params, without_gradient
from pl_uhlmann.estimation.degree import at_the_limit, search
from pl_uhlmann.estimation.runner import DeviceRunner
from pl_uhlmann.linalg.arrays import concrete
from pl_uhlmann.protocols.common import transform_between
from pl_uhlmann.qsp.certificate import read_promise
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.sequence import Transform


@dataclass(frozen=True)
class Planner:
    """The arguments of these names, and the log that `seed` and `checkpoint` made."""

    delta: float
    s_min: float | None
    degree: int | str | None
    confidence: float
    device: Any
    log: ShotLog

    def plan(
        self, source: GivenState, target: GivenState, system: int, rank: int | None
    ) -> tuple[Transform, int]:
        """The transformation, and the queries that finding its degree took."""
        options = {"delta": self.delta, "rank": rank, "s_min": self.s_min}
        risk = 1 - fraction("confidence", self.confidence)
        if not isinstance(self.degree, str):
            if self.device is not None or self.log.path is not None:
                raise ValueError(
                    'device runs the search of degree="auto", and checkpoint keeps that '
                    "search's shots. Leave them out, or put the protocol's template in a QNode."
                )
            return transform_between(source, target, system, degree=self.degree, **options), 0
        one_of("degree", self.degree, ["auto"])
        if not (isinstance(source, Oracle) and isinstance(target, Oracle)):
            raise ValueError(
                'degree="auto" runs circuits backwards, which Copies and ChannelUses do not allow. '
                "Give the state or the channel itself, or a promise in place of the search."
            )
        if (delta := fraction("delta", self.delta, zero=True)) == 0:
            raise ValueError(
                'delta=0 has no degree to find. Raise delta, or leave out degree="auto".'
            )
        if any(concrete(p) is None for p in split_params((source, target))[0]):
            raise ValueError(
                'degree="auto" needs the values of the arguments, which jit and vmap hide. Search '
                "once outside, and pass the result's degree."
            )
        exchange = transform_between(source, target, system, degree=1, **options).exchange
        promise = read_promise(rank, self.s_min, "fidelity", 2 ** min(system, exchange.purifying))
        device = "uhlmann.qubit" if self.device is None else self.device
        runner = DeviceRunner(Executor(device, self.log), tuple(range(source.width)), None)
        states, confidence = without_gradient((source, target)), float(self.confidence)
        call = {"function": "protocol", **options, "confidence": confidence, "device": device}
        with qml.QueuingManager.stop_recording(), self.log.running(call, states, progress=False):
            found = search(states, exchange.purifying, delta, promise, risk, runner)
        polynomial = found.polynomial
        if polynomial.error_bound > delta:
            warn(at_the_limit(polynomial, "F", delta))
        transform = Transform(replace(exchange, polynomial=polynomial), polynomial.error_bound)
        return transform, found.queries
