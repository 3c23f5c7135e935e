"""The Uhlmann transformation as a template, in every access model."""

from pl_uhlmann._checks import fraction, one_of, whole_number
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.access.states import read_accesses
from pl_uhlmann.circuits.phase import spare_taken
from pl_uhlmann.qsp.certificate import Metric, read_promise
from pl_uhlmann.qsp.phases import SOLVERS, Solver
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.planning import ROUTES, Route, plan_transform
from pl_uhlmann.templates.registers import Labels, count_given, read_parties, read_work_wires
from pl_uhlmann.templates.sequence import Staged, Transform
from pl_uhlmann.typing import State, WiresLike


class Certified(Template):
    """A template built around one Uhlmann transformation."""

    @property
    def _transform(self) -> Transform:
        return getattr(self._plan, "transform", self._plan)

    @property
    def _spent_wires(self) -> Labels:
        """The register that holds a state. Any spare wire comes back clean."""
        if not isinstance(self._plan, (Transform, Staged)):
            return ()
        wires = self.wires.subset(getattr(self._plan, "where", range(len(self.wires)))).labels
        exchange = self._transform.exchange
        return wires[exchange.purifying : exchange.purifying + exchange.width]

    @property
    def degree(self) -> int | None:
        """The degree of the sign polynomial, or None if the result is exact, as for `delta=0`."""
        exchange = getattr(self._transform, "exchange", None)  # one overlap has none
        polynomial = None if exchange is None else exchange.polynomial
        return None if polynomial is None else polynomial.degree

    @property
    def error_bound(self) -> float:
        """The certified error, which holds if the promises do."""
        return self._plan.error_bound

    @property
    def queries(self) -> int | None:
        """How often the transformation runs a state's circuit or its inverse."""
        if self.degree is None:
            return None
        exchange = self._transform.exchange
        circuits = sum(isinstance(access, Oracle) for access in (exchange.rho, exchange.sigma))
        return circuits * self.degree


class UhlmannTransform(Certified):
    """Brings |ρ⟩ as close to |σ⟩ as any operation on the purifying wires can, to within `delta`.

    This is UhlmannPurifiedQuery of Utsumi, Nakata, Wang and Takagi. With `Copies` it is their
    UhlmannPurifiedSample, and with `MixedCopies` their UhlmannMixedSample. It does not prepare
    |ρ⟩, and it does not touch the system wires. The work wires must start in |0…0⟩, and may end
    in any state.

    Args:
        rho: The state to transform: an operator, a quantum function without arguments, a state
            vector on `system_wires + purifying_wires`, a density matrix on the system, or
            `Copies` or `MixedCopies` of one.
        sigma: The state to reach, in any of the same forms.
        system_wires: The wires of the system A.
        purifying_wires: The wires of the purifying system B.
        work_wires: Under query access, as many as the state has; one more makes the gate count
            linear in the width, and two more leave one rotation in each reflection, which saves
            T gates. Copies need more. None picks the labels "work0", "work1", ….
        delta: The error allowed. 0 asks for the exact transformation, on our two devices only.
        rank: A promise on the rank of √σ √ρ. The default is always true: it is the smaller of
            the system's dimension and that of the purifying wires.
        s_min: A promise on the least non-zero singular value of √σ √ρ.
        degree: An odd degree to use in place of the one that `delta` gives.
        metric: "fidelity" bounds what the output loses of F. "diamond" bounds half the diamond
            distance from an exact block encoding of the Uhlmann isometry, and needs `s_min`.
        copies: The most copies to use, in place of the number that `delta` gives.
        route: For copies: "reflections", which is cheaper, or the paper's "upsilon".
        solver: The phase solver, "nlft" or "pyqsp".

    >>> def rho():
    ...     qml.RY(1.0, 0)
    ...     qml.CNOT([0, 1])
    >>> sigma = np.array([0, 1, 1, 0]) / np.sqrt(2)
    >>> @qml.qnode(qml.device("default.qubit"))
    ... def overlap():
    ...     rho()
    ...     pu.UhlmannTransform(rho, sigma, [0], [1], delta=0.01)
    ...     return qml.expval(qml.Projector(sigma, [0, 1]))
    >>> print(f"{overlap():.2f} of {(1 + np.sin(1.0)) / 2:.2f}")
    0.92 of 0.92
    """

    def __init__(
        self,
        rho: State,
        sigma: State,
        system_wires: WiresLike,
        purifying_wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        rank: int | None = None,
        s_min: float | None = None,
        degree: int | None = None,
        metric: Metric = "fidelity",
        copies: int | None = None,
        route: Route = "reflections",
        solver: Solver = "nlft",
    ) -> None:
        system, purifying = read_parties(system_wires, purifying_wires)
        states = read_accesses(rho, sigma, system, purifying)
        circuits = sum(isinstance(state, Oracle) for state in states)
        if one_of("route", route, ROUTES) == "upsilon" and circuits:
            raise ValueError('route="upsilon" needs copies of both states. Wrap them in pu.Copies.')
        if copies is not None and circuits == 2:
            raise ValueError(
                "copies was given, but both states are circuits. To limit a circuit's length, "
                "give degree instead."
            )
        if fraction("delta", delta, zero=True) == 0 and circuits < 2:
            raise ValueError("delta=0 would take infinitely many copies. Use a positive delta.")
        width = len(system) + len(purifying)
        routine = plan_transform(
            states,
            len(purifying),
            float(delta),
            read_promise(rank, s_min, metric, most=2 ** min(len(system), len(purifying))),
            degree,
            None if copies is None else whole_number("copies", copies),
            route,
            one_of("solver", solver, SOLVERS),
            spare=spare_taken(width, count_given(work_wires) - width),
        )
        work = read_work_wires(work_wires, routine.size - len(purifying), system + purifying)
        super().__init__(routine, purifying + work)

    @property
    def work_wires(self) -> Labels:
        """The work wires in use."""
        return self.wires.labels[self._plan.exchange.purifying :]
